// The first page: which cases need a person, is the stream well, and who scatters money.

import { get } from "../api.js";
import { line } from "../charts.js";
import { h } from "../dom.js";
import { card, dotted, heading, money, note, setTitle, tile, time } from "../parts.js";
import { SEVERITIES, current, isReplay, link } from "../view.js";
import { MEASURES, amount, count, counted, moment, span } from "../wording.js";
import { alertList } from "./alerts.js";
import { queue } from "./cases.js";
import { rankingTable } from "./centrality.js";
import { communityList, withDrawings } from "./communities.js";

const ROWS = 5;

const sum = (counts) => Object.values(counts).reduce((total, value) => total + value, 0);

export function overview(view) {
  setTitle("Overview");
  const more = (text, path, parameters) => h("a", { href: link(path, parameters) }, text);
  const wanted = { status: isReplay() ? null : "active", evidence: false, limit: ROWS };
  const top = view.shared(() => get("communities", wanted));
  const series = view.shared(() => get("series"), 10);
  // An alert that has resolved unread still waits for someone.
  const waiting = () => get("alerts", { triage: "pending", gravest_first: true, evidence: false, limit: ROWS });
  const figures = async () => ({ status: current.status, series: await series(), communities: await top() });
  return [
    view.live(async () => current.status, header),
    card("Cases that need a person", queue(view, ROWS), more("All cases", ["cases"])),
    view.live(figures, tiles, { selector: "div.tiles" }),
    h("div.halves",
      card("Alerts",
        view.live(waiting, ({ items }) => alertList(items, isReplay() && !sum(current.status.alerts) ? "No rule fired." : "Nothing needs attention.")),
        more("All alerts", ["alerts"])),
      card("Top communities",
        view.live(async () => withDrawings((await top()).items),
          (items) => communityList(items, `No group is circulating money${isReplay() ? " in this log" : " yet"}.`)),
        more("All communities", ["communities"]))),
    card("Most central addresses",
      view.live(() => get("centrality", { limit: 8 }),
        (page) => [rankingTable(page), note(MEASURES[current.status.centralities[0]])], { seconds: 10 }),
      more("Full ranking", ["centrality"])),
  ];
}

function header({ stream, summary, window_seconds: window }) {
  const name = { live: "Live stream", demo: "Demo stream", replay: "Replay" }[stream.mode];
  const period = summary.watermark == null ? "no event has arrived"
    : summary.watermark === 0 ? "the input has no times"
    : isReplay() ? [time(summary.first_time), " to ", time(summary.watermark)]
      : ["latest event ", time(summary.watermark)];
  return heading(name, dotted(stream.source, period, window == null ? "all history kept" : `window of ${span(window)}`));
}

function tiles({ status, series, communities }) {
  const { summary, stream } = status;
  const counts = status.pending_alerts;
  const severities = SEVERITIES.filter((severity) => counts[severity]).map((severity) =>
    h(`a.badge.${severity}`, { href: link(["alerts"], { severity }) }, `${count(counts[severity])} ${severity}`));
  const rates = series.slice(1).map((sample, at) =>
    [sample.time, Math.max(0, sample.events - series[at].events) / (sample.time - series[at].time || 1)]);
  // Samples are thinned and lag behind, so each chart ends on the figure as it is now.
  const over = (field) => [...series.map((sample) => [sample.time, sample[field]]),
    ...(series.length ? [[Math.max(summary.watermark, series.at(-1).time), summary[field]]] : [])];
  const skipped = [[summary.rejected, "rejected"], [summary.late, "late"], [stream.lag, "waiting"]]
    .map(([value, what]) => value > 0 && `${count(value)} ${what}`);
  const settled = sum(status.alerts) - sum(counts);
  const others = Object.keys(summary.assets).length;
  const [rate, best] = [stream.events_per_second, communities.items[0]];
  return [
    tile("Alerts waiting", count(sum(counts)),
      dotted(`${count(sum(status.open_alerts))} open${isReplay() ? " at the end" : ""}`, settled > 0 && `${count(settled)} dismissed or closed`),
      h("div.severities", severities)),
    tile(isReplay() ? "Communities" : "Active communities", count(communities.total),
      dotted(isReplay() && `${count(summary.communities)} active at the end`, best ? `best score ${best.score.toFixed(2)}` : "none found"),
      chart(over("communities"), "active")),
    rate == null
      ? tile("Events read", count(summary.events), dotted(counted(summary.duplicates, "duplicate"), ...skipped), chart(over("events"), "events"))
      : tile("Throughput", [amount(Number(rate.toPrecision(3))), h("small", " events/s")],
        dotted(`${count(summary.events)} read`, ...skipped), chart(rates.length ? [...rates, [rates.at(-1)[0], Number(rate.toPrecision(3))]] : [], "a second")),
    tile("Graph", [count(summary.nodes), h("small", " nodes")],
      dotted(counted(summary.transfers, "transfer"), (summary.weight > 0 || !others) && money(summary.weight),
        others > 0 && counted(others, "further asset")), chart(over("nodes"), "nodes")),
  ];
}

function chart(points, what) {
  if (points.length < 2 || points[0][0] === points.at(-1)[0]) return h("div.history");
  const [start, end] = [points[0][0], points.at(-1)[0]];
  const peak = `peak ${amount(Math.max(...points.map(([, value]) => value)))}`;
  return h("div.history", line(points, `${moment(start)} to ${moment(end)}, ${peak} ${what}`, { area: true, steps: isReplay() }),
    h("div.axis", h("span", span(end - start)), h("span", { "a second": `${peak}/s`, events: "cumulative", active: `${peak} at once` }[what] ?? peak)));
}
