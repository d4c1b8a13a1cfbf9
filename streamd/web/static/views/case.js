// One case: its story, its money and where that is, its drawing and structure, alerts and addresses.

import { get } from "../api.js";
import { dates, downloadButton, exportButtons, pageOf, paged } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, badge, card, dotted, empty, heading, limitNote, money, note, sentence, setTitle, table, time } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { link, unitOf } from "../view.js";
import { FATES, addresses, amount, count, counted, title } from "../wording.js";
import { alertList, riseOf } from "./alerts.js";
import { age, whoseBadge } from "./cases.js";
import { casePath, contentsCard, workCard } from "./casework.js";

const ALERT_ROWS = 5;
const MEMBER_ROWS = 12;
const PLACE_ROWS = 6;
const STRUCTURE_ROWS = 5;
const NAMED_MEMBERS = 2; // of a part, until it is opened
const TIMELINE_ALERTS = 50; // of each severity that pages
const TIMELINE_ROWS = 7;
const WITHIN_REACH = ["at_services", "at_likely_services", "resting"];

export function caseView(view) {
  const path = casePath(view.id);
  const load = view.shared(() => get(path));
  const loadMoney = view.shared(() => get(`${path}/money`), 10);
  const loadStructure = view.shared(() => get(`${path}/structure`), 30);
  const structure = (list, render) => paged(view, async (offset) => {
    const found = await loadStructure();
    return { ...pageOf(found[list], offset, STRUCTURE_ROWS), found };
  }, render, { seconds: 30 });
  const selection = { case: view.id, ...view.period };
  const graph = card("Drawing", graphPanel(view, selection, 10));
  const header = (found) => {
    setTitle(`Case ${found.id}`);
    graph.hidden = !found.addresses;
    return [
      heading(["Case ", badge(found.severity), " ", badge(found.state), " ", whoseBadge(found)],
        dotted(["Opened ", time(found.time)], age(found), addresses(found.addresses), found.id),
        h("div.actions", exportButtons(selection), downloadButton("Bundle", `${path}/bundle`, {}, { title: "The report and its data, with checksums" }),
          downloadButton("Case report", `${path}/report`, {}, { class: "primary" }))),
      h("p.lead", sentence(found.summary)),
      found.id !== view.id && h("p.note", `Case ${view.id} has become part of this one.`),
      found.returned && limitNote(`It was closed, and is back. ${found.returned}`),
    ];
  };
  const alertsOf = (more) => get("alerts", { case: view.id, gravest_first: true, evidence: false, ...more });
  return [
    view.live(load, header, { essential: true }),
    h("div.split",
      card("Where it can still be frozen", [0, 1].map((at) => whereabouts(view, loadMoney, at))),
      h("div.stack", card("Money", view.live(loadMoney, sums, { seconds: 10 })), workCard(view, load))),
    graph,
    h("div.halves", card("Key addresses", structure("key_addresses", keyAddresses)), card("Parts", structure("parts", caseParts))),
    h("div.halves",
      card("Alerts", paged(view, (offset) => alertsOf({ limit: ALERT_ROWS, offset }), (page, turner) =>
        [alertList(page.items, "It has no alert."), turner], { seconds: 5 }),
      h("a", { href: link(["alerts"], { case: view.id, triage: "all" }) }, "Filter or export")),
      card("Timeline", paged(view, async (offset) => pageOf(await events(view, alertsOf), offset, TIMELINE_ROWS), timeline, { seconds: 10 }))),
    card("Addresses", paged(view, async (offset) => pageOf(membersOf(await load()), offset, MEMBER_ROWS), (page, turner) => [
      page.total ? h("ul.names.columns", page.items.map((name) => h("li", address(name, 24)))) : empty("It has no address."), turner])),
    contentsCard(view, load),
    allTransfers(view, selection, { aside: dates(view) }),
  ].filter(Boolean);
}

const membersOf = ({ added, watched, members }) => [...new Set([...added, ...watched, ...members])];

function sums({ sums: assets, remarks }) {
  if (!assets.length) return h("p.quiet", "No amount is known.");
  return [assets.map((sum) => h("p.figure", { title: sum.amount }, amount(sum.amount), h("small", ` ${sum.unit}`))),
    note(["Counted once, however many hops it made.", ...remarks].join(" "))];
}

const bits = (value) => (value >= 0.1 ? value.toFixed(1) : "under 0.1");

function keyAddresses({ items, found }, turner) {
  return [
    found.limits.map(limitNote),
    items.length ? table(["Address", ">Handled", ">Bits", ">Payees"], items.map((it) =>
      [address(it.node, 14), money(it.amount, it.node), bits(it.bits), count(it.payees)])) : empty("No address splits the money."),
    turner,
    note("Those that scatter the most money most widely, by split-and-transfer entropy times the amount handled. Each bit doubles the number of places where the money ends up."),
  ];
}

