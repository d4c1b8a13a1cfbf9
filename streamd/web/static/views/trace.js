// The trace of one address: the routes that its money took, and where it rests.

import { get } from "../api.js";
import { dates, downloadButton, exportButtons } from "../controls.js";
import { h } from "../dom.js";
import { ENDS, restingAt } from "../flow.js";
import { graphPanel } from "../graph.js";
import { marksOf } from "../marks.js";
import { address, card, covers, empty, heading, meter, money, note, setTitle, table } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { link } from "../view.js";
import { addresses, count, percent, short } from "../wording.js";
import { reachForm } from "./paths.js";

const STOPS = 15;
const SECONDS = 30;

export function trace(view) {
  const node = view.id;
  const direction = view.parameters.get("direction") ?? "forward";
  const forward = direction === "forward";
  const selection = { node, direction, stops: STOPS, ...view.period };
  const name = forward ? "Where the money went" : "Where the money came from";
  setTitle(`Trace of ${short(node)}`);
  const load = view.shared(() => get("trace", { node, direction, limit: STOPS, ...view.period }), SECONDS);
  let offset = 0;
  const turnTo = (to) => {
    offset = to;
    view.refresh(ends);
  };
  const ends = view.live(() => (offset ? get("trace", { node, direction, limit: STOPS, offset, ...view.period }) : load()),
    (found) => stops(found, turnTo), { selector: "div.ends" });
  const routes = card("Main routes", graphPanel(view, selection, SECONDS));
  const transfers = allTransfers(view, selection, { name: "Transfers that carried it", seconds: SECONDS });
  const turn = (to, text) =>
    h("a.button", { id: to, href: link(view.path, { direction: to, ...view.period }), "aria-current": to === direction && "true" }, text);
  const header = (found) => {
    routes.hidden = transfers.hidden = !found.stops.length;
    return heading(name,
      [address(node, 30), forward ? " paid " : " received ", money(found.total, node), `, traced through ${addresses(found.reached)}.`],
      h("div.actions", h("div.joined", turn("backward", "Came from"), turn("forward", "Went to")), exportButtons(selection)));
  };
  return [
    view.live(load, header, { essential: true }),
    h("div.toolbar", reachForm(view), dates(view)),
    view.live(load, deposits),
    routes,
    card(forward ? "Where it rests" : "Where it started", ends,
      downloadButton("Export all", "trace.csv", { node, direction, ...view.period })),
    transfers,
  ];
}

function deposits(found) {
  return found.deposits.length > 0 && card("Likely deposit addresses",
    table(["Address", "Exchange", ">Traced money", ">Sweeps"], found.deposits.map(({ node, amount, to }) =>
      [address(node), to.exchange, money(amount, node), count(to.sweep_count)])));
}

function stops(found, turnTo) {
  if (!found.stops.length) return [empty("There is nothing to follow."), covers(found.coverage)];
  return [
    table(["Address", "Share", ">Amount", ">Hops"], found.stops.map((stop) => [
      [address(stop.node), stop.end && h("span.quiet", ` ${marksOf(stop.node).service || ENDS[stop.end]}`)],
      h("span.score", meter(stop.share), percent(stop.share)), restingAt(stop, found), count(stop.hops),
    ])),
    (found.more || found.offset > 0) && h("div.pager",
      h("span.quiet", `${count(found.offset + 1)}–${count(found.offset + found.stops.length)}`,
        found.more && `; smaller ones hold ${percent(Math.max(0, found.share_left_out - found.unfollowed))} more`),
      h("button", { disabled: !found.offset, onclick: () => turnTo(found.offset - STOPS) }, "Previous"),
      h("button", { disabled: !found.more, onclick: () => turnTo(found.offset + STOPS) }, "Next")),
    note([
      found.rule_text,
      found.unfollowed > 1e-6 && ` ${percent(found.unfollowed)} was split too finely to follow.`,
      found.truncated && " The trace stopped at its work limit; the streamd trace command goes further.",
    ]),
    covers(found.coverage),
  ];
}
