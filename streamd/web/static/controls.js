// What a person operates: filters, dates, pagers, forms and downloads.

import { download } from "./api.js";
import { h, toast } from "./dom.js";
import { count, moment } from "./wording.js";

const DAY_SECONDS = 86400;

export function downloadButton(text, path, parameters = {}, attributes = {}) {
  const onclick = () => download(path, parameters).catch((error) => toast(error.message));
  return h("button", { ...attributes, onclick }, text);
}

export function exportButtons(selection) {
  const button = (name) =>
    downloadButton(name, "export", { ...selection, format: name.toLowerCase() }, { "aria-label": `Export ${name}` });
  return h("div.actions", h("span.quiet", "Export"), h("div.joined", ["CSV", "JSON", "GraphML"].map(button)));
}

/** Steps through a page's list: by the URL, or by `turn(offset)` where a view has several. */
export function pager(view, page, turn) {
  if (page.total <= page.limit && !page.offset) return null;
  const step = (name, offset, possible) => {
    if (turn) return h("button", { disabled: !possible, onclick: () => turn(offset) }, name);
    return possible
      ? h("a.button", { id: name, href: view.with({ offset: offset || null }) }, name)
      : h("span.button", { "aria-disabled": "true" }, name);
  };
  const last = page.offset + page.items.length;
  const range = page.items.length ? `${count(page.offset + 1)}–${count(last)}` : "None";
  return h("div.pager", h("span.quiet", `${range} of ${count(page.total)}`),
    step("Previous", Math.max(0, Math.min(page.offset, page.total) - page.limit), page.offset > 0),
    step("Next", last, last < page.total));
}

/** A live part that shows `load(offset)` a page at a time, each as `render(page, pager)`. */
export function paged(view, load, render, options) {
  let offset = 0;
  const turn = (to) => {
    offset = to;
    view.refresh(element);
  };
  const element = view.live(() => load(offset), (page) => render(page, pager(view, page, turn)), options);
  return element;
}

/** A page of a list that is here already. */
export const pageOf = (items, offset, limit) =>
  ({ items: items.slice(offset, offset + limit), total: items.length, offset, limit });

/** A drop-down that sets one parameter of the URL. `options` are [value, text] pairs. */
export function filter(view, parameter, name, options) {
  const onchange = (event) => {
    location.hash = view.with({ [parameter]: event.target.value, offset: null });
  };
  const chosen = view.parameters.get(parameter);
  return h("label.filter", name, h("select", { id: `filter-${parameter}`, onchange },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text))));
}

export function methodFilter(view, methods) {
  return methods.length > 1 && filter(view, "method", "Method", methods.map((name) => [name, name]));
}

/** Two days in UTC, both included, which set `since` and `until` in the URL. */
export function dates(view) {
  const { since, until } = view.period;
  const field = (seconds) => h("input", { type: "date", value: seconds && moment(Number(seconds)).slice(0, 10) });
  const [first, last] = [field(since), field(until)];
  const seconds = (input, more) => (input.value ? input.valueAsNumber / 1000 + more : null);
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = view.with({ since: seconds(first, 0), until: seconds(last, DAY_SECONDS - 0.001), offset: null });
  };
  return h("form.actions.dates", { onsubmit, "aria-label": "Dates, in UTC" },
    h("label.filter", "Since", first), h("label.filter", "Until", last), h("button", { id: "dates" }, "Apply"),
    (since || until) && h("a", { href: view.with({ since: null, until: null, offset: null }) }, "All dates"));
}
