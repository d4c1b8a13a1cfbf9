"""The case report: one alert on one printable page, with what it takes to reproduce it."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec

from connectors.wording import amount, counted, moment, percent, title
from streamd.findings.records import Alert, Transfer
from streamd.state.notes import Triage
from streamd.tracing.records import FEES
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import DrawingBuilder
from streamd.web.drawing.svg import draw_graph, draw_timeline, omissions
from streamd.web.markup import Content, Markup, tag
from streamd.web.report.document import (
    Names,
    alert_table,
    badge,
    byline,
    card,
    cut_note,
    document,
    rise_of,
    table,
)
from streamd.web.report.provenance import provenance, rule_applied
from streamd.web.subgraph import Subgraph

PATHS = 10
_LISTED_TRANSFERS = 5000
_LISTED_LABELS = 500
_LISTED_ALERTS = 25
_PATH_ROWS = 20  # of a longer path, the first and last half of these


class Route(msgspec.Struct, frozen=True):
    """The way to one address at which money came to rest."""

    end: str
    amount: float
    share: float | None
    transfers: Sequence[Transfer]  # oldest first


class Routes(msgspec.Struct, frozen=True):
    largest: Sequence[Route]
    method: str  # how they were found, in a sentence


def case_report(context: RequestContext, case: Subgraph, traced: Routes | None) -> bytes:
    """`case` is an alert's subgraph. Without `traced`, paths are read off its transfers."""
    assert isinstance(case.record, Alert)
    report = _CaseReport(context, case.record, case)
    sections = report.sections(traced or _routes_in(case.transfers))
    return document(f"streamd case {case.name}", sections)


