// Labels: the form on an address's page, and the list of all.

import { get, put } from "../api.js";
import { csvButton, downloadButton, filter, list } from "../controls.js";
import { h } from "../dom.js";
import { writingForm } from "../forms.js";
import { address, badge, card, empty, heading, setTitle, table, time } from "../parts.js";

const CATEGORIES = ["exchange", "mixing_service", "ransomware", "scam", "theft", "sanctions", "victim"];

/** `load` gives the address's record. */
export function labelCard(view, load) {
  const label = h("input", { maxlength: 200, autocomplete: "off" });
  const category = h("input", { maxlength: 100, list: "categories", autocomplete: "off" });
  const watch = h("input", { type: "checkbox" });
  let address = view.id;
  const stored = async () => {
    const found = await load();
    const { version, label, category, watch } = found.own_label ?? { version: 0, label: "", category: "", watch: false };
    address = found.address;
    return { version, values: { label, category, watch } };
  };
  const save = (values, _, version) => put("labels", values, { address, version });
  const form = writingForm(view, { name: `label/${view.id}`, fields: { label, category, watch }, load: stored, save },
    h("div.pair", h("label.field", "Label", label), h("label.field", "Category", category)),
    h("datalist", { id: "categories" }, CATEGORIES.map((value) => h("option", { value }))),
    h("div.actions", h("label", watch, " Watch its money"), h("button.primary", "Save")));
  const hint = (found) => (found.watched && !found.own_label?.watch
    ? "A watchlist watches it, whatever is set here."
    : "Watching starts with what it has already paid.");
  return form && card("Label and watch", [form, view.live(load, hint, { selector: "div.note" })]);
}

export function labels(view) {
  setTitle("Labels");
  const filters = { category: view.parameters.get("category"), watch: view.parameters.get("watch") };
  const rows = (page) => (page.total ? [
    table(["Address", "Category", "Watched", "Changed"], page.items.map((item) => [
      address(item.address), item.category && h("a", { href: view.with({ category: item.category, offset: null }) }, item.category),
      item.watch && badge("watched"), time(item.time),
    ])),
  ] : empty(filters.category || filters.watch ? "No label matches these filters." : "No address has been labelled here. Open one, and give it a label or watch it."));
  return [
    heading("Labels", "What was written here about addresses. Watchlists stay in their files.",
      h("div.actions", filter(view, "watch", "Watched", [["", "All"], ["true", "Yes"], ["false", "No"]]),
        csvButton("labels", filters), downloadButton("Export as TagPack", "tagpack.yaml", {}, { title: "All labels, whatever the filters" }))),
    list(view, (offset) => get("labels", { ...filters, limit: 25, offset }), rows, "section.card.labels"),
  ];
}
