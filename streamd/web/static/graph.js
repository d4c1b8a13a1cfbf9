// The graph panel: pan, zoom, select a node, and add its neighbours.

import { ApiError, get } from "./api.js";
import { fill, h } from "./dom.js";
import { anyAddress, bounds, draw } from "./drawing.js";
import { loadMarks } from "./marks.js";
import { NOT_ADDRESSES, address, money } from "./parts.js";
import { link } from "./view.js";
import { addresses, counted } from "./wording.js";

const MAX_EXPANDED = 20;
const COLUMN_WIDTH = 150; // columns may be stretched further than a circle
const PAN_KEYS = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] };
const ZOOM_KEYS = { "+": 1.3, "=": 1.3, "-": 1 / 1.3 };
const LEGEND = [
  ["watched", "Watched", (node) => node.highlighted],
  ["labelled", "Tagged", (node) => node.subtitle && !node.highlighted],
  ["service", "Likely service", (node) => node.detail__service && !node.subtitle],
  ["group", "Many addresses, folded", (node) => node.detail__role === "group"],
  ["relay", "Transaction with many parties", (node) => node.detail__role === "relay"],
  ["other", "Other address", (node) => ["other", "neighbour"].includes(node.detail__role)],
];

/** `selection` names what to draw, as `api/v1/graph` takes it. */
export function graphPanel(view, selection, seconds = 5) {
  const panel = new GraphPanel(view, selection);
  view.every(seconds, () => panel.load());
  return panel.element;
}

class GraphPanel {
  drawing = null;
  selected = null;
  camera = { zoom: 1, x: 0, y: 0 };

  constructor(view, selection) {
    Object.assign(this, { view, selection, expanded: view.parameters.getAll("expand") });
    this.canvas = h("svg.drawing", {
      tabindex: 0,
      role: "group",
      "aria-label": "Graph. Arrow keys pan, plus and minus zoom, Tab visits the nodes.",
      onkeydown: (event) => this.onKey(event),
      onpointerdown: (event) => this.onPress(event),
    });
    this.canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    this.footer = h("div.graph-footer", h("span.quiet", "Loading…"));
    const button = (name, sign, onclick) => h("button", { "aria-label": name, title: name, onclick }, sign);
    this.element = h("div.graph", this.canvas, h("div.joined.zoom",
      button("Zoom in", "+", () => this.zoom(1.3)),
      button("Zoom out", "−", () => this.zoom(1 / 1.3)),
      button("Fit to the frame", "Fit", () => this.look({ zoom: 1, x: 0, y: 0 }))), this.footer);
    new ResizeObserver(() => this.render()).observe(this.canvas);
  }

  async load() {
    const expand = this.expanded;
    try {
      const drawing = await get("graph", { ...this.selection, expand });
      if (expand === this.expanded) this.drawing = drawing;
      this.element.classList.toggle("crowded", drawing.edges.length > 60);
      this.element.classList.toggle("case", drawing.folded > 0);
      this.element.classList.toggle("small", drawing.nodes.length < 3 && !expand.length);
      this.render();
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (!this.drawing) fill(this.footer, h("span.quiet", error.message));
      return error.status === 429 || error.status === 0;
    }
  }

  toggle(name) {
    const others = this.expanded.filter((other) => other !== name);
    this.expanded = others.length < this.expanded.length ? others : [...others, name].slice(-MAX_EXPANDED);
    history.replaceState(null, "", this.view.with({ expand: this.expanded }));
    this.load();
  }

  async select(name) {
    this.selected = name;
    this.render();
    if (await loadMarks()) this.render();
  }

  look(camera) {
    this.camera = camera;
    this.canvas.classList.toggle("zoomed", camera.zoom > 1);
    this.render();
  }

  /** Keeps still the point that lies `x`, `y` from the middle. */
  zoom(factor, x = 0, y = 0) {
    const zoom = Math.min(Math.max(this.camera.zoom * factor, 0.4), 12);
    const change = zoom / this.camera.zoom;
    this.look({ zoom, x: x + (this.camera.x - x) * change, y: y + (this.camera.y - y) * change });
  }

  onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const { zoom, x, y } = this.camera;
    const step = PAN_KEYS[event.key];
    if (step) this.look({ zoom, x: x + step[0], y: y + step[1] });
    else if (event.key in ZOOM_KEYS) this.zoom(ZOOM_KEYS[event.key]);
    else if (event.key === "Escape") this.select(null);
    else return;
    event.preventDefault();
  }

  onWheel(event) {
    if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    const frame = this.canvas.getBoundingClientRect();
    const [x, y] = [event.clientX - frame.x - frame.width / 2, event.clientY - frame.y - frame.height / 2];
    this.zoom(Math.exp(-Math.max(-30, Math.min(event.deltaY, 30)) / 120), x, y);
  }

  onPress(press) {
    if (press.button || press.target.closest(".node")) return;
    const { zoom, x, y } = this.camera;
    const moved = (event) => [event.clientX - press.clientX, event.clientY - press.clientY];
    this.canvas.setPointerCapture(press.pointerId);
    this.canvas.onpointermove = (event) => this.look({ zoom, x: x + moved(event)[0], y: y + moved(event)[1] });
    this.canvas.onpointerup = (event) => Math.hypot(...moved(event)) < 4 && this.select(null);
    this.canvas.onlostpointercapture = () => {
      this.canvas.onpointermove = this.canvas.onpointerup = null;
    };
  }

  /** Each node's place on the screen. A wide drawing is turned upright in a tall frame. */
  places(frame) {
    let points = this.drawing.nodes.map((node) => ({ x: node.fixedX, y: node.fixedY }));
    const wide = bounds(points);
    this.upright = frame.width < frame.height && (wide.width > 1.3 * wide.height || this.drawing.columns.length > 3);
    if (this.upright) {
      points = points.map(({ x, y }) => ({ x: y, y: x }));
    }
    const box = bounds(points);
    const across = (frame.width - (frame.width < 500 ? 110 : 230)) / (box.width || 1);
    const down = (frame.height - 100) / (box.height || 1);
    const stretch = this.drawing.nodes.every((node) => node.fixedX % COLUMN_WIDTH === 0) ? 4 : 1.25;
    const { zoom, x, y } = this.camera;
    const [scaleX, scaleY] = [Math.min(across, stretch * down, 2.4), Math.min(down, stretch * across, 2)];
    return new Map(this.drawing.nodes.map((node, at) => [node.id, {
      x: frame.width / 2 + x + (points[at].x - box.x) * scaleX * zoom,
      y: frame.height / 2 + y + (points[at].y - box.y) * scaleY * zoom,
    }]));
  }

  render() {
    const frame = this.canvas.getBoundingClientRect();
    if (!this.drawing || !frame.width) return;
    const chosen = this.drawing.nodes.find((node) => node.id === this.selected);
    const places = this.places(frame);
    fill(this.canvas, draw(this.drawing, places, frame, chosen?.id, (node) => ({
      tabindex: 0,
      role: "button",
      "aria-label": node.id,
      "aria-pressed": String(node === chosen),
      onclick: () => this.select(node.id),
      ondblclick: () => this.toggle(node.id),
      onkeydown: (event) => {
        if (event.key !== "Enter" && event.key !== " ") return;
        event.preventDefault();
        if (node === chosen) this.toggle(node.id);
        else this.select(node.id);
      },
    })), this.captions(places));
    fill(this.footer, chosen ? this.inspector(chosen) : this.legend(), this.omissions());
  }

  /** The names of a case's columns, above them, or beside them when it stands upright. */
  captions(places) {
    return h("g", this.drawing.columns.map((text, column) => {
      const place = places.get(this.drawing.nodes.find((node) => node.fixedX === column * COLUMN_WIDTH)?.id);
      if (!place) return null;
      if (this.upright) return h("text.caption.aside", { x: 0, y: place.y - (column ? 34 : 42) }, text);
      const isLast = column === this.drawing.columns.length - 1; // it stands over the names on its right
      return h(isLast ? "text.caption.aside" : "text.caption", { x: place.x - 20 * isLast, y: 18 }, text);
    }));
  }

  inspector(node) {
    const [open, asset] = [this.expanded.includes(node.id), anyAddress(this.drawing)];
    const flows = h("span.quiet", "In ", money(node.mainstat, asset), ", out ", money(node.secondarystat, asset));
    if (node.detail__role === "group" || NOT_ADDRESSES.includes(node.id)) return [h("strong", node.title), flows];
    return [
      address(node.id), flows, node.detail__service && h("span.quiet", node.detail__service),
      h("span.actions",
        h("button", { onclick: () => this.toggle(node.id) }, `${open ? "Hide" : "Show"} neighbours`),
        h("a.button", { href: link(["trace", node.id]) }, "Follow its money")),
    ];
  }

  legend() {
    return [
      LEGEND.filter(([, , applies]) => this.drawing.nodes.some(applies)).map(([kind, text]) =>
        h("span.key", h(`svg.node.${kind}`, { viewBox: "-14 -14 28 28" }, h("circle", { r: 9 })), text)),
      h("span.quiet", "Thicker arrows carry more. Select a node to open it or see its neighbours."),
    ];
  }

  omissions() {
    const { nodes_left_out: nodes, edges_left_out: edges } = this.drawing;
    const { folded } = this.drawing;
    const parts = [nodes > 0 && counted(nodes, "node"), edges > 0 && counted(edges, folded ? "smaller or backward flow" : "smaller flow")];
    return nodes + edges + folded > 0 && h("span.quiet", folded > 0 && `${addresses(folded)} are folded into groups. `,
      nodes + edges > 0 && `Not drawn: ${parts.filter(Boolean).join(" and ")}.`);
  }
}
