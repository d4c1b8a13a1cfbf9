// Tables of transfers, and paths made of them.

import { get } from "./api.js";
import { paged } from "./controls.js";
import { h } from "./dom.js";
import { address, card, empty, exactMoney, limitNote, money, note, table, time, transaction } from "./parts.js";
import { amount, counted, exact } from "./wording.js";

const ROWS = 25;

/** `traced` has the part of each transfer that a trace or a search followed. */
export function transferTable(transfers, traced) {
  if (!transfers.length) return empty("No transfers.");
  const more = (cell) => (traced?.length ? [cell] : []);
  return h("div.transfers", table(["Time", "From", "To", ">Amount", ...more(">Traced part"), "Transaction"], transfers.map((row, at) => [
    time(row.time), address(row.source), address(row.target), exactMoney(row.weight, row.source),
    ...more(traced?.length && money(traced[at], row.source)), transaction(row.id),
  ])));
}

/** The sum in each asset: two assets are never added. */
export function totalsLine({ transfers, assets, principal, unit, remarks }) {
  const sums = assets.flatMap((each, at) => [at ? (at === assets.length - 1 ? " and " : ", ") : "",
    h("strong", { title: exact(each.amount, each.unit) }, amount(each.amount, each.unit))]);
  return transfers > 0 && h("p.total", `${counted(transfers, "transfer")}, `, sums, " in all",
    principal != null && ["; counted once, the money is ", h("strong", { title: exact(principal, unit) }, amount(principal, unit))], ". ",
    h("span.quiet", remarks.join(" ")));
}

/** Every transfer of a selection, with their sum and what they leave out: the same as its export. */
export function allTransfers(view, selection, { name = "Transfers", aside, seconds = 10 } = {}) {
  const render = ({ items, totals, traced }, pager) => [totalsLine(totals), totals.limits.map(limitNote), transferTable(items, traced), pager];
  return card(name, paged(view, (offset) => get("transfers", { ...selection, limit: ROWS, offset }), render, { seconds }), aside);
}

/** `paths` have an `amount` and `transfers`; together they carry up to `total`, in the asset of `node`. */
export function pathList(paths, total, node = paths[0]?.transfers[0]?.source) {
  const rest = total - paths.reduce((sum, path) => sum + path.amount, 0);
  return [
    h("ol.paths", paths.map((path) => h("li",
      h("h3", money(path.amount, node), ` over ${counted(path.transfers.length, "hop")}`), transferTable(path.transfers, path.traced)))),
    rest > 1e-6 * total && note(["Another ", money(rest, node), " went by other paths."]),
  ];
}