class _CaseReport:
    def __init__(self, context: RequestContext, alert: Alert, case: Subgraph) -> None:
        self._context, self._alert, self._case = (
            context,
            alert,
            case.with_units(context.past.unit_of),
        )
        self._names = Names(context)
        self._unit = context.engine.graph.unit_of(case.any_name())
        self._triage = context.history.notes.triage_of([alert.id]).get(alert.id, Triage())

    def sections(self, routes: Routes) -> Content:
        has_transfers = bool(self._case.transfers)
        return (
            self._summary(),
            self._other_alerts(),
            self._notes(),
            self._drawing() if has_transfers else None,
            self._timeline(),
            self._paths(routes) if routes.largest else None,
            self._labels(),
            card("The rule that was applied", rule_applied(self._context, self._alert)),
            card("To reproduce it", provenance(self._context, self._case)),
            self._transfers() if has_transfers else None,
        )

    def _summary(self) -> Content:
        alert = self._alert
        status = "open" if alert.status == "firing" else "resolved"
        lead = tag("p", alert.summary, class_="lead")
        badges = (" ", badge(alert.severity), " ", badge(status), " ", badge(self._triage.state))
        heading = tag("h1", f"Case report: {title(alert.name)}", badges)
        summary = card("Summary", lead, self._names.breakdown(alert), self._totals())
        return tag("header", heading, tag("p", byline(alert))), summary

    def _other_alerts(self) -> Content:
        history, alert = self._context.history, self._alert
        total = history.count_alerts(case=alert.case, not_among=[alert.id]) if alert.case else 0
        if not total:
            return None
        others = history.alerts(case=alert.case, not_among=[alert.id], limit=_LISTED_ALERTS)
        cut = cut_note(len(others), total, "are listed, the latest")
        return card("Other alerts of its case", alert_table(others), cut)

    def _totals(self) -> Content:
        totals, unit = self._case.totals(self._unit), self._unit
        text = f"{counted(totals.transfers, 'transfer')}, {amount(totals.amount, unit)} in all"
        if totals.principal is not None:
            text += f"; counted once, the money is {amount(totals.principal, unit)}"
        sums = tag("p", " ".join((f"{text}.", *totals.remarks)), class_="quiet")
        limits = (tag("p", limit, class_="limit") for limit in totals.limits)
        return sums if totals.transfers else None, limits

    def _notes(self) -> Markup:
        changes = []
        for it in self._triage.trail:
            when = tag("time", moment(it.time), class_="quiet")
            note = tag("p", it.note, class_="written")
            changes.append(tag("li", badge(it.state), " ", when, note))
        nothing = tag("p", "Nobody has triaged this alert.", class_="quiet")
        return card("Notes", tag("ol", changes, class_="trail") if changes else nothing)

    def _drawing(self) -> Markup:
        names = self._names
        drawing = DrawingBuilder.of(self._case, names.label).build(names.label, names.services)
        frame = "figure-frame wide" if drawing.folded else "figure-frame"
        figure = tag(
            "div", draw_graph(drawing, "" if self._case.units else self._unit), class_=frame
        )
        unit = f"Amounts are in {self._unit}. " if self._unit and not self._case.units else ""
        return card("Drawing", figure, tag("p", unit, omissions(drawing), class_="note"))

    def _timeline(self) -> Markup:
        alert, transfers = self._alert, self._case.transfers
        events: list[tuple[float, Content]] = []
        if payments := [row for row in transfers if row.target != FEES]:
            largest = max(payments, key=lambda row: abs(row.weight))
            marked = {payments[0]: "First"}
            marked.setdefault(largest, "Largest")
            marked.setdefault(payments[-1], "Last")
            events += [(row.time, self._step(word, row)) for row, word in marked.items()]
        events.append((alert.time, tag("strong", "The alert fired.")))
        if alert.raised_time is not None:
            events.append((alert.raised_time, tag("strong", f"{title(rise_of(alert))}.")))
        community = self._context.history.community(alert.community) if alert.community else None
        changes = list({it.time: it for it in community.history}.values()) if community else []
        for change in changes if len(changes) <= 6 else (*changes[:3], *changes[-3:]):
            size = counted(change.size, "address", "addresses")
            events.append((change.time, f"Its community {change.what}: {size}."))
        if alert.resolved_time is not None:
            events.append((alert.resolved_time, f"It resolved. {alert.resolution}".strip()))
        events.sort(key=lambda event: event[0])
        times = [row.time for row in transfers]
        track = None
        if times and times[-1] > times[0]:
            track = draw_timeline([("Transfers", "info", times)], times[0], times[-1], "transfer")
        rows = ((tag("time", moment(time)), what) for time, what in events)
        return card("Timeline", track, table(("Time", "What happened"), rows))

    def _step(self, word: str, row: Transfer) -> Content:
        source, target = (self._names.address(n, whole=False) for n in (row.source, row.target))
        money = self._names.money(row.weight, row.source)
        return f"{word} transfer: ", money, " from ", source, " to ", target

    def _paths(self, routes: Routes) -> Markup:
        method = tag("p", routes.method, class_="quiet")
        return card("Paths", method, map(self._path, routes.largest))

    def _path(self, route: Route) -> Markup:
        rows, half = route.transfers, _PATH_ROWS // 2
        shown = rows if len(rows) <= _PATH_ROWS else (*rows[:half], *rows[-half:])
        share = "" if route.share is None else f" ({percent(route.share)})"
        money = amount(route.amount, self._context.past.unit_of(route.end))
        return tag(
            "div",
            tag("h3", f"{money}{share} to ", self._names.address(route.end)),
            self._names.transfer_table(shown),
            cut_note(len(shown), len(rows), "hops are listed, the first and the last"),
            class_="path",
        )

    def _labels(self) -> Markup:
        names, monitor = self._case.names(), self._context.engine.monitor
        services = self._names.services(names)
        rows: list[Sequence[Content]] = []
        for name in names:
            said = [
                (", ".join(filter(None, (it.label, it.category, it.abuse))) or "watched", it.source)
                for it in monitor.tags_of(name)
            ]
            said += [("likely service", services[name])] if name in services else []
            rows += [(self._names.address(name), *each) for each in said]
        if not rows:
            return card("Labels", tag("p", "None of its addresses has a label.", class_="quiet"))
        return card(
            "Labels",
            table(("Address", "Label", "Source or reason"), rows[:_LISTED_LABELS]),
            cut_note(_LISTED_LABELS, len(rows), "labels are listed; the JSON export has all"),
        )

    def _transfers(self) -> Markup:
        rows = self._case.transfers
        return card(
            "Transfers",
            self._totals(),
            cut_note(_LISTED_TRANSFERS, len(rows), "are listed, the first; the CSV export has all"),
            self._names.transfer_table(rows[:_LISTED_TRANSFERS], whole=True),
        )


def _routes_in(transfers: Sequence[Transfer]) -> Routes:
    received: defaultdict[str, list[int]] = defaultdict(list)
    balance: defaultdict[str, float] = defaultdict(float)
    for at, row in enumerate(transfers):
        if row.source != row.target:
            received[row.target].append(at)
            balance[row.target] += row.weight
            balance[row.source] -= row.weight

    def back_from(name: str) -> Iterator[Transfer]:
        time, seen = float("inf"), {name}
        while earlier := [
            row
            for at in received[name]
            if (row := transfers[at]).time <= time and row.source not in seen
        ]:
            yield (row := max(earlier, key=lambda row: row.weight))
            name, time = row.source, row.time
            seen.add(name)

    gainers = (name for name in balance if balance[name] > 0 and name != FEES)
    ends = heapq.nlargest(PATHS, gainers, key=balance.__getitem__)
    return Routes(
        [Route(end, balance[end], None, list(back_from(end))[::-1]) for end in ends],
        f"The addresses that gained the most from these transfers, at most {PATHS}. Each path goes"
        " back from one of them along the largest transfer that came no later.",
    )
