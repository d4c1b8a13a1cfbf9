// The small pieces that several views are made of.

import { download } from "./api.js";
import { h, toast } from "./dom.js";
import { current, link, unit } from "./view.js";
import { amount, count, moment, short } from "./wording.js";

const COPY_ICON = "M5.5 5.5h8v8h-8zM10.5 3.5v-1h-8v8h1";

export const badge = (text, tone = text) => h(`span.badge.${tone}`, { title: text }, text);
export const empty = (text) => h("p.empty", text);
export const note = (text) => text && h("p.note", text);
export const time = (seconds) => h("time", moment(seconds));
export const money = (value) => h("span.number", { title: value }, amount(value, unit()));
export const dotted = (...parts) => parts.filter(Boolean).flatMap((part) => [" · ", part]).slice(1);

export function setTitle(text) {
  document.title = `${text} · streamd`;
}

export function heading(text, detail, actions) {
  return h("div.heading", h("div", h("h1", text), h("p.quiet", detail)), actions);
}

export function card(name, content, aside) {
  return h("section.card", { "aria-label": name }, h("div.card-head", h("h2", name), aside), content);
}

export function tile(name, figure, detail, more) {
  return h("div.card.tile", h("h2", name), h("p.figure", figure), h("p.quiet", detail), more);
}

export function meter(share) {
  const width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return h("svg.meter", { "aria-hidden": "true" }, h("rect", { width, height: "100%", rx: 3 }));
}

/** Columns whose heading starts with ">" hold numbers. */
export function table(headings, rows) {
  const kinds = headings.map((text) => (text.startsWith(">") ? ".right" : ""));
  return h("div.scroll", h("table",
    h("thead", h("tr", headings.map((text, at) => h(`th${kinds[at]}`, text.replace(/^>/, ""))))),
    h("tbody", rows.map((row) => h("tr", row.map((cell, at) => h(`td${kinds[at]}`, cell)))))));
}

export function copyButton(text) {
  return h("button.copy", { "aria-label": `Copy ${text}`, title: "Copy", onclick: () => copy(text) },
    h("svg", { viewBox: "0 0 16 16" }, h("path", { d: COPY_ICON })));
}

async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    toast("Copied");
  } catch {
    window.prompt("Copy this:", text); // browsers offer no clipboard over plain HTTP
  }
}

/** A shortened link to an address. `named` is a name, or has `node`, `label` and `watched`. */
export function address(named, most = 18) {
  const { node, label, watched } = typeof named === "string" ? { node: named } : named;
  return h("span.address",
    h("span", h("a", { href: link(["nodes", node]), title: node }, h("code", short(node, most))),
      copyButton(node)),
    label && badge(label, watched ? "watched" : "labelled"));
}

/** A sentence in which long addresses are shortened to `most` letters. */
export function sentence(text, most = 14) {
  return text.split(/([A-Za-z0-9]{26,})/)
    .map((part, at) => (at % 2 ? h("code.whole", { title: part }, short(part, most)) : part));
}

export function explorerLink(template, name, content) {
  const href = template.replaceAll("{}", encodeURIComponent(name));
  return h("a", { href, target: "_blank", rel: "noreferrer", title: name }, content, " ↗");
}

function transaction(id) {
  const [template, text] = [current.status.transaction_url, h("code", { title: id }, short(id, 18))];
  if (!id) return h("span.quiet", "–");
  return h("span.number", template ? explorerLink(template, id, text) : text, copyButton(id));
}

export function transferTable(transfers) {
  if (!transfers.length) return empty("No transfers.");
  return h("div.tall.transfers", { tabindex: 0, role: "group", "aria-label": "List of transfers" },
    table(["Time", "From", "To", ">Amount", "Transaction"], transfers.map((row) => [
      time(row.time), address(row.source), address(row.target), money(row.weight), transaction(row.id),
    ])));
}

export function exportButtons(selection) {
  const button = (name) => h("button", {
    "aria-label": `Export ${name}`,
    onclick: () => download(selection, name.toLowerCase()).catch((error) => toast(error.message)),
  }, name);
  return h("div.actions", h("span.quiet", "Export"), h("div.joined", ["CSV", "JSON", "GraphML"].map(button)));
}

export function pager(view, page) {
  if (page.total <= page.limit && !page.offset) return null;
  const step = (name, offset, possible) => possible
    ? h("a.button", { id: name, href: view.with({ offset: offset || null }) }, name)
    : h("span.button", { "aria-disabled": "true" }, name);
  const last = page.offset + page.items.length;
  const range = page.items.length ? `${count(page.offset + 1)}–${count(last)}` : "None";
  return h("div.pager", h("span.quiet", `${range} of ${count(page.total)}`),
    step("Previous", Math.max(0, Math.min(page.offset, page.total) - page.limit), page.offset > 0),
    step("Next", last, last < page.total));
}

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
