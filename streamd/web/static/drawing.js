// Draws a drawing from `api/v1/graph` in screen pixels, so that zooming never shrinks the text.

import { h } from "./dom.js";
import { shortName } from "./parts.js";
import { amount, counted } from "./wording.js";

const MAX_AMOUNT_LABELS = 16;
const LETTER_WIDTH = 7;
const LINE_HEIGHT = 13;
const LABEL_LETTERS = [32, 20, 12]; // of a line: a label is wrapped ever narrower until it fits
const LABEL_LINES = 3;
// Where a label can stand: its direction from the node, and its anchor.
const SIDES = [[0, 1, "middle"], [0, -1, "middle"], [1, 0, "start"], [-1, 0, "end"]];

export const COLUMN_WIDTH = 150;

const xy = (x, y) => `${x.toFixed(1)},${y.toFixed(1)}`;

function towards(from, to) {
  const length = Math.hypot(to.x - from.x, to.y - from.y) || 1;
  return { x: (to.x - from.x) / length, y: (to.y - from.y) / length, length };
}

export function bounds(points) {
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

/** Boxes that labels have taken. A label that would overlap one, or leave the frame, is left out. */
class LabelSpace {
  #taken = [];

  constructor(frame) {
    this.frame = frame;
  }

  take(left, top, width, height, regardless = false) {
    const box = { left, top, right: left + width, bottom: top + height };
    const inside = left >= 0 && top >= 0 && box.right <= this.frame.width && box.bottom <= this.frame.height;
    const free = inside && !this.#taken.some((other) =>
      box.left < other.right && other.left < box.right && box.top < other.bottom && other.top < box.bottom);
    if (free || regardless) this.#taken.push(box);
    return free;
  }
}

/** `at` maps each node's id to its place; `attributes(node)` gives what makes it interactive. */
export function draw(drawing, at, frame, isUpright, selected, attributes) {
  const radius = drawing.nodes.length > frame.width / 22 ? 6 : 9;
  const space = new LabelSpace(frame);
  for (const { x, y } of at.values()) space.take(x - radius, y - radius, 2 * radius, 2 * radius, true);
  const headings = captions(drawing, at, frame, isUpright, space);
  const urgency = (node) => 2 * (node.id === selected) + Boolean(node.subtitle) + 3 * (node.detail__role === "group");
  // A case's sources are named on their left and its ends on their right, where no edge runs.
  const { x: middle, width } = bounds([...at.values()]);
  const isCase = drawing.columns.length > 0 && !isUpright;
  const outward = (node) => (isCase ? Math.trunc((2.01 * (at.get(node.id).x - middle)) / width) : 0);
  const labels = new Map([...drawing.nodes].sort((a, b) => urgency(b) - urgency(a))
    .map((node) => [node, label(node, drawing.edges, at, node.detail__role === "group" ? 11 : radius, space, outward(node))]));
  const pairs = new Set(drawing.edges.map((edge) => JSON.stringify([edge.source, edge.target])));
  const edges = drawing.edges.map((edge) => {
    const touched = edge.source === selected || edge.target === selected;
    const labelled = selected == null ? drawing.edges.length <= MAX_AMOUNT_LABELS : touched;
    const mutual = pairs.has(JSON.stringify([edge.target, edge.source]));
    const state = selected == null ? "" : touched ? ".touched" : ".faded";
    return h(`g.edge${state}${edge.detail__outside ? ".outside" : ""}`, arrow(edge, at, radius, mutual, labelled && space));
  });
  const nodes = drawing.nodes.map((node) => h(`g.node.${classesOf(node)}`,
    { transform: `translate(${xy(at.get(node.id).x, at.get(node.id).y)})`, ...attributes(node) },
    h("title", [node.id, node.subtitle, node.detail__service].filter(Boolean).join("\n")),
    h("rect.halo", { x: -16, y: -16, width: 32, height: 32, rx: 16 }),
    h("circle", { r: node.detail__role === "group" ? 12 : radius }), labels.get(node)));
  return [h("g", edges), h("g", headings), h("g", nodes)];
}

/** The names of a case's columns, above them. Labels keep clear of them. */
function captions({ columns, nodes }, at, frame, isUpright, space) {
  return columns.map((text, column) => {
    const place = at.get(nodes.find((node) => node.fixedX === column * COLUMN_WIDTH && node.detail__role !== "neighbour")?.id);
    if (!place) return null;
    const width = LETTER_WIDTH * text.length;
    const centred = Math.min(Math.max(place.x - width / 2, 0), frame.width - width);
    if (!isUpright && (place.x < 0 || place.x > frame.width)) return null; // its column is panned away
    const [x, y] = isUpright ? [0, place.y - 48] : [centred, 18];
    space.take(x, y - LINE_HEIGHT, width, LINE_HEIGHT + 4, true);
    return h("text.caption.aside", { x, y }, text);
  });
}

/** Lines of about `letters`, broken between words. Only what the last line cannot hold is cut. */
function wrapped(text, letters) {
  const lines = text.match(new RegExp(`\\S.{0,${letters - 1}}(?=\\s|$)|\\S{${letters}}`, "gsu")) ?? [];
  return lines.length > LABEL_LINES ? [...lines.slice(0, LABEL_LINES - 1), `${lines[LABEL_LINES - 1]}…`] : lines;
}

