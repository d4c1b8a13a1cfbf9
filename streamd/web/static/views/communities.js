// The list of communities, and one community with its drawing, score, life and transfers.

import { get } from "../api.js";
import { csvButton, dates, exportButtons, filter, list, pageOf, paged } from "../controls.js";
import { h } from "../dom.js";
import { thumbnail } from "../drawing.js";
import { graphPanel } from "../graph.js";
import { marksOf } from "../marks.js";
import { address, badge, card, dotted, empty, heading, meter, money, sentence, setTitle, table, time } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { current, link } from "../view.js";
import { addresses, counted, title } from "../wording.js";
import { alertList } from "./alerts.js";

const STATUSES = ["active", "dissolved", "merged", "displaced"];
const PARTS = [
  ["cohesion", "Cohesion", "Share of the members' transfers that stay inside"],
  ["returned", "Money returned", "Share of the money that comes back to its payer"],
  ["volume", "Volume", "The amount moved, against the typical transfer"],
  ["scatter", "Scatter", "How widely the money is spread where it comes to rest, or where a fan-in gathers it"],
  ["size", "Size", "What each of a fan's many counterparties moved, against the typical transfer"],
  ["depth", "Depth", "How many times the money was passed on"],
  ["speed", "Speed", "How quickly money is passed on"],
  ["watchlist", "Watchlist", "1 for a watched member, 0.5 for a watched counterparty"],
];
const MAX_CHANGES = 5;
const MEMBER_ROWS = 10;
const MAX_THUMBNAILS = 200;

export function nameOf({ shape, members }) {
  return `${title(shape)}${["dense", "scatter-gather"].includes(shape) ? " group" : ""} of ${addresses(members.length)}`;
}

const thumbnails = new Map();

/** The communities, each with its `drawing`. One is fetched again only when its members change. */
export function withDrawings(items) {
  if (thumbnails.size > MAX_THUMBNAILS) thumbnails.clear();
  return Promise.all(items.map(async (item) => {
    const key = `${item.id} ${item.shape} ${item.members.length}`;
    if (!thumbnails.get(key)) thumbnails.set(key, await get("graph", { community: item.id }).catch(() => null));
    return { ...item, drawing: thumbnails.get(key) };
  }));
}

export function communityList(items, nothing) {
  if (!items.length) return empty(nothing);
  return h("ul.rows", items.map((item) => h("li",
    h("a.row", { href: link(["communities", item.id]) }, thumbnail(item.drawing), h("div",
      h("div.row-head", h("strong", nameOf(item)),
        item.parts.watchlist > 0 && badge("watchlist", "watched"),
        item.status !== "active" && badge(item.status),
        h("span.score", { title: "Score, from 0 to 1" }, meter(item.score), item.score.toFixed(2))),
      h("p", sentence(item.reason)))))));
}

export function communities(view) {
  setTitle("Communities");
  const wanted = Object.fromEntries(["status", "shape", "member"].map((name) => [name, view.parameters.get(name)]));
  const choices = (names) => [["", "All"], ...names.map((name) => [name, title(name)])];
  const nothing = Object.values({ ...wanted, ...view.period }).some(Boolean) ? "No community matches these filters." : "No community has been found.";
  const load = async (offset) => {
    const page = await get("communities", { ...wanted, ...view.period, evidence: false, limit: 20, offset });
    return { ...page, items: await withDrawings(page.items) };
  };
  return [
    heading("Communities", "Groups that circulate money or pass it on together, best score first.",
      csvButton("communities", { ...wanted, ...view.period })),
    h("div.toolbar",
      h("div.actions", filter(view, "status", "Status", choices(STATUSES)), filter(view, "shape", "Shape", choices(current.status.shapes))),
      dates(view)),
    list(view, load, (page) => communityList(page.items, nothing)),
  ];
}

