// An alert's triage: its state, a note to add, and the trail of changes.

import { put } from "../api.js";
import { h } from "../dom.js";
import { writingForm } from "../forms.js";
import { badge, card, time } from "../parts.js";

const STATES = { reviewing: "Review", escalated: "Escalate", dismissed: "Dismiss", new: "Reopen" };

export function triageCard(view, load) {
  const note = h("textarea", { rows: 3, maxlength: 10000, "aria-label": "Note", placeholder: "What you found, or why" });
  const triage = async () => (await load()).triage;
  const save = (values, button, version) => {
    if (button.value || values.note.trim()) {
      return put(`alerts/${encodeURIComponent(view.id)}/triage`, { state: button.value || null, ...values }, { version });
    }
    note.focus();
    return false;
  };
  // Every button is always there, so that none moves under the pointer.
  const buttons = ({ state }) => [
    Object.entries(STATES).map(([value, name]) => h("button", { value, disabled: value === state }, name)),
    h("button", "Add note"),
  ];
  return card("Triage", [
    writingForm(view, { name: `triage/${view.id}`, fields: { note }, load: triage, save },
      note, view.live(triage, buttons, { selector: "div.actions" })),
    view.live(triage, trail),
  ], view.live(triage, ({ state }) => badge(state), { selector: "span.state" }));
}

function trail({ trail: changes }) {
  return changes.length > 0 && h("ol.timeline.trail", { "aria-label": "Trail" }, changes.toReversed().map((change) =>
    h(change.automatic ? "li.minor" : "li", badge(change.state), " ", change.author && [h("strong", change.author), " "],
      h("span.quiet", time(change.time)),
      change.note && h("p.written", change.note))));
}
