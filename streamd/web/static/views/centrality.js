// The ranking of addresses by a centrality.

import { get } from "../api.js";
import { trend } from "../charts.js";
import { downloadButton, methodFilter, pager } from "../controls.js";
import { h } from "../dom.js";
import { address, dotted, empty, heading, meter, note, setTitle, table, time } from "../parts.js";
import { current } from "../view.js";
import { MEASURES, amount, count } from "../wording.js";

export const NO_RECOMPUTE = "Nothing is ranked or clustered until the first recompute has finished.";

export function computedAt() {
  const { analysis_time: seconds, analysed } = current.status;
  return seconds != null && ["covers the window, from ", time(analysed.since), " to ", time(seconds)];
}

export function rankingTable(page) {
  if (!page.items.length) return empty(page.total ? "This page is past the end." : NO_RECOMPUTE);
  const highest = Math.max(...page.items.map((item) => item.score)) || 1;
  const most = window.innerWidth < 760 ? 14 : 46;
  return h("div.ranking", table([">Rank", "Address", "Score", "Trend"], page.items.map((item) => [
    count(item.rank),
    address(item.node, most),
    h("span.score", meter(item.score / highest), amount(item.score)),
    trend(item.trend),
  ])));
}

export function centrality(view) {
  setTitle("Centrality");
  const method = view.parameters.get("method");
  const header = () => heading("Centrality",
    dotted(MEASURES[method ?? current.status.centralities[0]]?.slice(0, -1), computedAt()),
    h("div.actions", methodFilter(view, current.status.centralities),
      current.status.analysis_time != null && downloadButton("Export CSV", "centrality.csv", { method })));
  return [
    view.live(async () => current.status.analysis_time, header),
    view.live(() => get("centrality", { method, limit: 25, offset: view.offset }),
      (page) => [rankingTable(page), pager(view, page), current.status.notes.map(note)],
      { seconds: 5, selector: "section.card" }),
  ];
}
