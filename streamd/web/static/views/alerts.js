// The list of alerts, and one alert with its evidence.

import { get } from "../api.js";
import { csvButton, dates, downloadButton, exportButtons, filter, list, pageOf, paged } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, badge, card, dotted, empty, heading, money, note, sentence, setTitle, table, time } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { SEVERITIES, current, link } from "../view.js";
import { FATES, amount, count, moment, percent, title } from "../wording.js";
import { openButton } from "./cases.js";
import { communityList, withDrawings } from "./communities.js";
import { triageCard } from "./triage.js";

const FILTERS = ["status", "severity", "name", "community", "node", "case"];
const TRIAGE = [["", "Needs a person"], ...["new", "reviewing", "escalated", "dismissed", "all"].map((name) => [name, title(name)])];
const MONEY = ["amount", "volume", "principal", "fees", "at_services", "exposed"];
const FIGURES = { exposed: "Risky part", volume: "Sum over all hops", unfunded: "Addresses paid with other money" };
const MEMBER_ROWS = 12;
const COMMUNITY_ROWS = 4;
const CASE_ROWS = 5;

/** What happened at `raised_time`. */
export const riseOf = ({ raised_from: former }) => (former ? `raised from ${former}` : "fired again");

export function alertList(alerts, nothing) {
  if (!alerts.length) return empty(nothing);
  return h("ul.rows", alerts.map((alert) => h("li",
    h("a.row", { href: link(["alerts", alert.id]) }, h("div",
      h("div.row-head", badge(alert.severity), h("strong", title(alert.name)),
        alert.status === "resolved" && badge("resolved"),
        alert.triage.state !== "new" && badge(alert.triage.state),
        alert.raised_time == null ? time(alert.time) : h("time", `${riseOf(alert)} ${moment(alert.raised_time)}`)),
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
  const filters = { ...wanted, ...view.period, triage };
  return [
    heading("Alerts", "The latest to fire or rise first. Each opens onto its evidence.",
      h("div.actions", csvButton("alerts", filters), downloadButton("Export notes", "notes.csv", {}, { title: "Of all alerts, whatever the filters" }))),
    h("div.toolbar",
      h("div.actions",
        filter(view, "triage", "Triage", TRIAGE),
        filter(view, "status", "Status", [["", "All"], ["firing", "Open"], ["resolved", "Resolved"]]),
        filter(view, "severity", "Severity", choices(SEVERITIES)),
        filter(view, "name", "Rule", choices(current.status.rules))),
      dates(view)),
    list(view, (offset) => get("alerts", { ...filters, evidence: false, limit: 25, offset }), (page) => alertList(page.items, nothing)),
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
    const raised = found.raised_time != null && [`${riseOf(found)} `, time(found.raised_time)];
    return [
      heading([title(found.name), " ", badge(found.severity), " ", badge(resolved ? "resolved" : "open")],
        dotted(["Fired ", time(found.time)], raised, resolved, `alert ${found.id}`),
        h("div.actions",
          found.case ? h("a.button", { href: link(["cases", found.case]) }, "Open its case") : openButton("Open a case", { alert: found.id }),
          found.community && h("a.button", { href: link(["communities", found.community]) }, "Open community"),
          found.transaction && h("a.button", { href: link(["screen", found.transaction], { of: "transaction" }) }, "Screen the payment"),
          // A trace has one source. The case's page follows the money of them all.
          found.node && h("a.button", { href: link(found.figures.sources > 1 ? ["cases", found.case] : ["trace", found.node]) }, "Follow the money"),
          exportButtons(selection),
          downloadButton("Case report", `alerts/${encodeURIComponent(found.id)}/report`, {}, { class: "primary" }))),
      h("p.lead", sentence(found.summary, Infinity)),
      found.resolution && h("p.quiet", found.resolution, " ",
        found.merged_into && h("a", { href: link(["alerts", found.merged_into]) }, "Open that alert")),
    ];
  };
  return [
    view.live(load, header, { essential: true }),
    view.live(load, breakdown),
    h("div.split", graph, h("div.stack", triageCard(view, load), view.live(load, figures))),
    view.live(async () => caseOf(await load()), otherAlerts, { seconds: 5 }),
    paged(view, async (offset) => pageOf(addressesOf(await load()), offset, MEMBER_ROWS), (page, turner) => page.total > 1
      && card("Addresses", [h("ul.names.columns", page.items.map((name) => h("li", address(name, 24)))), turner])),
    paged(view, async (offset) => connected(await load(), offset), (page, turner) => page.total > 0
      && card("Connected findings", [communityList(page.found, "They have aged out."), turner]), { seconds: 30 }),
    transfers,
  ];
}

function breakdown({ breakdown: parts, remarks, node: subject, members }) {
  const node = subject ?? members[0];
  if (!parts.length) return remarks.map(note);
  const rows = parts.map((part) => [
    FATES[part.fate], money(part.amount, part.node ?? node), part.addresses ? count(part.addresses) : "",
    part.largest.map((held) => h("div", address(held.node), " ", money(held.amount, held.node))),
  ]);
  return card("Where the money is", [table(["Part", ">Amount", ">Addresses", "The largest"], rows), remarks.map(note)]);
}

/** The latest other alerts of an alert's case, and how many alerts the case has in all. */
async function caseOf({ id, case: caseId }) {
  if (!caseId) return { others: [] };
  const { items, total } = await get("alerts", { case: caseId, evidence: false, limit: CASE_ROWS + 1 });
  return { caseId, total, others: items.filter((other) => other.id !== id).slice(0, CASE_ROWS) };
}

function otherAlerts({ caseId, total, others }) {
  return others.length > 0 && card("Other alerts of its case", alertList(others),
    h("a", { href: link(["alerts"], { case: caseId, triage: "all" }) }, `All ${count(total)} alerts of the case`));
}

/** A page of the communities that share an alert, the latest to join it first. */
async function connected({ communities: ids }, offset) {
  const page = pageOf(ids.length > 1 ? ids.toReversed() : [], offset, COMMUNITY_ROWS);
  const found = await Promise.all(page.items.map((id) => get(`communities/${id}`).catch(() => null)));
  return { ...page, found: await withDrawings(found.filter(Boolean)) };
}

const addressesOf = ({ node, members }) => [...new Set([node, ...members].filter(Boolean))];

function figures(found) {
  const node = found.node ?? found.evidence[0]?.source;
  const figure = (name, value) => {
    if (MONEY.includes(name)) return money(value, node);
    return name === "share" ? percent(value) : amount(value);
  };
  const rows = Object.entries(found.figures).map(([name, value]) =>
    [h("dt", FIGURES[name] ?? title(name)), h("dd.number", figure(name, value))]);
  return rows.length > 0 && card("Figures", h("dl.facts", rows));
}
