// Charts that stretch to their box: shapes are placed in percentages, and labels are HTML.

import { h } from "./dom.js";
import { shortName } from "./parts.js";
import { link } from "./view.js";
import { addresses, amount } from "./wording.js";

function scale(values, low = Math.min(...values), high = Math.max(...values)) {
  return (value) => (high > low ? (100 * (value - low)) / (high - low) : 50);
}

const axis = (...labels) => h("div.axis", labels.map((label) => h("span", label)));

/** `points` are [x, y]. An area starts at zero. With `steps`, a value holds until the next one. */
export function line(points, description, { area = false, steps = false } = {}) {
  const [xs, ys] = [points.map(([x]) => x), points.map(([, y]) => y)];
  const [low, high] = [Math.min(...ys), Math.max(...ys)];
  // A plain line spans at least a tenth of its level, so that a tremor is not drawn as a swing.
  const margin = Math.max(0, 0.1 * Math.abs(high) - (high - low)) / 2;
  const [x, y] = [scale(xs), area ? scale(ys, 0, high || 1) : scale(ys, low - margin, high + margin)];
  const d = points.map(([a, b], at) => {
    const [across, down] = [x(a).toFixed(2), (100 - y(b)).toFixed(2)];
    return steps && at ? `H${across}V${down}` : `${at ? "L" : "M"}${across},${down}`;
  }).join("");
  const attributes = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img" };
  return h("svg.line", attributes, h("title", description),
    area && h("path.area", { d: `${d}V100H0Z` }), h("path", { d }));
}

export function trend(scores) {
  if (scores.length < 2) return h("span.quiet", { title: "Recorded at one recompute or none" }, "–");
  const description = `From ${amount(scores[0])} to ${amount(scores.at(-1))}`;
  const change = scores.at(-1) - scores[0];
  const sign = change > 0 ? "+" : "−";
  const steady = Math.abs(change) <= 0.005 * Math.abs(scores[0]);
  return h("span.trend", line(scores.map((score, at) => [at, score]), description),
    h("span.quiet.number", steady ? "steady" : sign + amount(Number(Math.abs(change).toPrecision(2)))));
}

function plot(shapes, description, yLabels, xLabels) {
  return h("div.plot", h("div.axis.upright", yLabels.map((label) => h("span", label))),
    h("svg", { role: "img", "aria-label": description }, shapes), h("span"), axis(...xLabels));
}

/** Heights are logarithmic, since most addresses of a payment graph share one low score. */
export function histogram({ edges, counts }, measure) {
  const decades = Math.max(1, Math.ceil(Math.log10(Math.max(...counts))));
  const height = (value) => (value ? 4 + (96 * Math.log10(value)) / decades : 0);
  const bars = counts.map((value, at) => h("rect", {
    x: `${(100 * at) / counts.length}%`, width: `${88 / counts.length}%`,
    y: `${100 - height(value)}%`, height: `${height(value)}%`,
  }, h("title", `${addresses(value)} from ${amount(edges[at])} to ${amount(edges[at + 1])}`)));
  const marks = Array.from({ length: decades + 1 }, (_, at) => amount(10 ** (decades - at)));
  return plot(bars, `Histogram of ${measure}`, marks, [amount(edges[0]), measure, amount(edges.at(-1))]);
}

export function scatter(dots, measure) {
  const high = Math.max(...dots.map((dot) => dot.score)) || 1;
  const circles = dots.map((dot) => h("circle", {
    cx: `${(100 * dot.score) / high}%`, cy: `${100 - 100 * dot.largest}%`, r: 3.5,
    onclick: () => { location.hash = link(["nodes", dot.node]); },
  }, h("title", `${shortName(dot.node)}: score ${amount(dot.score)}, probability ${amount(dot.largest)}`)));
  const description = `${measure} against the largest probability of ending at one address`;
  return plot(circles, description, ["1", "0.5", "0"], ["0", measure, amount(high)]);
}
