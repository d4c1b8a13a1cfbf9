// The list of alerts, and one alert with its evidence.

import { get } from "../api.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import {
  address, badge, card, dotted, empty, exportButtons, filter, heading, money, pager, sentence, setTitle,
  time, transferTable,
} from "../parts.js";
import { current, link } from "../view.js";
import { amount, percent, title } from "../wording.js";

export const SEVERITIES = ["critical", "warning", "info"];
const FILTERS = ["status", "severity", "name", "community", "node"];
const MAX_MEMBERS = 12;

export function alertList(alerts, nothing) {
  if (!alerts.length) return empty(nothing);
  return h("ul.rows", alerts.map((alert) => h("li",
    h("a.row", { href: link(["alerts", alert.id]) }, h("div",
      h("div.row-head", badge(alert.severity), h("strong", title(alert.name)),
        alert.status === "resolved" && badge("resolved"), time(alert.time)),
      h("p", sentence(alert.summary)))))));
}

export function alerts(view) {
  setTitle("Alerts");
  const wanted = Object.fromEntries(FILTERS.map((name) => [name, view.parameters.get(name)]));
  const choices = (names) => [["", "All"], ...names.map((name) => [name, title(name)])];
  const filtered = Object.values(wanted).some(Boolean);
  const about = wanted.node ?? wanted.community;
  return [
    heading("Alerts", about ? ["About ", h("code.whole", about)] : "Newest first. Each opens onto its evidence.",
      h("div.actions",
        filter(view, "status", "Status", [["", "All"], ["firing", "Open"], ["resolved", "Resolved"]]),
        filter(view, "severity", "Severity", choices(SEVERITIES)),
        filter(view, "name", "Rule", choices(current.status.rules)))),
    view.live(
      () => get("alerts", { ...wanted, evidence: false, limit: 25, offset: view.offset }),
      (page) => [
        alertList(page.items, filtered ? "No alert matches these filters." : "No rule has fired."),
        pager(view, page),
      ],
      { selector: "section.card.list" }),
  ];
}

export function alert(view) {
  const load = view.shared(() => get(`alerts/${encodeURIComponent(view.id)}`));
  const graph = card("Evidence", graphPanel(view, { alert: view.id }));
  const header = (found) => {
    setTitle(title(found.name));
    graph.hidden = !found.evidence.length;
    const resolved = found.resolved_time != null && ["resolved ", time(found.resolved_time)];
    return [
      heading([title(found.name), " ", badge(found.severity), " ", badge(resolved ? "resolved" : "open")],
        dotted(["Fired ", time(found.time)], resolved, `alert ${found.id}`),
        h("div.actions",
          found.community && h("a.button.primary", { href: link(["communities", found.community]) }, "Open community"),
          found.node && h("a.button", { href: link(["trace", found.node]) }, "Follow the money"),
          exportButtons({ alert: found.id }))),
      h("p.lead", sentence(found.summary, Infinity)),
    ];
  };
  return [
    view.live(load, header, { essential: true }),
    h("div.split", graph, view.live(load, details, { selector: "div.stack" })),
    view.live(load, (found) => found.evidence.length > 0 && card("Transfers", transferTable(found.evidence))),
  ];
}

function figure(name, value) {
  if (name === "amount" || name === "volume") return money(value);
  return name === "share" ? percent(value) : amount(value);
}

function details({ node, members, figures, evidence }) {
  const ends = evidence.flatMap((row) => [row.source, row.target]);
  const names = [...new Set([node, ...members, ...ends].filter(Boolean))];
  const rows = Object.entries(figures).map(([name, value]) => [h("dt", title(name)), h("dd.number", figure(name, value))]);
  return [
    rows.length > 0 && card("Figures", h("dl.facts", rows)),
    names.length > 0 && card("Addresses", h("ul.names",
      names.slice(0, MAX_MEMBERS).map((name) => h("li", address(name, 30))),
      names.length > MAX_MEMBERS && h("li.quiet", `and ${names.length - MAX_MEMBERS} more, in the export`))),
  ];
}
