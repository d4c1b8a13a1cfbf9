"""`report.html`: a replay on one page that needs no script, no network and no other file."""

from __future__ import annotations

import base64
import hashlib
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path
from typing import get_args

from connectors.wording import amount, counted, moment, short, title
from streamd.findings.records import Alert, Community, Severity, Transfer
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import DrawingBuilder, addresses_of
from streamd.web.drawing.svg import draw_graph, draw_timeline
from streamd.web.labels import labeller
from streamd.web.links import explorer_link
from streamd.web.markup import Content, Markup, tag

_LISTED_ALERTS = 25
_DRAWN_ALERTS = 4
_DRAWN_COMMUNITIES = 10
_LISTED_MEMBERS = 30
_LISTED_TRANSFERS = 12
_CENTRAL = 10
_MOST_SEVERE_FIRST: tuple[Severity, ...] = get_args(Severity)[::-1]


def write_report(path: Path, context: RequestContext) -> None:
    """The same findings give the same bytes."""
    static = files("streamd.web") / "static"
    style = "".join((static / name).read_text("utf-8") for name in ("base.css", "report.css"))
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    head = (
        '<meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="referrer" content="no-referrer">'
        '<meta http-equiv="Content-Security-Policy" '
        f"content=\"default-src 'none'; style-src 'sha256-{digest}'\">"
        f"<title>streamd report</title><style>{style}</style>"
    )
    body = tag("body", tag("main", _Report(context).sections()))
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head>\n{body}</html>\n'
    path.write_bytes(page.encode())


