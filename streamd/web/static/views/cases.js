// The queue of cases, and the form that opens one by hand.

import { get, post } from "../api.js";
import { csvButton, dates, filter, list } from "../controls.js";
import { h } from "../dom.js";
import { mayWrite, writingForm } from "../forms.js";
import { badge, dotted, empty, heading, sentence, setTitle } from "../parts.js";
import { SEVERITIES, current, link } from "../view.js";
import { addresses, count, counted, moment, span, title } from "../wording.js";

const STATES = [["", "Needs a person"], ...["new", "reviewing", "escalated", "closed", "dismissed", "all"].map((name) => [name, title(name)])];
const WHOSE = [["", "Mine and unassigned"], ["mine", "Mine"], ["unassigned", "Unassigned"], ["all", "Everyone's"]];

/** The API's filters for each choice in `WHOSE`. */
const whoseFilters = (whose) => ({
  assignee: ["", "mine"].includes(whose) ? current.session.name : null,
  unassigned: ["", "unassigned"].includes(whose) || null,
});

/** By the stream's clock, so in a replay it is the age at the end of the input. */
export function age({ time }) {
  const { summary: { watermark }, stream } = current.status;
  if (!watermark || !time) return null;
  const seconds = Math.max(0, watermark + (stream.silent_seconds ?? 0) - time);
  return h("time", { title: `Opened ${moment(time)}` }, seconds < 120 ? "just opened" : `${span(seconds)} old`);
}

export const whoseBadge = ({ assignee }) =>
  assignee && badge(assignee === current.session.name ? "mine" : assignee, "labelled");

export function caseList(cases, nothing) {
  if (!cases.length) return empty(nothing);
  return h("ul.rows", cases.map((item) => h("li",
    h("a.row", { href: link(["cases", item.id]) }, h("div",
      h("div.row-head", badge(item.severity), item.returned ? badge("back after closing", "warning") : item.state !== "new" && badge(item.state),
        whoseBadge(item), h("span.quiet", dotted(addresses(item.addresses), counted(item.alerts.length, "alert"))), age(item)),
      h("p.story", sentence(item.summary)),
      item.note && h("p.excerpt", `Note: ${item.note}`))))));
}

/** A page of cases, with how many more match the filters but are not among those of `whose`. */
async function casesOf(filters, whose, page) {
  const [found, all] = await Promise.all([
    get("cases", { ...filters, ...whoseFilters(whose), ...page, members: false }), get("cases", { ...filters, limit: 0 })]);
  return { ...found, others: all.total - found.total, clock: Math.floor(current.status.summary.watermark / 60) };
}

function withOthers(page, nothing, href) {
  return [caseList(page.items, page.others > 0 ? "None of them is in this list." : nothing),
    page.others > 0 && h("p.note", h("a", { href }, `${count(page.others)} more among everyone's cases`))];
}

/** The head of the queue, for the first page. */
export function queue(view, rows) {
  return view.live(() => casesOf({ state: "pending" }, "", { limit: rows }), (page) => [
    withOthers(page, "No case needs a person.", link(["cases"], { whose: "all" })),
    page.total > rows && h("p.note", h("a", { href: link(["cases"]) }, `${count(page.total - rows)} more in the queue`)),
  ]);
}

export const openButton = (text, parameters) => mayWrite() && h("a.button", { href: link(["new-case"], parameters) }, text);

export function cases(view) {
  setTitle("Cases");
  const [chosen, whose, severity, member] = ["state", "whose", "severity", "member"].map((name) => view.parameters.get(name) ?? "");
  const filters = { state: chosen === "all" ? null : chosen || "pending", severity, member, ...view.period };
  const isFiltered = [chosen, severity, member, ...Object.values(view.period)].some(Boolean);
  const nothing = isFiltered ? "No case matches these filters." : "No case needs a person.";
  return [
    heading("Cases", `The gravest first, and of those the ${chosen ? "latest" : "oldest"}.`,
      h("div.actions", csvButton("cases", { ...filters, ...whoseFilters(whose) }), openButton("Open a case"))),
    h("div.toolbar",
      h("div.actions", filter(view, "state", "State", STATES), filter(view, "whose", "Whose", WHOSE),
        filter(view, "severity", "Severity", [["", "All"], ...SEVERITIES.map((name) => [name, title(name)])])),
      dates(view)),
    list(view, (offset) => casesOf(filters, whose, { limit: 25, offset }),
      (page) => withOthers(page, nothing, view.with({ whose: "all", offset: null }))),
  ];
}

/** One on each line. */
export const lines = (text) => text.split("\n").map((line) => line.trim()).filter(Boolean);

export function newCase(view) {
  setTitle("Open a case");
  const given = (name) => view.parameters.getAll(name).join("\n");
  const fields = {
    title: h("input", { required: true, maxlength: 300, autocomplete: "off" }),
    severity: h("select", SEVERITIES.map((value) => h("option", { value, selected: value === "warning" }, title(value)))),
    addresses: h("textarea", { rows: 3, spellcheck: "false" }),
    alerts: h("textarea", { rows: 2, spellcheck: "false" }),
    note: h("textarea", { rows: 3, maxlength: 10000 }),
  };
  [fields.addresses.value, fields.alerts.value] = [given("address"), given("alert")];
  const save = async (values) => {
    const contents = { addresses: lines(values.addresses), alerts: lines(values.alerts) };
    const opened = await post("cases", { ...values, ...contents, assignee: current.session.name });
    location.hash = link(["cases", opened.id]);
    return opened;
  };
  const form = writingForm(view, { name: `new-case/${view.parameters}`, fields, save },
    h("label.field", "What it is about", fields.title), h("label.field", "Severity", fields.severity),
    h("label.field", "Addresses, one on each line", fields.addresses),
    h("label.field", "Ids of alerts, which leave their cases", fields.alerts),
    h("label.field", "Note", fields.note), h("div.actions", h("button.primary", "Open the case")));
  return [h("section.card.narrow", h("h1", "Open a case"), form ?? h("p.quiet", "A viewer cannot open a case."))];
}
