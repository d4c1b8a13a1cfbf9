// A view is a function from a `View` to elements. Its live parts are refreshed while it is shown.

import { ApiError, query } from "./api.js";
import { fill, h } from "./dom.js";
import { forgetMarks, loadMarks } from "./marks.js";

const LATEST_SECONDS = 253402300800; // the year 10000

/** What `api/v1/status` and `api/v1/session` said last. */
export const current = { status: null, session: {} };
export const SEVERITIES = ["critical", "warning", "info"];
export const isReplay = () => current.status.stream.mode === "replay";

/** The unit of a node's amounts. Nodes of another asset than the main one are `ADDRESS@ASSET`. */
export function unitOf(node = "") {
  const { assets, unit } = current.status.summary;
  const asset = node.includes("@") ? node.slice(node.lastIndexOf("@") + 1) : "";
  if (Object.hasOwn(assets, asset)) return assets[asset];
  return /^0x[0-9a-f]{40}$/.test(asset) ? `units of ${asset.slice(0, 6)}…${asset.slice(-4)}` : unit;
}

/** `link(["nodes", name], {direction})` */
export function link(path, parameters = {}) {
  return `#/${path.map(encodeURIComponent).join("/")}${query(parameters)}`;
}

export class View {
  #parts = [];
  #writes = 0;

  constructor(hash) {
    const [path, search = ""] = hash.replace(/^#\/?/, "").split("?");
    this.path = path.split("/").filter(Boolean).map(decoded);
    this.parameters = new URLSearchParams(search);
    this.id = this.path[1];
    this.offset = Math.max(0, parseInt(this.parameters.get("offset")) || 0);
    ({ period: this.period, fault: this.periodFault } = periodIn(this.parameters));
    this.onMissing = () => {};
    this.isShown = () => false;
  }

  /** This view's URL with some parameters changed. */
  with(changes) {
    return link(this.path, { ...Object.fromEntries(this.parameters), ...changes });
  }

  /**
   * An element that shows `render(await load())`, again every `seconds`. Should an `essential`
   * part not exist, the whole view says so.
   */
  live(load, render, { seconds = 0, essential = false, selector = "div" } = {}) {
    const element = h(selector, h("p.empty", "Loading…"));
    let shown = null;
    this.every(seconds, async () => {
      try {
        const data = await load();
        const text = JSON.stringify([data, this.#writes]);
        if (text === shown) return undefined;
        keepingFocus(element, () => fill(element, render(data)));
        shown = text;
        if (await loadMarks() && text === shown) fill(element, render(data));
      } catch (error) {
        if (!(error instanceof ApiError)) throw error;
        const again = error.status === 429 || error.status === 0 ? "again" : undefined;
        if (shown !== null) return again; // what was true a moment ago is worth more than an error
        if (essential && [404, 422].includes(error.status)) this.onMissing(error.message);
        fill(element, h("p.empty", error.message));
        return again;
      }
    }, element);
    return element;
  }

  /** `load` for several parts: they share its answer for `seconds`, and a failure not at all. */
  shared(load, seconds = 1) {
    let [answer, expires, writes] = [null, 0, 0];
    return () => {
      if (Date.now() >= expires || writes < this.#writes) {
        [answer, expires, writes] = [load(), Date.now() + 1000 * seconds, this.#writes];
        answer.catch(() => { expires = 0; });
      }
      return answer;
    };
  }

  /** Run `work` when the view opens and then every `seconds`; a replay changes only by a write. */
  every(seconds, work, element) {
    this.#parts.push({ seconds, work, element, due: 0 });
  }

  /** Load everything anew, after a write. */
  reload() {
    this.#writes += 1;
    forgetMarks();
    for (const part of this.#parts) part.due = 0;
    return this.refresh();
  }

  /** Run the parts that are due, or the one that fills `element`. */
  refresh(element) {
    const due = this.#parts.filter((part) => (element ? part.element === element : part.due <= Date.now()));
    return Promise.all(due.map(async (part) => {
      part.due = Infinity;
      const again = await part.work();
      if (again || !isReplay()) part.due = again ? 0 : Date.now() + 1000 * part.seconds;
    }));
  }
}

/** Dates that cannot be used are left out, and `fault` says why. */
function periodIn(parameters) {
  const [since, until] = ["since", "until"].map((end) => parameters.get(end) || null);
  const bad = [since, until].find((text) => text && !(/^-?\d+(\.\d+)?$/.test(text) && Math.abs(text) < LATEST_SECONDS));
  const fault = bad ? `“${bad}” is no date` : since && until && Number(since) > Number(until) && "The first date is after the last";
  return { period: fault ? { since: null, until: null } : { since, until }, fault };
}

/** Rows are updated in place, so a focused link could become another. The focus stays with its own. */
function keepingFocus(element, change) {
  const focused = document.activeElement;
  const href = element.contains(focused) && !focused.id && focused.getAttribute("href");
  const top = href && focused.getBoundingClientRect().top;
  change();
  if (!href || (focused.isConnected && focused.getAttribute("href") === href)) return;
  const moved = [...element.querySelectorAll("a")].find((it) => it.getAttribute("href") === href);
  if (!moved) element.tabIndex = -1;
  (moved ?? element).focus({ preventScroll: true });
  if (moved) scrollBy(0, moved.getBoundingClientRect().top - top);
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // typed by hand, with a bare %
  }
}
