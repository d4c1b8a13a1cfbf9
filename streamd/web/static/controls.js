// What a person operates: filters, dates, pagers, forms and downloads.

import { download } from "./api.js";
import { h, toast } from "./dom.js";
import { count, moment } from "./wording.js";

const DAY_SECONDS = 86400;
const SUBJECTS = ["node", "member", "case", "community", "category"];

export function downloadButton(text, path, parameters = {}, attributes = {}) {
  const onclick = () => download(path, parameters).catch((error) => toast(error.message));
  return h("button", { ...attributes, onclick }, text);
}

export function exportButtons(selection) {
  const button = (name) =>
    downloadButton(name, "export", { ...selection, format: name.toLowerCase() }, { "aria-label": `Export ${name}` });
  return h("div.actions", h("span.quiet", "Export"), h("div.joined", ["CSV", "JSON", "GraphML"].map(button)));
}

/** All that a list's filters match, as a file. */
export const csvButton = (path, filters) => downloadButton("Export CSV", path, { ...filters, format: "csv" });

/** The page at `offset`, or the last one with rows if the list has shrunk since. */
async function pageWithRows(load, offset) {
  const page = await load(offset);
  if (page.items.length || !offset) return page;
  return load(Math.max(0, Math.ceil(page.total / page.limit) - 1) * page.limit);
}

/** A view's main list, whose page is in the URL. */
export function list(view, load, render, selector = "section.card.list") {
  return view.live(() => pageWithRows(load, view.offset), (page) => [render(page), pager(view, page)], { selector });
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
  const element = view.live(() => pageWithRows(load, offset), (page) => render(page, pager(view, page, turn)), options);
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

/** No element, or a line that stays in sight with the filters that have no control at the top. */
export function inForce(view) {
  const { since, until } = view.period;
  const day = (seconds) => moment(Number(seconds)).replace(/ (00:00:00|23:59:59) UTC/, "");
  const without = (text, names) => h("span", text, " ",
    h("a", { href: view.with(Object.fromEntries([...names, "offset"].map((name) => [name, null]))) }, "Clear"));
  const parts = [
    view.periodFault && without(`${view.periodFault}, so all dates are shown.`, ["since", "until"]),
    (since || until) && without(["Only", since && ` from ${day(since)}`, until && ` until ${day(until)}`, "."], ["since", "until"]),
    ...(view.id ? [] : SUBJECTS).filter((name) => view.parameters.get(name))
      .map((name) => without([`Only with the ${name === "node" ? "address" : name} `, h("code.whole", view.parameters.get(name)), "."], [name])),
  ].filter(Boolean);
  return parts.length ? [h("p.in-force", { role: "status" }, parts)] : [];
}

/** Two days in UTC, both included, which set `since` and `until` in the URL. */
export function dates(view) {
  const { since, until } = view.period;
  const field = (seconds) => h("input", { type: "date", value: seconds && new Date(1000 * seconds).toISOString().slice(0, 10) });
  const [first, last] = [field(since), field(until)];
  const seconds = (input, more) => (input.value ? input.valueAsNumber / 1000 + more : null);
  const onsubmit = (event) => {
    event.preventDefault();
    if (last.value && first.value > last.value) return toast("The first date is after the last.");
    location.hash = view.with({ since: seconds(first, 0), until: seconds(last, DAY_SECONDS - 0.001), offset: null });
  };
  return h("form.actions.dates", { onsubmit, "aria-label": "Dates, in UTC" },
    h("label.filter", "Since", first), h("label.filter", "Until", last), h("button", { id: "dates" }, "Apply"),
    (since || until) && h("a", { href: view.with({ since: null, until: null, offset: null }) }, "All dates"));
}
