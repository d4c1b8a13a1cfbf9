// Entries of the audit trail, in words.

import { h } from "./dom.js";
import { time } from "./parts.js";

const isRecord = (value) => value?.constructor === Object;

function shown(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return value.map(shown).join(", ") || "none";
  return isRecord(value) ? JSON.stringify(value) : String(value ?? "") || "none";
}

/** A line for each field that a change set or removed, with its value before. */
export function differences({ before, after }) {
  const [old, now] = [before, after].map((value) => (isRecord(value) ? value : { value }));
  const lines = Object.keys({ ...old, ...now })
    .filter((name) => shown(old[name] || null) !== shown(now[name] || null))
    .map((name) => h("p.written", h("span.quiet", `${name}: `),
      old[name] != null && h("del", shown(old[name])), old[name] != null && now[name] != null && " → ",
      now[name] != null && shown(now[name])));
  if (after === null) lines.unshift(h("p", "Removed"));
  return lines.length ? lines : h("p.quiet", before === null ? "Added" : "Saved as it was");
}

/** No element, or one. */
export const changeList = (changes) => (changes.length ? [h("ol.changes", { "aria-label": "What changed" },
  changes.map((change) => h("li", h("p", h("strong", change.author), " ", h("span.quiet", time(change.time))), differences(change))))] : []);
