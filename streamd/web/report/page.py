"""`report.html`: a replay on one page that needs no script, no network and no other file."""

from __future__ import annotations

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from connectors.wording import amount, counted, moment, title
from streamd.findings.records import SEVERITIES, Alert, Community
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import DrawingBuilder
from streamd.web.drawing.svg import draw_graph, draw_timeline, omissions
from streamd.web.evidence import alert_subgraph, community_subgraph
from streamd.web.markup import Content, Markup, tag
from streamd.web.report.document import (
    Names,
    alert_table,
    badge,
    byline,
    card,
    cut_note,
    document,
    table,
)
from streamd.web.subgraph import Subgraph

_LISTED_ALERTS = 25
_DRAWN_ALERTS = 4
_DRAWN_COMMUNITIES = 10
_LISTED_MEMBERS = 30
_LISTED_TRANSFERS = 12
_CENTRAL = 10
_MOST_SEVERE_FIRST = SEVERITIES[::-1]


def write_report(path: Path, context: RequestContext) -> None:
    """The same findings give the same bytes."""
    path.write_bytes(document("streamd report", _Report(context).sections()))


class _Report:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._history = context, context.history
        self._summary = context.engine.summary()
        self._names = Names(context)
        self._unit = self._summary.unit

    def sections(self) -> Content:
        alerts: list[Alert] = []
        for severity in _MOST_SEVERE_FIRST:
            alerts += self._history.alerts(severity=severity, limit=_LISTED_ALERTS - len(alerts))
        communities = self._history.communities(limit=_DRAWN_COMMUNITIES)
        drawn = [a for a in alerts if a.evidence and not a.community and a.severity != "info"]
        total = self._history.count_communities()
        return (
            self._heading(),
            self._timeline(),
            tag("h2", "Top findings") if drawn or communities else None,
            map(self._alert, drawn[:_DRAWN_ALERTS]),
            map(self._community, communities),
            cut_note(len(communities), total, "communities are drawn; communities.jsonl has all"),
            self._alerts(alerts, {community.id for community in communities}),
            self._central(),
        )

    def _heading(self) -> Content:
        summary, window = self._summary, self._context.engine.config.window
        facts = [self._context.stream().source]
        if summary.first_time is not None and summary.watermark is not None:
            facts.append(f"{moment(summary.first_time)} to {moment(summary.watermark)}")
        facts.append("all history kept" if math.isinf(window) else f"window of {window}")
        severe = sum(self._history.count_alerts(severity=level) for level in _MOST_SEVERE_FIRST[:2])
        skipped = f"{summary.rejected:,} rejected, {counted(summary.duplicates, 'duplicate')}"
        money = amount(summary.weight, self._unit)
        if others := len(self._context.engine.graph.totals_by_asset()) - 1:
            money += f" and amounts of {counted(others, 'other asset')}"
        in_window = f"{counted(summary.transfers, 'transfer')}, {money}"
        tiles = (
            ("Alerts", self._history.count_alerts(), f"{severe:,} of them warning or critical"),
            ("Communities", self._history.count_communities(), f"{summary.communities:,} active"),
            ("Events read", summary.events, skipped),
            ("Nodes in the last window", summary.nodes, in_window),
        )
        return (
            tag("header", tag("h1", "streamd report"), tag("p", " · ".join(filter(None, facts)))),
            tag("div", (_tile(*tile) for tile in tiles), class_="tiles"),
        )

    def _timeline(self) -> Markup:
        times: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
        for alert in self._history.each_alert():
            times[alert.name, alert.severity].append(alert.time)
        if not times:
            return card("Alerts", tag("p", "No rule fired.", class_="empty"))
        keys = sorted(times, key=lambda key: (_MOST_SEVERE_FIRST.index(key[1]), key[0]))
        tracks = [
            ((badge(level), f" {title(rule)}"), level, times[rule, level]) for rule, level in keys
        ]
        start, end = self._summary.first_time or 0.0, self._summary.watermark or 0.0
        return card("Alert timeline", draw_timeline(tracks, start, end, "alert"))

    def _alerts(self, alerts: Sequence[Alert], drawn: set[str]) -> Content:
        if not alerts:
            return None
        total = self._history.count_alerts()
        return card(
            "Alerts, gravest first",
            alert_table(alerts, drawn),
            cut_note(len(alerts), total, "alerts are listed; alerts.jsonl has all"),
        )

    def _alert(self, alert: Alert) -> Markup:
        return tag(
            "section",
            tag("h3", f"{title(alert.name)} ", badge(alert.severity)),
            tag("p", alert.summary),
            tag("p", byline(alert), class_="quiet"),
            self._names.breakdown(alert.breakdown, alert.addresses[0], 3)
            if alert.breakdown
            else None,
            (tag("p", remark, class_="note") for remark in alert.remarks),
            self._evidence(alert_subgraph(self._history, alert)),
            class_="card finding",
        )

    def _community(self, community: Community) -> Markup:
        size = counted(len(community.members), "address", "addresses")
        noun = " group" if community.shape in ("dense", "scatter-gather") else ""
        parts = community.parts
        facts = (
            f"Score {community.score:.2f}: cohesion {parts.cohesion:.2f}, "
            f"money returned {parts.returned:.2f}, volume {parts.volume:.2f}, "
            f"speed {parts.speed:.2f}, watchlist {parts.watchlist:.2f}"
        )
        seen = f"{moment(community.first_seen)} to {moment(community.last_seen)}"
        return tag(
            "section",
            tag("h3", f"{title(community.shape)}{noun} of {size} ", badge(community.status)),
            tag("p", community.reason),
            tag("p", facts, class_="quiet"),
            tag("p", f"{seen} · community {community.id}", class_="quiet"),
            self._evidence(community_subgraph(self._history, community)),
            class_="card finding",
            id=community.id,
        )

    def _evidence(self, finding: Subgraph) -> Content:
        names, finding = self._names, finding.with_units(self._context.past.unit_of)
        drawing = DrawingBuilder.of(finding, names.label).build(names.label, names.services)
        drawn = [node.id for node in drawing.nodes if node.role != "group"]
        in_order = (*drawn, *finding.members) if drawing.folded else (*finding.members, *drawn)
        nodes = list(dict.fromkeys(in_order))
        listed = finding.transfers[-_LISTED_TRANSFERS:]
        return (
            tag(
                "div",
                draw_graph(drawing) if drawn else None,
                tag("ul", (tag("li", names.address(name)) for name in nodes[:_LISTED_MEMBERS])),
                class_="evidence",
            ),
            tag("p", text, class_="note") if (text := omissions(drawing)) else None,
            cut_note(_LISTED_MEMBERS, len(nodes), "nodes are named in full"),
            names.transfer_table(listed),
            cut_note(len(listed), len(finding.transfers), "transfers are listed, the latest"),
            (tag("p", limit, class_="limit") for limit in finding.limits),
        )

    def _central(self) -> Content:
        analysis = self._context.engine.analysis
        if analysis is None:
            return None
        cards = []
        for method in analysis.scores:
            rows = (
                (self._names.address(name), tag("span", amount(score), class_="number"))
                for name, score in analysis.top(method, _CENTRAL)
            )
            ranking = table(("Address", "Score"), rows)
            cards.append(card(f"Most central addresses: {method}", ranking))
        return cards, (tag("p", note, class_="note") for note in analysis.notes)


def _tile(name: str, value: int, detail: str) -> Markup:
    figure = tag("p", f"{value:,}", class_="figure")
    return tag("div", tag("h2", name), figure, tag("p", detail, class_="quiet"), class_="card tile")