class _Report:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._history = context, context.history
        self._summary = context.engine.summary()
        self._label = labeller(context.engine.monitor)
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
            _note(len(communities), total, "communities are drawn; communities.jsonl has all"),
            self._alerts(alerts, {community.id for community in communities}),
            self._central(),
            tag(
                "footer",
                "A finding is a pattern in the transfers: a lead, not proof of wrongdoing.",
            ),
        )

    def _heading(self) -> Content:
        summary, window = self._summary, self._context.engine.config.window
        facts = [self._context.stream().source]
        if summary.first_time is not None and summary.watermark is not None:
            facts.append(f"{moment(summary.first_time)} to {moment(summary.watermark)}")
        facts.append("all history kept" if math.isinf(window) else f"window of {window}")
        severe = sum(self._history.count_alerts(severity=level) for level in _MOST_SEVERE_FIRST[:2])
        skipped = f"{summary.rejected:,} rejected, {counted(summary.duplicates, 'duplicate')}"
        tiles = (
            ("Alerts", self._history.count_alerts(), f"{severe:,} of them warning or critical"),
            ("Communities", self._history.count_communities(), f"{summary.communities:,} active"),
            ("Events read", summary.events, skipped),
            (
                "Nodes in the last window",
                summary.nodes,
                f"{counted(summary.transfers, 'transfer')}, {amount(summary.weight, self._unit)}",
            ),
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
            return _card("Alerts", tag("p", "No rule fired.", class_="empty"))
        tracks = sorted(times, key=lambda track: (_MOST_SEVERE_FIRST.index(track[1]), track[0]))
        start, end = self._summary.first_time or 0.0, self._summary.watermark or 0.0
        return _card(
            "Alert timeline", draw_timeline({key: times[key] for key in tracks}, start, end)
        )

    def _alerts(self, alerts: Sequence[Alert], drawn: set[str]) -> Content:
        if not alerts:
            return None
        rows = (
            (
                tag("span", alert.severity, class_=f"badge {alert.severity}"),
                tag("time", moment(alert.time)),
                (
                    tag("strong", f"{title(alert.name)}. "),
                    alert.summary,
                    (" ", tag("a", "Drawing", href=f"#{alert.community}"))
                    if alert.community in drawn
                    else None,
                ),
            )
            for alert in alerts
        )
        total = self._history.count_alerts()
        return _card(
            "Alerts, gravest first",
            _table(("Severity", "Time", "What happened"), rows),
            _note(len(alerts), total, "alerts are listed; alerts.jsonl has all"),
        )

    def _alert(self, alert: Alert) -> Markup:
        badge = tag("span", alert.severity, class_=f"badge {alert.severity}")
        return tag(
            "section",
            tag("h3", f"{title(alert.name)} ", badge),
            tag("p", alert.summary),
            tag("p", f"{moment(alert.time)} · alert {alert.id}", class_="quiet"),
            self._evidence(addresses_of(alert), alert.evidence, len(alert.evidence)),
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
            tag("h3", f"{title(community.shape)}{noun} of {size} ", _badge(community.status)),
            tag("p", community.reason),
            tag("p", facts, class_="quiet"),
            tag("p", f"{seen} · community {community.id}", class_="quiet"),
            self._evidence(community.members, community.evidence, community.transfers),
            class_="card finding",
            id=community.id,
        )

    def _evidence(
        self, members: Sequence[str], transfers: Sequence[Transfer], total: int
    ) -> Content:
        drawing = DrawingBuilder(members, transfers).build(self._label)
        listed = transfers[-_LISTED_TRANSFERS:]
        template = self._context.engine.config.dashboard.transaction_url
        rows = (
            (
                tag("time", moment(transfer.time)),
                tag("code", short(transfer.source), title=transfer.source),
                tag("code", short(transfer.target), title=transfer.target),
                tag("span", amount(transfer.weight, self._unit), class_="number"),
                _linked(transfer.id, template) if transfer.id else "-",
            )
            for transfer in listed
        )
        nodes = len(drawing.nodes)
        names = list(dict.fromkeys((*members, *(node.id for node in drawing.nodes))))
        return (
            tag(
                "div",
                draw_graph(drawing, self._unit) if nodes else None,
                tag("ul", (tag("li", self._address(name)) for name in names[:_LISTED_MEMBERS])),
                class_="evidence",
            ),
            _note(nodes, nodes + drawing.nodes_left_out, "nodes are drawn, the largest by amount"),
            _note(_LISTED_MEMBERS, len(names), "nodes are named in full"),
            _table(("Time", "From", "To", "Amount", "Transaction"), rows),
            _note(len(listed), total, "transfers are listed, the latest"),
        )

    def _central(self) -> Content:
        analysis = self._context.engine.analysis
        if analysis is None:
            return None
        cards = (
            _card(
                f"Most central addresses: {method}",
                _table(
                    ("Address", "Score"),
                    (
                        (self._address(name), tag("span", amount(score), class_="number"))
                        for name, score in analysis.top(method, _CENTRAL)
                    ),
                ),
            )
            for method in analysis.scores
        )
        return cards, (tag("p", note, class_="note") for note in analysis.notes)

    def _address(self, name: str) -> Content:
        named = self._label(name)
        kind = "watched" if named.watched else "labelled"
        link = _linked(name, self._context.engine.config.dashboard.address_url)
        return link, (" ", tag("span", named.label, class_=f"badge {kind}")) if named.label else ""


def _linked(text: str, template: str) -> Markup:
    code = tag("code", text, class_="whole")
    return tag("a", code, href=explorer_link(template, text)) if template and text else code


def _badge(text: str) -> Markup:
    return tag("span", text, class_=f"badge {text}")


def _tile(name: str, value: int, detail: str) -> Markup:
    figure = tag("p", f"{value:,}", class_="figure")
    return tag("div", tag("h2", name), figure, tag("p", detail, class_="quiet"), class_="card tile")


def _card(heading: str, *content: Content) -> Markup:
    return tag("section", tag("h2", heading), content, class_="card")


def _table(headings: Sequence[str], rows: Iterable[Sequence[Content]]) -> Markup:
    head = tag("thead", tag("tr", (tag("th", heading) for heading in headings)))
    body = tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scroll")


def _note(shown: int, total: int, what: str) -> Markup | None:
    return tag("p", f"{shown:,} of {total:,} {what}.", class_="note") if total > shown else None
