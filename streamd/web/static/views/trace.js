// The trace of one address: the routes that its money took, and where it rests.

import { get } from "../api.js";
import { h } from "../dom.js";
import { ENDS } from "../flow.js";
import { graphPanel } from "../graph.js";
import {
  address, card, empty, exportButtons, heading, meter, money, note, setTitle, table, transferTable,
} from "../parts.js";
import { link } from "../view.js";
import { addresses, count, percent, short } from "../wording.js";

const STOPS = 15;
const SECONDS = 30;

export function trace(view) {
  const node = view.id;
  const direction = view.parameters.get("direction") ?? "forward";
  const forward = direction === "forward";
  const selection = { node, direction, stops: STOPS };
  const name = forward ? "Where the money went" : "Where the money came from";
  setTitle(`Trace of ${short(node)}`);
  const load = view.shared(() => get("trace", { node, direction, limit: STOPS }), SECONDS);
  const routes = card("Main routes", graphPanel(view, selection, SECONDS));
  const turn = (to, text) =>
    h("a.button", { id: to, href: link(view.path, { direction: to }), "aria-current": to === direction && "true" }, text);
  const header = (found) => {
    routes.hidden = !found.stops.length;
    return heading(name,
      [address(node, 30), forward ? " paid " : " received ", money(found.total), `, traced through ${addresses(found.reached)}.`],
      h("div.actions", h("div.joined", turn("backward", "Came from"), turn("forward", "Went to")), exportButtons(selection)));
  };
  return [
    view.live(load, header, { essential: true }),
    routes,
    card(forward ? "Where it rests" : "Where it started", view.live(load, stops)),
    view.live(load, (found) => found.stops.length > 0 && card("Transfers along these routes", transferTable(transfersOf(found)))),
  ];
}

function stops(found) {
  if (!found.stops.length) return empty("There is nothing to follow in the window.");
  return [
    table(["Address", "Share", ">Amount", ">Hops"], found.stops.map((stop) => [
      [address(stop), stop.end && h("span.quiet", ` ${ENDS[stop.end]}`)],
      h("span.score", meter(stop.share), percent(stop.share)), money(stop.amount), count(stop.hops),
    ])),
    note([
      "Money is followed in time order and split in proportion at each address.",
      found.share_left_out > 1e-6 && ` Smaller flows, ${percent(found.share_left_out)} together, are left out.`,
      found.truncated && " The trace stopped at its work limit; the streamd trace command goes further.",
    ]),
  ];
}

function transfersOf(found) {
  const distinct = new Map(found.stops.flatMap((stop) => stop.path).map((row) => [JSON.stringify(row), row]));
  return [...distinct.values()].sort((a, b) => a.time - b.time);
}
