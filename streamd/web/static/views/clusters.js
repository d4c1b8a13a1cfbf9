// The clusters of the window, whether clustering suits it, and one cluster's members.

import { get } from "../api.js";
import { histogram, scatter } from "../charts.js";
import { downloadButton, exportButtons, methodFilter, pager } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, card, dotted, empty, heading, meter, note, setTitle, table } from "../parts.js";
import { allTransfers } from "../transfers.js";
import { current, link } from "../view.js";
import { addresses, amount, count, counted, percent } from "../wording.js";
import { NO_RECOMPUTE, computedAt } from "./centrality.js";

export function clusters(view) {
  setTitle("Clusters");
  const method = view.parameters.get("method");
  const measure = () => (current.status.centralities.includes("markov") ? "markov" : current.status.centralities[0]);
  const header = () => heading("Clusters",
    dotted("The window, split into regions where money tends to stay", computedAt()),
    h("div.actions", methodFilter(view, current.status.clusterings),
      current.status.analysis_time != null && downloadButton("Export CSV", "clusters.csv", { method })));
  const list = (page) => {
    if (!page.items.length) return empty(page.total ? "This page is past the end." : NO_RECOMPUTE);
    return [table(["Cluster", "Addresses", "Most central members"], page.items.map((item) => [
      h("a.number", { href: link(["clusters", item.id], { method }) }, `Cluster ${item.number}`),
      h("span.score", meter(item.size / page.items[0].size), count(item.size)),
      h("span.inline", item.leaders.map((leader) => address(leader.node))),
    ])), pager(view, page)];
  };
  return [
    view.live(async () => current.status.analysis_time, header),
    view.live(() => Promise.all([get("distribution", { method: measure() }), get("clusters", { method, limit: 0 })]),
      ([found, page]) => plots(found, page, `${measure()} centrality`),
      { seconds: 30, selector: "div.halves" }),
    card("Largest first", view.live(() => get("clusters", { method, limit: 15, offset: view.offset }), list, { seconds: 10 })),
  ];
}

function plots(distribution, page, measure) {
  if (!distribution.counts.length) return null;
  const { scatter: dots, figures } = distribution;
  const centralization = figures.centralization != null && ` Centralization is ${amount(figures.centralization)}.`;
  return [
    card("How scores are spread", [
      histogram(distribution, measure),
      note(["Addresses by score, on a logarithmic scale.", centralization]),
    ]),
    card("Does clustering suit this graph?", dots.length
      ? [scatter(dots, measure), note(verdict(figures.clusterability, page))]
      : empty("This plot needs the markov centrality; add it to recompute.centralities.")),
  ];
}

/** Walks must pile up somewhere, and the clusters that came of it must hold more than an address or two. */
function verdict(share, { total, addresses: all, alone }) {
  const isSplintered = 2 * total > all;
  const answer = isSplintered ? "No: it falls apart." : share < 0.05 ? "Hardly: clusters will be coarse."
    : share >= 0.5 && 4 * alone <= all ? "Yes." : "In part.";
  return [h("strong", answer), total > 0 && ` ${addresses(all)} make ${counted(total, "cluster")}, and ${count(alone)} stand alone.`, " Each dot is an address; its height is the probability of its money's "
    + `likeliest end. Clusters grow from those above 0.3, which ${percent(share)} of all addresses reach.`];
}

export function cluster(view) {
  setTitle("Cluster");
  const method = view.parameters.get("method");
  const selection = { cluster: view.id, method };
  const load = view.shared(() => get(`clusters/${encodeURIComponent(view.id)}`, { method, limit: 12, offset: view.offset }), 10);
  return [
    view.live(load, (page) => heading(`Cluster ${page.number}`,
      dotted(addresses(page.total), `numbered by size; its lasting id is ${view.id}`, computedAt()), exportButtons(selection)),
      { essential: true }),
    h("div.split",
      card("Its largest flows", graphPanel(view, selection, 30)),
      card("Members", view.live(load, (page) => [
        table(["Address", ">Centrality"], page.items.map((item) => [address(item.node), amount(item.score)])),
        pager(view, page),
      ]), downloadButton("Export members", "clusters.csv", { id: view.id, method }))),
    allTransfers(view, selection, { name: "Transfers inside it", seconds: 30 }),
  ];
}
