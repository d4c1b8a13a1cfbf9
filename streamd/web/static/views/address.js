// One address: its tags, flows, centrality, groups, counterparties and transfers.

import { get } from "../api.js";
import { line } from "../charts.js";
import { dates, exportButtons, pageOf, paged } from "../controls.js";
import { fill, h } from "../dom.js";
import { flow } from "../flow.js";
import { loadMarks } from "../marks.js";
import {
  address, badge, card, copyButton, covers, dotted, empty, exactMoney, explorerLink, heading, markBadges, money, note,
  setTitle, table, tile, time,
} from "../parts.js";
import { allTransfers, transferTable } from "../transfers.js";
import { current, link, unitOf } from "../view.js";
import { MEASURES, addresses, amount, count, counted, exact, moment, short, span, title } from "../wording.js";
import { alertList } from "./alerts.js";
import { communityList, nameOf, withDrawings } from "./communities.js";
import { labelCard } from "./labels.js";
import { reachForm } from "./paths.js";
import { walletCard } from "./wallet.js";

const FLOW_STOPS = 6;
const ALERT_ROWS = 3;
const MAX_ASSETS = 50;
const SWEEP_ROWS = 5;
const TRANSFER_ROWS = 10;

export function addressView(view) {
  const node = view.id;
  setTitle(short(node));
  // One that has not been seen yet can still be labelled and watched.
  const unseen = (error) => {
    if (error.status !== 404) throw error;
    return { node, address: node, tags: [], exposures: [], assets: [], communities: [], centrality: [], clusters: [] };
  };
  const load = view.shared(() => get("nodes", { name: node, ...view.period }).catch(unseen), 5);
  const half = (direction, name) => h("div",
    h("div.card-head", h("h2", name), h("a", { href: link(["trace", node], { direction, ...view.period }) }, `Trace ${direction}`)),
    view.live(async () => (await load()).activity && get("trace", { node, direction, limit: FLOW_STOPS, ...view.period }),
      (trace) => (trace ? [flow(trace), trace.stops.length > 0 && note([trace.rule_text, trace.truncated && " The trace stopped at its work limit."]), trace.coverage.incomplete.length > 0 && covers(trace.coverage)] : empty("Nothing.")),
      { seconds: 30 }));
  const flows = h("section.card.halves.flows", { "aria-label": "Flow of money" },
    half("backward", "Where its money came from"), half("forward", "Where its money went"));
  const alerts = async () => {
    const named = new Set([node, ...(await load()).assets.filter((each) => each.alerts).map((each) => each.node)]);
    const pages = await Promise.all([...named].map((name) => get("alerts", { node: name, evidence: false, limit: ALERT_ROWS })));
    const byId = new Map(pages.flatMap((page) => page.items).map((alert) => [alert.id, alert]));
    return [...byId.values()].sort((a, b) => (b.raised_time ?? b.time) - (a.raised_time ?? a.time)).slice(0, ALERT_ROWS);
  };
  const everything = (text) => h("a", { href: link(["transfers", node], view.period) }, text);
  const latest = async (offset) => {
    const { activity } = await load();
    return { ...pageOf(activity?.latest.toReversed() ?? [], offset, TRANSFER_ROWS), all: activity?.transfers };
  };
  return [
    view.live(load, (found) => header(found, view.period), { essential: true }),
    h("div.toolbar", reachForm(view), dates(view)),
    view.live(load, (found) => {
      flows.hidden = isElsewhere(found);
      return !flows.hidden && tiles(found, view.period);
    }, { selector: "div.tiles" }),
    view.live(load, (found) => assetCard(found, view.period)),
    view.live(load, sweeps),
    flows,
    h("div.halves",
      h("div.stack",
        labelCard(view, load),
        card("Communities", view.live(async () => withDrawings((await load()).communities.slice(0, 5)),
          (items) => communityList(items, "It is in no confirmed community."))),
        card("Alerts", view.live(alerts, (items) => alertList(items, "No alert names it."), { seconds: 5 }),
          view.live(load, (found) => !isElsewhere(found) && h("a", { href: link(["alerts"], { node, triage: "all" }) }, "All its alerts")))),
      h("div.stack", view.live(load, walletCard), card("Centrality", view.live(load, centralities)), circles(node))),
    view.live(load, ({ activity }) => activity && [side("Paid by", activity.received, node, everything), side("Paid to", activity.sent, node, everything)],
      { selector: "div.halves" }),
    paged(view, latest, (page, turner) => page.total > 0 && card("Latest transfers", [
      transferTable(page.items), turner,
      page.all > page.total && note(`The latest ${count(page.total)} of ${count(page.all)}.`),
    ], everything("All its transfers"))),
    spamCard(view, load),
  ];
}

