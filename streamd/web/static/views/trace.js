// The trace of one address: the routes that its money took, and where it rests.

import { get } from "../api.js";
import { dates, exportButtons } from "../controls.js";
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
  const routes = card("Main routes", graphPanel(view, selection, SECONDS));
  const transfers = allTransfers(view, selection, { name: "Transfers along these routes", seconds: SECONDS });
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
    card(forward ? "Where it rests" : "Where it started", view.live(load, stops)),
    transfers,
  ];
}

function deposits(found) {
  return found.deposits.length > 0 && card("Likely deposit addresses",
    table(["Address", "Exchange", ">Traced money", ">Sweeps"], found.deposits.map(({ node, amount, to }) =>
      [address(node), to.exchange, money(amount, node), count(to.sweep_count)])));
}

function stops(found) {
  if (!found.stops.length) return [empty("There is nothing to follow."), covers(found.coverage)];
  return [
    table(["Address", "Share", ">Amount", ">Hops"], found.stops.map((stop) => [
      [address(stop.node), stop.end && h("span.quiet", ` ${marksOf(stop.node).service || ENDS[stop.end]}`)],
      h("span.score", meter(stop.share), percent(stop.share)), restingAt(stop, found), count(stop.hops),
    ])),
    note([
      found.rule_text,
      found.share_left_out > 1e-6 && ` Smaller flows, ${percent(found.share_left_out)} together, are left out.`,
      found.truncated && " The trace stopped at its work limit; the streamd trace command goes further.",
    ]),
    covers(found.coverage),
  ];
}
