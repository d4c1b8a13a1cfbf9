// Tables of transfers, and paths made of them.

import { get } from "./api.js";
import { paged } from "./controls.js";
import { h } from "./dom.js";
import { address, card, empty, limitNote, money, note, table, time, transaction } from "./parts.js";
import { amount, counted } from "./wording.js";

const ROWS = 25;

export function transferTable(transfers) {
  if (!transfers.length) return empty("No transfers.");
  return h("div.transfers", table(["Time", "From", "To", ">Amount", "Transaction"], transfers.map((row) => [
    time(row.time), address(row.source), address(row.target), money(row.weight, row.source), transaction(row.id),
  ])));
}

/** Every transfer of a selection, with their sum and what they leave out: the same as its export. */
export function allTransfers(view, selection, { name = "Transfers", aside, seconds = 10 } = {}) {
  const render = ({ items, totals }, pager) => [
    totals.transfers > 0 && h("p.total", `${counted(totals.transfers, "transfer")}, `,
      h("strong", amount(totals.amount, totals.unit)), " in all",
      totals.principal != null && ["; counted once, the money is ", h("strong", amount(totals.principal, totals.unit))], ". ",
      h("span.quiet", totals.remarks.join(" "))),
    totals.limits.map(limitNote), transferTable(items), pager,
  ];
  return card(name, paged(view, (offset) => get("transfers", { ...selection, limit: ROWS, offset }), render, { seconds }), aside);
}

/** `paths` have an `amount` and `transfers`; together they carry up to `total`, in the asset of `node`. */
export function pathList(paths, total, node = paths[0]?.transfers[0]?.source) {
  const rest = total - paths.reduce((sum, path) => sum + path.amount, 0);
  return [
    h("ol.paths", paths.map((path) => h("li",
      h("h3", money(path.amount, node), ` over ${counted(path.transfers.length, "hop")}`), transferTable(path.transfers)))),
    rest > 1e-6 * total && note(["Another ", money(rest, node), " came by smaller paths."]),
  ];
}