export function community(view) {
  const selection = { community: view.id, ...view.period };
  const load = view.shared(() => get(`communities/${encodeURIComponent(view.id)}`));
  return [
    view.live(load, (found) => header(found, selection), { essential: true }),
    h("div.split",
      card("Flows", graphPanel(view, selection)),
      view.live(load, (found) => [score(found), card("Lifecycle", lifecycle(found))], { selector: "div.stack" })),
    h("div.halves",
      card("Members", paged(view, async (offset) => pageOf(rolesOf(await load()), offset, MEMBER_ROWS), members)),
      card("Alerts", view.live(() => get("alerts", { community: view.id, evidence: false, limit: 5 }),
        (page) => alertList(page.items, "No rule has fired for this community."), { seconds: 5 }))),
    allTransfers(view, selection, { aside: dates(view) }),
  ];
}

function header(found, selection) {
  setTitle(nameOf(found));
  // One that an earlier release stored has no principal.
  const moved = found.principal > 0 ? [money(found.principal, found.members[0]), ", counted once,"] : [money(found.volume, found.members[0]), " over all hops,"];
  return [
    heading([nameOf(found), " ", badge(found.status)],
      dotted([moved, ` in ${counted(found.transfers, "transfer")}`], ["last seen ", time(found.last_seen)], `community ${found.id}`),
      exportButtons(selection)),
    h("p.lead", sentence(found.reason, Infinity)),
  ];
}

/** A fan, another flow and a group are scored by different parts. */
function score({ score: total, parts, sources, shape }) {
  const weights = current.status.score_weights[shape.startsWith("fan-") ? "fan" : sources.length ? "flow" : "group"];
  const own = PARTS.filter(([key]) => weights[key] > 0);
  const sum = own.reduce((all, [key]) => all + weights[key] * parts[key], 0);
  return card("Score", [h("dl.parts", own.map(([key, name, meaning]) =>
    [h("dt", { title: meaning }, name), h("dd", { title: meaning }, meter(parts[key])),
      h("dd.number", parts[key].toFixed(2), h("span.quiet", { title: "Its weight" }, ` × ${weights[key].toFixed(2)}`))])),
  sum - total > 0.005 && h("p.note", `They add up to ${sum.toFixed(2)}. A wallet, a hub, or less money than a typical transfer counts for less.`)],
  h("span.figure", total.toFixed(2), h("small", " of 1")));
}

function lifecycle({ history, evidence, transfers }) {
  const changes = history.map((change) => ({
    time: change.time,
    text: dotted(h("strong", title(change.what)), change.size > 0 && addresses(change.size),
      change.other && h("a", { href: link(["communities", change.other]) }, change.other)),
  }));
  const skipped = changes.length - MAX_CHANGES;
  if (skipped > 1) {
    changes.splice(1, skipped, { time: changes[1].time, text: `${skipped} more changes, in the JSON export` });
  }
  const moved = (text, transfer) => transfer && { time: transfer.time, text: dotted(text, money(transfer.weight, transfer.source)), minor: true };
  const steps = [
    transfers === evidence.length && moved("First transfer", evidence[0]), ...changes, moved("Latest transfer", evidence.at(-1)),
  ].filter(Boolean).sort((a, b) => a.time - b.time);
  return h("ol.timeline", steps.map((step) => h(step.minor ? "li.minor" : "li", step.text, h("p.quiet", time(step.time)))));
}

/** Each address with its part in a case: sources, then destinations, then the rest. */
function rolesOf({ members: names, sources, destinations }) {
  const roles = new Map([...sources.map((name) => [name, "source"]), ...destinations.map((name) => [name, "destination"])]);
  for (const name of names) if (!roles.has(name)) roles.set(name, sources.length ? "in between" : "member");
  return [...roles];
}

function members(page, turner) {
  return [table(["Address", "Part"], page.items.map(([name, role]) =>
    [address(name), [role, marksOf(name).service && h("p.note", marksOf(name).service)]])), turner];
}
