// The audit trail: every write, with its author and the value before.

import { get } from "../api.js";
import { differences } from "../changes.js";
import { dates, downloadButton, filter, pager } from "../controls.js";
import { h } from "../dom.js";
import { address, empty, heading, setTitle, time, transaction } from "../parts.js";
import { link } from "../view.js";

const linked = (page) => (id) => h("a", { href: link([page, id]) }, h("code.whole", id));
// For each kind of thing: what it is called, and how one is shown.
const KINDS = {
  case: ["Case", linked("cases")],
  triage: ["Alert", linked("alerts")],
  label: ["Label", address],
  own: ["Our address", address],
  bridge: ["Bridge", transaction],
  user: ["User", String],
  notes: ["Backup", String],
};

export function audit(view) {
  setTitle("Audit trail");
  const [author, kind, subject] = ["author", "kind", "subject"].map((name) => view.parameters.get(name));
  const filters = { author, kind, subject, ...view.period };
  const entry = (change) => {
    const [name, show] = KINDS[change.kind] ?? [change.kind, String];
    const only = view.with({ author: change.author, offset: null });
    return h("li",
      h("div", h("p", h("a", { href: only, title: "Only this author's changes" }, change.author)), h("p.quiet", time(change.time))),
      h("p", h("span.quiet", `${name} `), show(change.subject)), h("div", differences(change)));
  };
  const list = (page) => (page.total
    ? [h("ol.entries", { "aria-label": "Changes" }, page.items.map(entry)), pager(view, page)]
    : empty(Object.values(filters).some(Boolean) ? "No change matches these filters." : "No change has been recorded yet."));
  const narrowed = [author && `by ${author}`, subject && `to ${subject}`].filter(Boolean).join(" ");
  return [
    heading("Audit trail", "Every change to what people write here, newest first.",
      h("div.actions", downloadButton("Export CSV", "audit.csv", filters))),
    h("div.toolbar",
      h("div.actions", filter(view, "kind", "Kind", [["", "All"], ...Object.entries(KINDS).map(([value, [name]]) => [value, name])]),
        narrowed && [h("span.quiet", `Only changes ${narrowed}.`), h("a", { href: view.with({ author: null, subject: null, offset: null }) }, "Show all")]),
      dates(view)),
    view.live(() => get("audit", { ...filters, limit: 25, offset: view.offset }), list, { selector: "section.card" }),
  ];
}
