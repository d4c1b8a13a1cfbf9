// The clusters of the window, whether clustering suits it, and one cluster's members.

import { get } from "../api.js";
import { histogram, scatter } from "../charts.js";
import { exportButtons, methodFilter, pager } from "../controls.js";
import { h } from "../dom.js";
import { graphPanel } from "../graph.js";
import { address, card, dotted, empty, heading, meter, note, setTitle, table } from "../parts.js";
import { current, link } from "../view.js";
import { addresses, amount, count, percent } from "../wording.js";
import { NO_RECOMPUTE, computedAt } from "./centrality.js";

export function clusters(view) {
  setTitle("Clusters");
  const method = view.parameters.get("method");
  const measure = () => (current.status.centralities.includes("markov") ? "markov" : current.status.centralities[0]);
  const header = () => heading("Clusters",
    dotted("The window, split into regions where money tends to stay", computedAt()),
    methodFilter(view, current.status.clusterings));
  const list = (page) => {
    if (!page.items.length) return empty(page.total ? "This page is past the end." : NO_RECOMPUTE);
    return [table(["Cluster", "Addresses", "Most central members"], page.items.map((item) => [
      h("a.number", { href: link(["clusters", item.id], { method }) }, `Cluster ${item.id}`),
      h("span.score", meter(item.size / page.items[0].size), count(item.size)),
      h("span.inline", item.leaders.map((leader) => address(leader.node))),
    ])), pager(view, page)];
  };
  return [
    view.live(async () => current.status.analysis_time, header),
    view.live(() => get("distribution", { method: measure() }), (found) => plots(found, `${measure()} centrality`),
      { seconds: 30, selector: "div.halves" }),
    card("Largest first", view.live(() => get("clusters", { method, limit: 15, offset: view.offset }), list, { seconds: 10 })),
  ];
}

function plots(distribution, measure) {
  if (!distribution.counts.length) return null;
  const { scatter: dots, figures } = distribution;
  const centralization = figures.centralization != null && ` Centralization is ${amount(figures.centralization)}.`;
  return [
    card("How scores are spread", [
      histogram(distribution, measure),
      note(["Addresses by score, on a logarithmic scale.", centralization]),
    ]),
    card("Does clustering suit this graph?", dots.length
      ? [scatter(dots, measure), note(verdict(figures.clusterability))]
      : empty("This plot needs the markov centrality; add it to recompute.centralities.")),
  ];
}

function verdict(share) {
  const answer = share >= 0.5 ? "Yes." : share >= 0.05 ? "In part." : "Hardly: clusters will be coarse.";
  return [h("strong", answer), " Each dot is an address; its height is the probability of its money's "
    + `likeliest end. Clusters grow from those above 0.3, which ${percent(share)} of all addresses reach.`];
}

export function cluster(view) {
  setTitle(`Cluster ${view.id}`);
  const method = view.parameters.get("method");
  const selection = { cluster: view.id, method };
  const load = view.shared(() => get(`clusters/${encodeURIComponent(view.id)}`, { method, limit: 12, offset: view.offset }), 10);
  return [
    view.live(load, (page) => heading(`Cluster ${view.id}`, dotted(addresses(page.total), computedAt()), exportButtons(selection)),
      { essential: true }),
    h("div.split",
      card("Around its most central member", graphPanel(view, selection, 30)),
      card("Members", view.live(load, (page) => [
        table(["Address", ">Centrality"], page.items.map((item) => [address(item.node), amount(item.score)])),
        pager(view, page),
      ]))),
  ];
}