/** `#/transfers/NAME`: all of an address's transfers, a page at a time. */
export function transfersView(view) {
  setTitle(`Transfers of ${short(view.id)}`);
  const selection = { node: view.id, ...view.period };
  return [heading("Transfers", address(view.id, 30), exportButtons(selection)), h("div.toolbar", dates(view)),
    allTransfers(view, selection, { name: "Oldest first", seconds: 30 })];
}

/** Whether all of its transfers are in other assets than this page's. */
const isElsewhere = ({ node, assets }) => assets.length > 0 && assets.every((each) => each.node !== node);

function assetCard({ node, assets }, period) {
  if (assets.every((each) => each.node === node)) return null;
  return card("Assets", [
    table(["Asset", ">Transfers", ">Received", ">Sent", ">Net", ">Alerts"], assets.map((each) => [
      h("a", { href: link(["nodes", each.node], period) }, unitOf(each.node) || "The main asset"), count(each.transfers),
      ...[each.received, each.sent, each.balance].map((value) => h("span.number", { title: exact(value) }, amount(value))),
      each.alerts ? h("a", { href: link(["alerts"], { node: each.node, triage: "all" }) }, count(each.alerts)) : "0",
    ])),
    assets.length >= MAX_ASSETS && note(`At most ${MAX_ASSETS} are listed, unknown tokens last. Search for the address and @ to find others.`),
  ]);
}

/** Folded away, and left as it is while new figures come. */
function spamCard(view, load) {
  const rows = async (offset) => {
    const { spam } = await load();
    return { ...pageOf(spam?.latest.toReversed() ?? [], offset, TRANSFER_ROWS), spam };
  };
  const summary = h("summary");
  const section = h("section.card", { "aria-label": "Spam", hidden: true });
  const list = paged(view, rows, ({ spam, items, total }, turner) => {
    section.hidden = !spam;
    if (!spam) return [];
    fill(summary, `Spam: ${counted(spam.transfers, "zero or forged transfer")} in ${counted(spam.assets, "asset")}, left out of these figures`);
    return [
      note("Anyone can make these in this address's name. Never copy an address from them."),
      transferTable(items), turner, spam.transfers > total && note(`The latest ${count(total)} of ${count(spam.transfers)}.`),
    ];
  });
  fill(section, h("details", summary, list));
  return section;
}

function header(found, period) {
  const { node, tags, activity, exposures, service, assets } = found;
  const template = current.status.address_url;
  const seen = isElsewhere(found) ? `It has transfers in ${counted(assets.length, "asset")}, listed below`
    : !activity ? `No transfer ${period.since || period.until ? "between these dates" : `in the ${(found.coverage ?? current.status.kept).source}`}${found.spam ? " in this asset, spam aside" : ""}`
    : ["Active ", time(activity.first_time), activity.last_time > activity.first_time && [" to ", time(activity.last_time)]];
  return [
    heading([h("code.whole", node), copyButton(node), " ", markBadges(found)],
      dotted(seen, template && explorerLink(template, found.address, "Block explorer")),
      h("div.actions", h("a.button.primary", { href: link(["screen", node], period) }, "Screen"), activity && exportButtons({ node, ...period }))),
    found.imitates && h("p.lead", "This address is made to look like ", address(found.imitates, 64), ", and has got into the history of one of its counterparties."),
    covers(found.coverage ?? current.status.kept),
    found.customer != null && h("p.lead", badge("ours", "labelled"), found.customer ? [" Its customer is ", h("strong", found.customer), "."] : " No customer is given."),
    found.risk && found.risk !== "watched" && h("p.lead", badge("risky", "warning"), ` Its category is ${found.risk.replaceAll("_", " ")}.`),
    found.deposit_address && h("p.lead", h("strong", `Likely a deposit address of ${found.deposit_address.exchange}: `), `${found.deposit_address.reason}.`),
    service && h("p.quiet", h("strong", "Likely a service: "), service),
    activity && assets.length > 1 && h("p.quiet", `These figures are in ${found.unit || "the main asset"}; its other assets are listed below.`),
    tags.map((tag) => h("p.quiet", "Tagged ", dotted(h("strong", tag.label || "without a label"), tag.category, tag.abuse,
      tag.source && `source: ${tag.source}`))),
    exposures.map(({ origin, received, hops }) => h("p.lead", badge("exposed", "warning"), " It received ", money(received, node),
      ` that came from the watched address `, address(origin), ` in ${counted(hops, "hop")}.`)),
    activity && activity.examined < activity.transfers
      && note(`This is a hub: figures cover the latest ${count(activity.examined)} of its ${count(activity.transfers)} transfers.`),
  ];
}