function classesOf(node) {
  return `${node.detail__role}.${node.highlighted ? "watched" : node.subtitle ? "labelled" : node.detail__service ? "service" : ""}`;
}

function arrow(edge, at, radius, mutual, space) {
  const [start, end] = [at.get(edge.source), at.get(edge.target)];
  const chord = towards(start, end);
  const blocked = [...at.values()].some(({ x, y }) => {
    const along = (x - start.x) * chord.x + (y - start.y) * chord.y;
    const across = (x - start.x) * chord.y - (y - start.y) * chord.x;
    return along > radius && along < chord.length - radius && Math.abs(across) < 1.5 * radius;
  });
  const bend = mutual || blocked ? Math.min(0.16 * chord.length, 56) : 0;
  const control = { x: (start.x + end.x) / 2 + bend * chord.y, y: (start.y + end.y) / 2 - bend * chord.x };
  const heading = towards(control, end);
  const head = 6 + edge.thickness;
  const back = (distance, aside = 0) =>
    xy(end.x - heading.x * distance - heading.y * aside, end.y - heading.y * distance + heading.x * aside);
  const [tip, base] = [radius + 3, radius + 3 + head];
  const text = amount(edge.mainstat, edge.detail__unit);
  const [x, y] = [(start.x + 2 * control.x + end.x) / 4, (start.y + 2 * control.y + end.y) / 4];
  const width = text.length * (LETTER_WIDTH - 1);
  const fits = chord.length > 2 * base + Math.max(width * Math.abs(chord.x), LINE_HEIGHT);
  return [
    h("title", `${shortName(edge.source)} → ${shortName(edge.target)}\n${text} in ${counted(edge.secondarystat, "transfer")}`),
    h("path", {
      d: `M${xy(start.x, start.y)}Q${xy(control.x, control.y)} ${back(base - 1)}`,
      "stroke-width": edge.thickness,
      "stroke-dasharray": edge.mainstat < 0 && "6 4",
    }),
    h("polygon", { points: `${back(tip)} ${back(base, head / 2)} ${back(base, -head / 2)}` }),
    space && fits && space.take(x - width / 2, y - 7, width, LINE_HEIGHT) && [
      h("rect", { x: x - width / 2, y: y - 8, width, height: 16, rx: 6 }),
      h("text", { x, y: y + 4 }, text),
    ],
  ];
}

/** The node's name and tags, on the free side that is furthest from its edges. */
function label(node, edges, at, radius, space, outward) {
  const point = at.get(node.id);
  const bearings = edges.filter((edge) => edge.source === node.id || edge.target === node.id)
    .map((edge) => towards(point, at.get(edge.source === node.id ? edge.target : edge.source)));
  const crowding = ([x, y]) => (x && x === outward ? -10 : 0) + Math.round(5 * Math.max(-1, ...bearings.map((to) => to.x * x + to.y * y)));
  const remark = node.subtitle || (node.detail__service && "likely service");
  const forms = [...(remark ? LABEL_LETTERS.map((letters) => wrapped(remark, letters)) : []), []];
  const sides = [...SIDES].sort((a, b) => crowding(a) - crowding(b));
  for (const tags of forms) {
    const lines = [["name", node.title], ...tags.map((text) => ["tagged", text])];
    const width = LETTER_WIDTH * Math.max(...lines.map(([, text]) => text.length));
    const height = LINE_HEIGHT * lines.length;
    for (const [x, y, anchor] of sides) {
      const [left, top] = [x * (radius + 6) + ((x - 1) * width) / 2, y * (radius + 5) + ((y - 1) * height) / 2];
      if (space.take(point.x + left, point.y + top, width, height)) {
        return lines.map(([kind, text], row) =>
          h(`text.${kind}.${anchor}`, { x: x * (radius + 6), y: top + 10 + LINE_HEIGHT * row }, text));
      }
    }
  }
  return null;
}

/** The drawing at the size of an icon. */
export function thumbnail(drawing) {
  if (!drawing?.nodes.length) return h("svg.thumbnail", { "aria-hidden": "true" });
  const box = bounds(drawing.nodes.map((node) => ({ x: node.fixedX, y: node.fixedY })));
  const at = new Map(drawing.nodes.map((node) => [node.id, [
    28 + (38 * (node.fixedX - box.x)) / (box.width || 1), 28 + (38 * (node.fixedY - box.y)) / (box.height || 1),
  ]]));
  const d = drawing.edges.map((edge) => `M${xy(...at.get(edge.source))}L${xy(...at.get(edge.target))}`).join("");
  return h("svg.thumbnail", { viewBox: "0 0 56 56", "aria-hidden": "true" }, h("path", { d }),
    drawing.nodes.map((node) => h(`circle.${classesOf(node)}`,
      { cx: at.get(node.id)[0], cy: at.get(node.id)[1], r: drawing.nodes.length > 16 ? 1.5 : 2.6 })));
}
