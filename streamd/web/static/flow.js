// One half of the flow picture: ribbons between an address and the ends of its trace.

import { h } from "./dom.js";
import { address, dotted, empty, money } from "./parts.js";
import { addresses, counted, percent } from "./wording.js";

const ROW_HEIGHT = 52; // as in dashboard.css
const WIDEST_RIBBON = 44;

export const ENDS = { service: "a known service", hub: "a hub, not followed", limit: "not followed further" };

export function flow(trace) {
  if (!trace.stops.length) {
    return empty(`${trace.direction === "forward" ? "It paid" : "It received"} nothing in the window.`);
  }
  const rows = trace.stops.map((stop) => ({
    share: stop.share,
    tone: stop.watched ? "watched" : stop.label ? "labelled" : "info",
    name: address(stop, 14),
    detail: dotted(money(stop.amount), stop.node === trace.node ? "itself" : counted(stop.hops, "hop"), ENDS[stop.end]),
  }));
  if (trace.share_left_out > 1e-6) {
    rows.push({
      share: trace.share_left_out,
      tone: "rest",
      name: h("span", "Smaller flows"),
      detail: dotted(money(trace.share_left_out * trace.total), `${addresses(trace.reached)} in all`),
    });
  }
  return h(`div.flow.${trace.direction}`, ribbons(rows), h("ol", rows.map((row) =>
    h("li", h("strong.number", percent(row.share)), h("div", row.name, h("p.quiet", row.detail))))));
}

function ribbons(rows) {
  const height = rows.length * ROW_HEIGHT;
  const trunk = WIDEST_RIBBON / Math.max(...rows.map((row) => row.share));
  const widths = rows.map((row) => Math.max(1, row.share * trunk));
  let from = (height - widths.reduce((sum, width) => sum + width)) / 2;
  const shapes = rows.map((row, at) => {
    const [width, start] = [widths[at], from];
    const end = (at + 0.5) * ROW_HEIGHT - width / 2;
    from += width;
    const d = `M0,${start}C50,${start} 50,${end} 100,${end}v${width}`
      + `C50,${end + width} 50,${start + width} 0,${start + width}Z`;
    return h(`g.${row.tone}`, h("path", { d }), h("rect", { x: 97, y: end, width: 3, height: width }),
      h("rect.trunk", { y: start, width: 3, height: width + 0.5 }));
  });
  return h("svg", { viewBox: `0 0 100 ${height}`, height, preserveAspectRatio: "none", "aria-hidden": "true" }, shapes);
}
