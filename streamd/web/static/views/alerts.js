// The list of alerts, and one alert with its evidence.

import { get } from "../api.js";
import { dates, downloadButton, exportButtons, filter, pageOf, paged, pager } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, badge, card, dotted, empty, heading, money, sentence, setTitle, time } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { current, link } from "../view.js";
import { amount, percent, title } from "../wording.js";
import { communityList, withDrawings } from "./communities.js";
import { triageCard } from "./triage.js";

export const SEVERITIES = ["critical", "warning", "info"];
const FILTERS = ["status", "severity", "name", "community", "node"];
const TRIAGE = [["", "Needs a person"], ...["new", "reviewing", "escalated", "dismissed", "all"].map((name) => [name, title(name)])];
const MONEY = ["amount", "volume", "principal", "fees", "at_services"];
const FIGURES = { volume: "Sum over all hops", unfunded: "Addresses paid with other money" };
const MEMBER_ROWS = 12;
const COMMUNITY_ROWS = 4;

export function alertList(alerts, nothing) {
  if (!alerts.length) return empty(nothing);
  return h("ul.rows", alerts.map((alert) => h("li",
    h("a.row", { href: link(["alerts", alert.id]) }, h("div",
      h("div.row-head", badge(alert.severity), h("strong", title(alert.name)),
        alert.status === "resolved" && badge("resolved"),
        alert.triage.state !== "new" && badge(alert.triage.state), time(alert.time)),
      h("p", sentence(alert.summary)),
      alert.triage.note && h("p.excerpt", `Note: ${alert.triage.note}`))))));
}

export function alerts(view) {
  setTitle("Alerts");
  const wanted = Object.fromEntries(FILTERS.map((name) => [name, view.parameters.get(name)]));
  const choices = (names) => [["", "All"], ...names.map((name) => [name, title(name)])];
  const chosen = view.parameters.get("triage");
  const triage = chosen === "all" ? null : chosen ?? "pending";
  const filtered = Object.values({ ...wanted, ...view.period, chosen }).some(Boolean);
  const nothing = filtered ? "No alert matches these filters." : "No alert needs a person.";
  const about = wanted.node ?? wanted.community;
  return [
    heading("Alerts", about ? ["About ", h("code.whole", about)] : "Newest first. Each opens onto its evidence.",
      downloadButton("Export notes", "notes.csv")),
    h("div.toolbar",
      h("div.actions",
        filter(view, "triage", "Triage", TRIAGE),
        filter(view, "status", "Status", [["", "All"], ["firing", "Open"], ["resolved", "Resolved"]]),
        filter(view, "severity", "Severity", choices(SEVERITIES)),
        filter(view, "name", "Rule", choices(current.status.rules))),
      dates(view)),
    view.live(
      () => get("alerts", { ...wanted, ...view.period, triage, evidence: false, limit: 25, offset: view.offset }),
      (page) => [alertList(page.items, nothing), pager(view, page)],
      { selector: "section.card.list" }),
  ];
}

export function alert(view) {
  const load = view.shared(() => get(`alerts/${encodeURIComponent(view.id)}`));
  const selection = { alert: view.id, ...view.period };
  const graph = card("Evidence", graphPanel(view, selection));
  const transfers = allTransfers(view, selection, { aside: dates(view) });
  const header = (found) => {
    setTitle(title(found.name));
    graph.hidden = transfers.hidden = !found.evidence.length;
    const resolved = found.resolved_time != null && ["resolved ", time(found.resolved_time)];
    return [
      heading([title(found.name), " ", badge(found.severity), " ", badge(resolved ? "resolved" : "open")],
        dotted(["Fired ", time(found.time)], resolved, `alert ${found.id}`),
        h("div.actions",
          found.community && h("a.button", { href: link(["communities", found.community]) }, "Open community"),
          found.node && h("a.button", { href: link(["trace", found.node]) }, "Follow the money"),
          exportButtons(selection),
          downloadButton("Case report", `alerts/${encodeURIComponent(found.id)}/report`, {}, { class: "primary" }))),
      h("p.lead", sentence(found.summary, Infinity)),
      found.resolution && h("p.quiet", withAlertLinks(found.resolution)),
    ];
  };
  return [
    view.live(load, header, { essential: true }),
    h("div.split", graph, h("div.stack", triageCard(view, load), view.live(load, figures))),
    paged(view, async (offset) => pageOf(addressesOf(await load()), offset, MEMBER_ROWS), (page, turner) => page.total > 1
      && card("Addresses", [h("ul.names.columns", page.items.map((name) => h("li", address(name, 24)))), turner])),
    paged(view, async (offset) => connected(await load(), offset), (page, turner) => page.total > 0
      && card("Connected findings", [communityList(page.found, "They have aged out."), turner]), { seconds: 30 }),
    transfers,
  ];
}

const withAlertLinks = (text) => text.split(/(?<=alert )([0-9a-f]{16})/)
  .map((part, at) => (at % 2 ? h("a", { href: link(["alerts", part]) }, part) : part));

/** A page of the communities that share an alert, the latest to join it first. */
async function connected({ communities: ids }, offset) {
  const page = pageOf(ids.length > 1 ? ids.toReversed() : [], offset, COMMUNITY_ROWS);
  const found = await Promise.all(page.items.map((id) => get(`communities/${id}`).catch(() => null)));
  return { ...page, found: await withDrawings(found.filter(Boolean)) };
}

const addressesOf = ({ node, members }) => [...new Set([node, ...members].filter(Boolean))];

function figures(found) {
  const node = found.evidence[0]?.source;
  const figure = (name, value) => {
    if (MONEY.includes(name)) return money(value, node);
    return name === "share" ? percent(value) : amount(value);
  };
  const rows = Object.entries(found.figures).map(([name, value]) =>
    [h("dt", FIGURES[name] ?? title(name)), h("dd.number", figure(name, value))]);
  return rows.length > 0 && card("Figures", h("dl.facts", rows));
}