function caseParts({ items, total, found }, turner) {
  const members = ({ members: names, addresses: size }) => {
    const rows = names.map((name) => h("div", address(name, 14)));
    return [rows.slice(0, NAMED_MEMBERS), size > NAMED_MEMBERS && h("details", h("summary", `${count(size - NAMED_MEMBERS)} more`),
      rows.slice(NAMED_MEMBERS), size > names.length && note(`The ${names.length} busiest are listed.`))];
  };
  return [
    items.length ? table(["The busiest first", ">Addresses", ">Paid in"], items.map((it) =>
      [members(it), count(it.addresses), money(it.amount, it.members[0])])) : empty("Its go-betweens form no group."),
    turner,
    note(["Addresses that deal mostly with each other, by absorption clustering. The sources and services are in none.",
      found.total_parts > total && ` The ${total} that were paid most are listed, of ${count(found.total_parts)}.`]),
  ];
}

/** One way of looking at the money: its parts, and then the addresses, the largest first. */
function whereabouts(view, loadMoney, at) {
  const load = async (offset) => {
    const location = (await loadMoney()).locations[at];
    const places = (location?.parts ?? []).filter((part) => WITHIN_REACH.includes(part.fate))
      .flatMap((part) => part.largest.map((held) => ({ ...held, fate: part.fate, unit: unitOf(held.node) })))
      .sort((a, b) => a.unit.localeCompare(b.unit) || b.amount - a.amount);
    return { ...pageOf(places, offset, PLACE_ROWS), location };
  };
  const render = ({ location, items, total }, turner) => {
    if (!location) return at === 0 && empty("No money is known in this case, so none was followed.");
    const { about, limits, parts, deposits } = location;
    const unlisted = parts.filter((part) => WITHIN_REACH.includes(part.fate)).reduce((sum, part) => sum + part.addresses, 0) - total;
    return [
      h("p.quiet", about), limits.map(limitNote),
      h("dl.fates", parts.map((part) => h("div", h("dt", FATES[part.fate]),
        h("dd", h("strong", money(part.amount, part.node ?? "")), part.addresses > 0 && h("span.quiet", ` at ${addresses(part.addresses)}`))))),
      deposits.length > 0 && table(["Likely deposit address", "Exchange", ">Amount"], deposits.map((it) =>
        [address(it.node, 14), h("span", { title: it.to.reason }, it.to.exchange), money(it.amount, it.node)])),
      items.length > 0 && table(["Held by", ">Amount"], items.map((held) =>
        [[address(held.node), held.fate === "at_services" && [" ", badge("service")]], money(held.amount, held.node)])),
      turner, note(["An address without a label may be a service that no list names.",
        unlisted > 0 && ` The bundle also lists the ${counted(unlisted, "smaller one")}.`]),
    ];
  };
  return paged(view, load, render, { seconds: 10, selector: "div.location" });
}

/** Its first and last transfer, and the life of each alert that paged. Oldest first. */
async function events(view, alertsOf) {
  const transfer = (offset) => get("transfers", { case: view.id, limit: 1, offset });
  const [first, ...pages] = await Promise.all([transfer(0),
    ...["critical", "warning"].map((severity) => alertsOf({ severity, limit: TIMELINE_ALERTS }))]);
  const last = first.total > 1 && await transfer(first.total - 1);
  const moved = (what, page) => (page?.items ?? []).map((row) => ({ time: row.time, what, row }));
  const lives = pages.flatMap((page) => page.items).flatMap((alert) =>
    [[alert.time, "fired"], [alert.raised_time, riseOf(alert)], [alert.resolved_time, "resolved"]]
      .filter(([at]) => at != null).map(([at, what]) => ({ time: at, what, id: alert.id, name: alert.name, summary: what === "fired" && alert.summary })));
  const earlier = pages.reduce((sum, page) => sum + page.total - page.items.length, 0);
  return [
    ...moved("First transfer", first),
    ...(earlier ? [{ time: Math.min(...lives.map((it) => it.time)), what: `${counted(earlier, "earlier alert")}, listed under Alerts` }] : []),
    ...lives, ...moved("Latest transfer", last),
  ].sort((a, b) => a.time - b.time);
}

function timeline({ items }, turner) {
  const words = ({ what, row, id, name }) => {
    if (row) return [what, ": ", money(row.weight, row.source), " to ", address(row.target, 14)];
    return id ? [h("a", { href: link(["alerts", id]) }, title(name)), ` ${what}`] : what;
  };
  if (!items.length) return empty("It has no transfer, and no alert that paged.");
  return [h("ol.timeline", items.map((step) => h(step.id && step.what !== "resolved" ? "li" : "li.minor", words(step),
    h("p.quiet.excerpt", time(step.time), step.summary && [" · ", sentence(step.summary)])))), turner];
}
