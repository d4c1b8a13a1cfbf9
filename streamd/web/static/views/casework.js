// What people do to a case: its state, its assignee and its notes; adding, merging and splitting.

import { get, put } from "../api.js";
import { h } from "../dom.js";
import { mayWrite, saving, statusLine, writingForm } from "../forms.js";
import { address, badge, card, time } from "../parts.js";
import { current, link } from "../view.js";
import { moment, short, title } from "../wording.js";
import { lines } from "./cases.js";

const STATES = { reviewing: "Review", escalated: "Escalate", closed: "Close", dismissed: "Dismiss", new: "Reopen" };
const HINTS = { closed: "Done with. It needs a reason, and comes back if it pages again.", dismissed: "A false alarm. Later alerts like its own stay quiet." };
const CHOICES = 100; // of alerts to split off, and of cases to merge

export const casePath = (id) => `cases/${encodeURIComponent(id)}`;

export function workCard(view, load) {
  const change = (edit, version) => put(casePath(view.id), edit, { version });
  const note = h("textarea", { rows: 2, maxlength: 10000, "aria-label": "Note", placeholder: "What you found, or why it is closed" });
  const assignee = h("input", { maxlength: 200, autocomplete: "off", placeholder: "nobody" });
  let before = "";
  const stored = async () => {
    const found = await load();
    before = found.assignee;
    return { version: found.version, values: { assignee: found.assignee } };
  };
  const save = (values, button, version) => {
    const state = Object.hasOwn(STATES, button.value) ? button.value : null;
    const name = button.value === "take" ? current.session.name : values.assignee.trim();
    const edit = { state, note: values.note, ...(name !== before && { assignee: name }) };
    if (values.note.trim() || (state ? state !== "closed" : name !== before)) return change(edit, version);
    note.focus();
    if (state) throw new Error("Not closed: write the reason in the note.");
    return false;
  };
  // Every button is always there, so that none moves under the pointer. Enter presses the first.
  const buttons = ({ state, assignee: name }) => [
    h("button.primary", "Save"), h("button", { value: "take", disabled: name === current.session.name }, "Take it"),
    Object.entries(STATES).map(([value, text]) => h("button", { value, title: HINTS[value], disabled: value === state }, text)),
  ];
  return card("Notes", [
    writingForm(view, { name: `case/${view.id}`, fields: { note, assignee }, load: stored, save },
      note, h("label.filter.assignee", "Assignee", assignee), view.live(load, buttons, { selector: "div.actions" })),
    view.live(load, trail),
  ]);
}

function trail({ trail: steps }) {
  if (!steps.length) return h("p.note", "Nobody has worked on it.");
  return h("ol.timeline.trail", { "aria-label": "Trail", tabindex: 0 }, steps.toReversed().map((step) =>
    h("li", step.state && [badge(step.state), " "], h("strong", step.author), " ", h("span.quiet", time(step.time)),
      step.what && h("p.quiet", step.what), step.note && h("p.written", step.note))));
}

export function contentsCard(view, load) {
  if (!mayWrite()) return null;
  const form = (name, label, field, action, edit) => writingForm(view,
    { name: `case/${view.id}/${name}`, fields: { [name]: field }, load, save: (values, _, version) => put(casePath(view.id), edit(values[name]), { version }) },
    h("label.field", label, field), h("div.actions", h("button", action)));
  const many = () => h("textarea", { rows: 2, required: true, spellcheck: "false" });
  const others = ({ items }) => items.filter((it) => it.id !== view.id).map((it) => h("option", { value: it.id }, short(it.summary, 90)));
  return card("Change the case", [
    h("div.pair",
      form("addresses", "Addresses, one on each line", many(), "Add addresses", (text) => ({ add_addresses: lines(text) })),
      form("alerts", "Ids of alerts, which leave their cases", many(), "Add alerts", (text) => ({ add_alerts: lines(text) })),
      form("merge", "Id of a case to become part of this one", h("input", { required: true, list: "cases", autocomplete: "off" }),
        "Merge", (id) => ({ merge: id.trim() }))),
    withId("cases", view.live(() => get("cases", { state: "pending", members: false, limit: CHOICES }), others, { seconds: 30, selector: "datalist" })),
    undoing(view, load), splitting(view),
  ]);
}

const withId = (id, element) => Object.assign(element, { id });

/** What people have added or merged, each with a button that takes it out again. */
function undoing(view, load) {
  const status = statusLine();
  const onsubmit = saving(view, status, async ({ name, value }) =>
    put(casePath(view.id), { [name]: name === "separate" ? value : [value] }, { version: (await load()).version }));
  const row = (what, name, value, action) => h("li", what, " ", h("button", { name, value, "aria-label": `${action} ${value}` }, action));
  return h("form.undoing", { onsubmit }, view.live(load, ({ added, absorbed }) => [
    added.map((name) => row(address(name, 24), "remove_addresses", name, "Remove")),
    absorbed.map((id) => row(`Case ${id}`, "separate", id, "Separate")),
  ], { selector: "ul.names" }), status);
}

/** The chosen alerts go to the form for a new case. They are loaded once, so that none moves under its tick. */
function splitting(view) {
  const choices = h("ul.names");
  const ontoggle = async () => {
    if (choices.children.length) return;
    const { items, total } = await get("alerts", { case: view.id, evidence: false, limit: CHOICES }).catch(() => ({ items: [], total: 0 }));
    choices.replaceChildren(...items.map((alert) => h("li", h("label", h("input", { type: "checkbox", name: "alert", value: alert.id }),
      " ", badge(alert.severity), ` ${title(alert.name)}, ${moment(alert.time)}: `, h("span.quiet", short(alert.summary, 110))))),
    ...(total > items.length ? [h("li.note", `These are the latest ${CHOICES}. The next page takes the id of any other.`)] : []));
  };
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = link(["new-case"], { alert: new FormData(event.target).getAll("alert") });
  };
  return h("details.splitting", { ontoggle }, h("summary", "Split alerts off"),
    h("form.fields", { onsubmit }, choices, h("div.actions", h("button", "Move them to a new case"))));
}
