// The graph panel: pan, zoom, select a node, and add its neighbours, and open a folded group.

import { ApiError, get } from "./api.js";
import { pager } from "./controls.js";
import { fill, h } from "./dom.js";
import { COLUMN_WIDTH, bounds, draw } from "./drawing.js";
import { loadMarks } from "./marks.js";
import { NOT_ADDRESSES, address, exactMoney, limitNote, table } from "./parts.js";
import { link } from "./view.js";
import { addresses, amount, counted, exact } from "./wording.js";

const MAX_EXPANDED = 20;
const MAX_OPENED = 20;
const GROUP_ROWS = 10;
const ROW_PIXELS = 44; // of a node in a column
const UPRIGHT_PIXELS = 125; // of a column, when the drawing stands upright
const FOCUS_MARGIN = 40;
const PAN_KEYS = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] };
const ZOOM_KEYS = { "+": 1.3, "=": 1.3, "-": 1 / 1.3 };
const LEGEND = [
  ["watched", "Watched", (node) => node.highlighted],
  ["labelled", "Tagged", (node) => node.subtitle && !node.highlighted],
  ["service", "Likely service", (node) => node.detail__service && !node.subtitle],
  ["group", "Many addresses, folded", (node) => node.detail__role === "group"],
  ["relay", "Transaction with many parties", (node) => node.detail__role === "relay"],
  ["other", "Other address", (node) => ["other", "neighbour"].includes(node.detail__role) && !node.subtitle && !node.detail__service],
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
  inside = null; // a page of the selected group's addresses
  problem = "";
  camera = { zoom: 1, x: 0, y: 0 };

  constructor(view, selection) {
    Object.assign(this, { view, selection, asked: { expand: view.parameters.getAll("expand"), open: view.parameters.getAll("open") } });
    this.canvas = h("svg.drawing", {
      tabindex: 0,
      role: "group",
      "aria-label": "Graph. Arrow keys pan, plus and minus zoom, Tab visits the nodes. Enter selects one, Tab then leads to its actions, and Escape back.",
      onkeydown: (event) => this.onKey(event),
      onpointerdown: (event) => this.onPress(event),
    });
    this.canvas.addEventListener("wheel", (event) => this.onWheel(event), { passive: false });
    this.canvas.addEventListener("focusin", ({ target }) => target.matches(".node:focus-visible") && this.reveal(target));
    this.footer = h("div.graph-footer", { onkeydown: (event) => this.onFooterKey(event) }, h("span.quiet", "Loading…"));
    const button = (name, sign, onclick) => h("button", { "aria-label": name, title: name, onclick }, sign);
    this.element = h("div.graph", this.canvas, this.footer, h("div.joined.zoom",
      button("Zoom in", "+", () => this.zoom(1.3)),
      button("Zoom out", "−", () => this.zoom(1 / 1.3)),
      button("Fit to the frame", "Fit", () => this.look({ zoom: 1, x: 0, y: 0 }))));
    new ResizeObserver(() => this.render()).observe(this.canvas);
  }

  async load() {
    const { asked } = this;
    try {
      const drawing = await get("graph", { ...this.selection, ...asked });
      if (asked === this.asked) this.show(drawing);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (!this.drawing) fill(this.footer, h("span.quiet", error.message));
      return error.status === 429 || error.status === 0;
    }
  }

  show(drawing) {
    this.drawing = drawing;
    this.element.classList.toggle("crowded", drawing.edges.length > 60);
    this.element.classList.toggle("small", drawing.nodes.length < 3 && !this.asked.expand.length);
    const inColumn = drawing.nodes.map(({ fixedX }) => drawing.nodes.filter((other) => other.fixedX === fixedX).length);
    const hasColumns = drawing.folded > 0 || drawing.columns.length > 0 || this.asked.open.length > 0;
    this.element.style.setProperty("--rows", `${hasColumns ? 100 + ROW_PIXELS * Math.max(...inColumn) : 0}px`);
    this.element.style.setProperty("--columns", `${hasColumns ? 20 + UPRIGHT_PIXELS * drawing.columns.length : 0}px`);
    this.render();
  }

  /** Changes what is expanded or opened. If that fails, it says so and all stays as it was. */
  async ask(changes) {
    const asked = this.wanted = { ...this.asked, ...changes };
    try {
      const drawing = await get("graph", { ...this.selection, ...asked });
      if (asked !== this.wanted || !this.element.isConnected) return;
      [this.asked, this.problem] = [asked, ""];
      history.replaceState(null, "", this.view.with(asked));
      this.show(drawing);
      await this.list(0);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      this.problem = `The drawing is unchanged: ${error.message}`;
      this.render();
    }
  }

  /** Shows or hides a node's neighbours, or draws more of a group. */
  toggle(name) {
    const { expand, open } = this.asked;
    if (this.drawing.nodes.find((node) => node.id === name)?.detail__role === "group") {
      return open.length < MAX_OPENED && this.ask({ open: [...open, name] });
    }
    return this.ask({ expand: expand.includes(name) ? expand.filter((other) => other !== name) : [...expand, name].slice(-MAX_EXPANDED) });
  }

  async select(name) {
    [this.selected, this.inside, this.problem] = [name, null, ""];
    this.render();
    await this.list(0);
  }

  /** Shows the addresses of the selected group from `offset` on. */
  async list(offset) {
    const group = this.selected;
    if (this.chosen?.detail__role === "group") {
      try {
        const page = await get("graph/folded", { ...this.selection, open: this.asked.open, group, limit: GROUP_ROWS, offset });
        if (group === this.selected) [this.inside, this.problem] = [page, ""];
      } catch (error) {
        if (!(error instanceof ApiError)) throw error;
        this.problem = error.message;
      }
      this.render();
    }
    if (await loadMarks()) this.render();
  }

  get chosen() {
    return this.drawing?.nodes.find((node) => node.id === this.selected);
  }

  onFooterKey(event) {
    if (event.key !== "Escape") return;
    this.canvas.querySelector("[aria-pressed=true]")?.focus();
    this.select(null);
  }

  /** Pans just so far that a node is in the frame. */
  reveal(element) {
    const frame = this.canvas.getBoundingClientRect();
    const place = this.places(frame).get(element.getAttribute("aria-label"));
    const shift = (value, size) => Math.min(Math.max(value, FOCUS_MARGIN), size - FOCUS_MARGIN) - value;
    const { zoom, x, y } = this.camera;
    this.look({ zoom, x: x + shift(place.x, frame.width), y: y + shift(place.y, frame.height) });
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
    this.upright = frame.width < Math.min(frame.height, 700) && (wide.width > 1.3 * wide.height || this.drawing.columns.length > 3);
    if (this.upright) {
      points = points.map(({ x, y }) => ({ x: y, y: x }));
    }
    const box = bounds(points);
    const across = (frame.width - (frame.width < 500 ? 90 : frame.width < 900 ? 240 : 340)) / (box.width || 1);
    const down = (frame.height - (this.upright ? 140 : 100)) / (box.height || 1);
    // Columns may be stretched further than a circle.
    const stretch = this.drawing.nodes.every((node) => node.fixedX % COLUMN_WIDTH === 0) || this.drawing.folded ? 8 : 1.25;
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
    const [chosen, places] = [this.chosen, this.places(frame)];
    fill(this.canvas, draw(this.drawing, places, frame, this.upright, chosen?.id, (node) => ({
      tabindex: chosen && node !== chosen ? -1 : 0, // so that the next stop is its actions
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
    })));
    fill(this.footer, chosen ? this.inspector(chosen) : this.legend(), this.omissions(),
      h("span.failed", { role: "alert" }, this.problem), chosen && this.members());
  }

  inspector(node) {
    const sum = (value) => h("span.number", { title: exact(value) }, amount(value, node.detail__unit));
    const flows = h("span.quiet", "In ", sum(node.mainstat), ", out ", sum(node.secondarystat));
    const onclick = () => this.toggle(node.id);
    if (NOT_ADDRESSES.includes(node.id)) return [h("strong", node.title), flows];
    if (node.detail__role === "group") {
      return [h("strong", node.title), flows,
        h("span.actions", h("button", { onclick, disabled: this.asked.open.length >= MAX_OPENED }, "Draw its largest"))];
    }
    const isExpanded = this.asked.expand.includes(node.id);
    const groups = new Set(this.drawing.nodes.filter((other) => other.detail__role === "group").map((other) => other.id));
    const meetsGroup = this.drawing.edges.some(({ source, target }) =>
      (source === node.id && groups.has(target)) || (target === node.id && groups.has(source)));
    return [
      address(node.id), flows, node.detail__service && h("span.quiet", node.detail__service),
      h("span.actions",
        h("button", { onclick }, `${isExpanded ? "Hide" : "Show"} neighbours`),
        h("a.button", { href: link(["trace", node.id]) }, "Follow its money")),
      isExpanded && meetsGroup && h("span.quiet", "Some of its neighbours are in groups; select a group to open it."),
    ];
  }

  members() {
    const page = this.inside;
    return page && h("div.folded", table(["Address", ">In", ">Out"], page.items.map(({ node, received, sent }) =>
      [address(node), exactMoney(received, node), exactMoney(sent, node)])), pager(this.view, page, (offset) => this.list(offset)));
  }

  legend() {
    return [
      LEGEND.filter(([, , applies]) => this.drawing.nodes.some(applies)).map(([kind, text]) =>
        h("span.key", h(`svg.node.${kind}`, { viewBox: "-14 -14 28 28" }, h("circle", { r: 9 })), text)),
      h("span.quiet", `Thicker arrows carry more. Select a node to see its neighbours${this.drawing.folded ? ", or a group to open it" : ""}.`),
      this.asked.open.length > 0 && h("button", { onclick: () => this.ask({ open: [] }) }, "Fold the groups again"),
    ];
  }

  omissions() {
    const { nodes_left_out: nodes, edges_left_out: edges, folded, totals } = this.drawing;
    const parts = [nodes > 0 && counted(nodes, "node"), edges > 0 && counted(edges, folded ? "smaller or backward flow" : "smaller flow")];
    const isCut = ["cluster", "to"].some((key) => key in this.selection); // the others' tables say so
    return [
      h("span.quiet", folded > 0 && `${addresses(folded)} are folded into groups. `,
        nodes + edges > 0 && `Not drawn: ${parts.filter(Boolean).join(" and ")}. `,
        this.drawing.edges.some((edge) => edge.detail__outside) && "Dotted arrows are other dealings, and count in no sum here."),
      isCut && totals.limits.map(limitNote),
    ];
  }
}
