// The small pieces that several views are made of.

import { h, toast } from "./dom.js";
import { marksOf } from "./marks.js";
import { current, link, unitOf } from "./view.js";
import { amount, exact, moment, short } from "./wording.js";

export const NOT_ADDRESSES = ["(fees)", "(no address)"];
const RELAY = /^tx:[0-9a-f]{64}$/;
const COPY_ICON = "M5.5 5.5h8v8h-8zM10.5 3.5v-1h-8v8h1";

export const badge = (text, tone = text) => h(`span.badge.${tone}`, { title: text }, text);
export const empty = (text) => h("p.empty", text);
export const note = (text) => text && h("p.note", text);
export const time = (seconds) => h("time", moment(seconds));
export const limitNote = (text) => h("p.limit", text);
/** The span that an answer covers; as a warning if it is incomplete. */
export const covers = (coverage) => coverage && (coverage.incomplete.length ? limitNote : note)(coverage.summary);
/** An amount in the asset of `node`. */
export const money = (value, node) => h("span.number", { title: value }, amount(value, unitOf(node)));
export const exactMoney = (value, node) => h("span.number", exact(value, unitOf(node)));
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

const isOtherAsset = (node) => node.includes("@") && unitOf(node) !== unitOf();
const shortened = new Map(); // names, by their short form

/** As `short`, without the asset. Two addresses never get the same text: the later is whole. */
export function shortName(node, most = 14) {
  const name = isOtherAsset(node) ? node.slice(0, node.lastIndexOf("@")) : node.replace(/^(\w{26,})@.*/, "$1");
  const text = short(name, most);
  if (!shortened.has(text)) shortened.set(text, name);
  return shortened.get(text) === name ? text : name;
}

/** More of a look-alike is shown, since its ends are what deceives. */
function code(name, most, attributes = {}) {
  const text = shortName(name, marksOf(name).imitates ? Math.max(most, 24) : most);
  return h(text.includes("…") ? "code" : "code.whole", attributes, text);
}

export function markBadges({ label: text, watched, service, imitates, ours }) {
  const label = imitates ? text.replace(/(, )?look-alike of \w+$/, "") : text;
  return [
    label && badge(label, watched ? "watched" : "labelled"),
    ours && badge("ours", "info"),
    imitates && h("span.badge.warning.look-alike", { title: `Made to look like ${imitates}` }, "look-alike"),
    service && h("span.badge.service", { title: service }, "likely service"),
  ];
}

/** A shortened link to an address, with its label. */
export function address(node, most = 18) {
  if (NOT_ADDRESSES.includes(node)) return h("span.quiet", node);
  if (RELAY.test(node)) return h("span.number", h("span.quiet", { title: "A transaction with many payers and payees" }, "pool "), transaction(node.slice(3), 14));
  return h("span.address",
    h("span", h("a", { href: link(["nodes", node]), title: node }, code(node, most)),
      copyButton(node)),
    isOtherAsset(node) && h("span.quiet.asset", unitOf(node)),
    markBadges(marksOf(node)));
}

/** A sentence in which long addresses are shortened to `most` letters, and labelled if they are not yet. */
export function sentence(text, most = 14) {
  return text.split(/([A-Za-z0-9]{26,})/).map((part, at) => {
    if (at % 2 === 0) return part;
    const marks = marksOf(part);
    const isNews = marks.label && marks.label !== "watched" && !text.includes(`(${marks.label.split(", ")[0]}`);
    return [code(part, most, { title: part }), isNews && [" ", markBadges({ ...marks, service: "" })]];
  });
}

export function explorerLink(template, name, content) {
  const href = template.replaceAll("{}", encodeURIComponent(name));
  return h("a", { href, target: "_blank", rel: "noreferrer", title: `${name} in a block explorer` }, content, " ↗");
}

export function transaction(id, most = 18) {
  if (!id) return h("span.quiet", "–");
  const template = current.status.transaction_url;
  return h("span.number", h("a", { href: link(["transactions", id]), title: id }, h("code", short(id, most))),
    copyButton(id), template && explorerLink(template, id));
}
