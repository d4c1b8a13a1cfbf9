// An alert's triage: its state, a note to add, and the trail of changes.

import { put } from "../api.js";
import { saving } from "../controls.js";
import { h } from "../dom.js";
import { badge, card, time } from "../parts.js";

const STATES = { new: "New", reviewing: "Review", escalated: "Escalate", dismissed: "Dismiss" };

export function triageCard(view, load) {
  const text = h("textarea", { rows: 3, maxlength: 10000, "aria-label": "Note", placeholder: "What you found, or why" });
  const status = h("p.status", { role: "status" });
  const onsubmit = saving(view, status, async (button) => {
    await put(`alerts/${encodeURIComponent(view.id)}/triage`, { state: button.value || null, note: text.value });
    text.value = "";
  });
  const buttons = (state) => [
    Object.entries(STATES).filter(([value]) => value !== "new" || state === "dismissed").map(([value, name]) =>
      h("button", { value, disabled: value === state }, value === "new" ? "Reopen" : name)),
    h("button", { onclick: (event) => text.value.trim() || (event.preventDefault(), text.focus()) }, "Add note"),
  ];
  const triage = async () => (await load()).triage;
  return card("Triage", [
    h("form.fields", { onsubmit }, text, view.live(triage, ({ state }) => buttons(state), { selector: "div.actions" }), status),
    view.live(triage, trail),
  ], view.live(triage, ({ state }) => badge(state), { selector: "span.state" }));
}

function trail({ trail: changes }) {
  return changes.length > 0 && h("ol.timeline.trail", { "aria-label": "Trail" }, changes.toReversed().map((change) =>
    h(change.automatic ? "li.minor" : "li", badge(change.state), " ", h("span.quiet", time(change.time)),
      change.note && h("p.written", change.note))));
}