function sweeps({ deposit_address: deposit }) {
  if (!deposit) return null;
  const latest = deposit.sweeps.toReversed().slice(0, SWEEP_ROWS);
  return card(`Sweeps to ${deposit.exchange}`, [
    transferTable(latest),
    note([deposit.sweep_count > latest.length && `These are the latest of ${count(deposit.sweep_count)}. `,
      "Only the exchange can confirm that the address is its own, and say whose account it is."]),
  ]);
}

function tiles({ node, activity, centrality: [first], clusters: [cluster] }, period) {
  const { received, sent, retained, fees = 0, balance = 0 } = activity ?? {};
  const isPart = period.since || period.until || activity?.examined < activity?.transfers || balance < 0;
  const whole = (value) => value !== Number(value.toPrecision(4)) && [exactMoney(value, node), " "];
  return [
    tile("Received", money(received?.amount ?? 0, node), [whole(received?.amount ?? 0), `from ${addresses(received?.counterparties ?? 0)}`]),
    tile("Sent", money((sent?.amount ?? 0) + fees, node), [whole(sent?.amount ?? 0), `to ${addresses(sent?.counterparties ?? 0)}`,
      fees > 0 && [", and ", exactMoney(Number(fees.toPrecision(12)), node), " in fees"],
      retained > 0 && ["; besides ", money(retained, node), " paid back to itself"]]),
    tile(isPart ? "Change in balance" : "Balance", money(balance, node),
      `Received less sent, in the transfers seen.${balance < 0 ? " It had money before them." : ""}`),
    tile("Centrality rank", first ? count(first.rank) : "–", [first ? `of ${count(first.ranked)}, by ${first.method}` : "not in the last recompute",
      cluster && ["; in a ", h("a", { href: link(["clusters", cluster.id]) }, `cluster of ${addresses(cluster.size)}`)]]),
  ];
}

function centralities({ centrality, clusters, ...found }) {
  if (isElsewhere(found)) return empty("It is ranked in each asset; choose one above.");
  if (!centrality.length) return empty("It was not ranked at the last recompute.");
  const past = (history) => {
    if (history.length < 2) return note("A history builds up while an address is watched or near the top.");
    const [first, last] = [history[0], history.at(-1)];
    return h("div.history", line(history.map((row) => [row.time, row.score]), `Since ${moment(first.time)}`, { area: true }),
      h("div.axis", h("span", `${amount(first.score)} (rank ${count(first.rank)})`), h("span", span(last.time - first.time)),
        h("span", `${amount(last.score)} (rank ${count(last.rank)})`)));
  };
  return [
    centrality.map((row) => h("div.measure",
      h("div.row-head", h("strong", `${title(row.method)} ${amount(row.score)}`),
        h("a", { href: link(["centrality"], { method: row.method }) }, `rank ${count(row.rank)} of ${count(row.ranked)}`)),
      h("p.quiet", MEASURES[row.method]), past(row.history))),
    clusters.slice(1).map(({ id, method, size }) =>
      note([`By ${method} it is in `, h("a", { href: link(["clusters", id], { method }) }, `a cluster of ${addresses(size)}`), "."])),
  ];
}

function side(name, { largest, counterparties }, node, everything) {
  if (!largest.length) return card(name, empty("Nobody."));
  const rest = counterparties - largest.length;
  return card(name, [
    table(["Address", ">Transfers", ">Amount"], largest.map((party) => [address(party.node), count(party.transfers), money(party.amount, node)])),
    rest > 0 && note([`${counted(rest, "smaller counterparty", "smaller counterparties")} left out: see `, everything("all its transfers"), "."]),
  ]);
}

function circles(node) {
  const result = h("div", { role: "status" }, h("p.quiet", "Walk from this address now, to find groups that are not confirmed yet."));
  const describe = (found) => h("li.measure",
    h("div.row-head", h("strong", nameOf(found)), h("span.score", `score ${found.score.toFixed(2)}`)),
    h("p.quiet", found.reason), h("p.inline.wrapped", found.members.map((name) => address(name, 14))));
  const search = async () => {
    fill(result, empty("Searching…"));
    try {
      const found = await get("circles", { node });
      const show = () => fill(result, found.length ? h("ul", found.map(describe)) : empty("No circle passes through it."));
      show();
      if (await loadMarks()) show();
    } catch (error) {
      fill(result, empty(error.message));
    }
  };
  return card("Circles around it", result, h("button", { onclick: search }, "Find circles"));
}
