// One half of the flow drawing: ribbons between an address and the ends of its trace.

import { h } from "./dom.js";
import { NOT_ADDRESSES, address, dotted, empty, money } from "./parts.js";
import { count, counted, percent } from "./wording.js";

const ROW_HEIGHT = 52; // as in dashboard.css
const WIDEST_END = 44;
const TRUNK_HEIGHT = 110;

export const ENDS = { service: "service", hub: "likely service, not followed", limit: "not followed further", unseen: "unseen from here, for lack of call traces" };

/** What rests at a stop, in its own asset. */
export const restingAt = (stop, trace) => money(stop.amount, NOT_ADDRESSES.includes(stop.node) ? trace.node : stop.node);

export function flow(trace) {
  if (!trace.stops.length) {
    return empty(`${trace.direction === "forward" ? "It paid" : "It received"} nothing.`);
  }
  const rows = trace.stops.map((stop) => ({
    share: stop.share,
    tone: NOT_ADDRESSES.includes(stop.node) ? "rest" : stop.watched ? "watched" : stop.label ? "labelled" : "info",
    name: address(stop.node, 14),
    detail: dotted(restingAt(stop, trace), stop.node === trace.node ? "itself" : stop.node === "(fees)" ? "to miners" : counted(stop.hops, "hop"), ENDS[stop.end]),
  }));
  if (trace.share_left_out > 1e-6) {
    rows.push({
      share: trace.share_left_out,
      tone: "rest",
      name: h("span", "Smaller flows"),
      detail: dotted(money(trace.share_left_out * trace.total, trace.node), `${count(trace.reached)} reached in all`),
    });
  }
  return h(`div.flow.${trace.direction}`, ribbons(rows), h("ol", rows.map((row) =>
    h("li", h("strong.number", percent(row.share)), h("div", row.name, h("p.quiet", row.detail))))));
}

function ribbons(rows) {
  const height = rows.length * ROW_HEIGHT;
  let from = (height - TRUNK_HEIGHT) / 2;
  // All ends narrow alike, so that they stay in proportion and the widest fits its row.
  const taper = Math.min(1, WIDEST_END / (TRUNK_HEIGHT * Math.max(...rows.map((row) => row.share))));
  const shapes = rows.map((row, at) => {
    const [start, startWidth] = [from, row.share * TRUNK_HEIGHT];
    const endWidth = Math.max(1, startWidth * taper);
    const end = (at + 0.5) * ROW_HEIGHT - endWidth / 2;
    from += startWidth;
    const d = `M0,${start}C50,${start} 50,${end} 100,${end}v${endWidth}`
      + `C50,${end + endWidth} 50,${from} 0,${from}Z`;
    return h(`g.${row.tone}`, h("path", { d }), h("rect", { x: 97, y: end, width: 3, height: endWidth }));
  });
  const trunk = h("rect.trunk", { y: (height - TRUNK_HEIGHT) / 2, width: 3, height: TRUNK_HEIGHT },
    h("title", "This address"));
  const frame = { viewBox: `0 0 100 ${height}`, height, preserveAspectRatio: "none", "aria-hidden": "true" };
  return h("svg", frame, shapes, trunk);
}
