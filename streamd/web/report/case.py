"""The case report: a whole case on one printable page, with what it takes to reproduce it."""

from __future__ import annotations

from connectors.wording import amount, counted, exact, moment, title
from streamd.findings.records import Alert, Transfer, rank
from streamd.tracing.records import FEES
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import DrawingBuilder
from streamd.web.drawing.svg import draw_graph, draw_timeline, omissions
from streamd.web.markup import Content, Markup, tag
from streamd.web.money import Location, Route
from streamd.web.report.document import (
    FATES,
    Names,
    badge,
    byline,
    card,
    cut_note,
    document,
    rise_of,
    table,
    without_noise,
)
from streamd.web.report.dossier import Dossier, labels_in, trail_of
from streamd.web.report.provenance import provenance, rule_applied
from streamd.web.structure import structure_of

_LISTED_TRANSFERS = 5000
_LISTED_LABELS = 500
_LISTED_ALERTS = 50
_LISTED_PLACES = 25  # of one fate
_LISTED_PARTS, _NAMED_MEMBERS = 10, 5
_PATH_ROWS = 20  # of a longer path, the first and last half of these
_UNLABELLED = "An address without a label may be a service that no list names."
_KEY_ADDRESSES = (
    "Those that scatter the most money most widely, by split-and-transfer entropy times the amount "
    "handled. Each bit doubles the number of places where the money ends up."
)
_PARTS = (
    "Addresses that deal mostly with each other, by absorption clustering. The sources and "
    "services are in none."
)
_ALL_DATES = "This report covers the whole case, whatever dates were chosen on the page."


def case_report(context: RequestContext, dossier: Dossier) -> bytes:
    sections = _CaseReport(context, dossier).sections()
    return document(f"streamd case {dossier.subgraph.name}", sections)


class _CaseReport:
    def __init__(self, context: RequestContext, dossier: Dossier) -> None:
        self._context, self._dossier, self._case = context, dossier, dossier.subgraph
        self._names = Names(context)
        self._unit = context.past.unit_of(self._case.any_name())
        gravest = sorted(dossier.alerts, key=lambda it: -rank(it.severity))[:_LISTED_ALERTS]
        self._alerts = sorted(gravest, key=lambda it: it.time)

    def sections(self) -> Content:
        has_transfers, locations = bool(self._case.transfers), self._dossier.money.locations
        by_rule = {alert.name: alert for alert in self._dossier.alerts}.values()
        rules = [rule_applied(self._context, alert) for alert in by_rule]
        routes = [(it.about, it.routes) for it in locations if it.routes]
        paths = [(tag("p", about, class_="quiet"), map(self._path, it)) for about, it in routes]
        return (
            self._summary(),
            card(
                "Where it can still be frozen",
                map(self._location, locations),
                tag("p", _UNLABELLED, class_="note"),
            )
            if locations
            else None,
            self._notes(),
            self._drawing() if has_transfers else None,
            self._structure() if has_transfers else None,
            self._timeline(),
            self._alert_table() if self._alerts else None,
            card("Paths", paths) if paths else None,
            self._labels(),
            card("The rules that were applied", rules) if rules else None,
            card("To reproduce it", provenance(self._context, self._case)),
            self._transfers() if has_transfers else None,
        )

    def _summary(self) -> Content:
        case, alerts, money = self._dossier.case, self._dossier.alerts, self._dossier.money
        if case:
            severity, state, sentence = case.severity, case.state, case.summary
            whose = f"assigned to {case.assignee}" if case.assignee else "unassigned"
            size = counted(case.addresses, "address", "addresses"), counted(len(alerts), "alert")
            facts = " · ".join((f"Case {case.id}", f"opened {moment(case.time)}", *size, whose))
        else:
            (alert,) = alerts
            severity, state, sentence = alert.severity, alert.triage.state, alert.summary
            facts = byline(alert)
        heading = tag("h1", "Case report ", badge(severity), " ", badge(state))
        sums = [
            (it.unit or "-", tag("span", exact(without_noise(it.amount)), class_="number"))
            for it in money.sums
        ]
        return tag("header", heading, tag("p", facts)), card(
            "Summary",
            tag("p", sentence, class_="lead"),
            table(("Asset", "Money, counted once"), sums) if sums else None,
            self._totals(),
            tag("p", " ".join((*money.remarks, _ALL_DATES)), class_="note"),
        )

    def _totals(self) -> Content:
        totals = self._case.totals(self._unit)
        sums = " and ".join(amount(it.amount, it.unit) for it in totals.assets)
        text = f"{counted(totals.transfers, 'transfer')}, {sums} in all"
        if totals.principal is not None:
            text += f"; counted once, the money is {amount(totals.principal, totals.unit)}"
        said = tag("p", " ".join((f"{text}.", *totals.remarks)), class_="quiet")
        limits = (tag("p", limit, class_="limit") for limit in totals.limits)
        return said if totals.transfers else None, limits

    def _location(self, location: Location) -> Markup:
        names = self._names
        deposits = [
            (names.address(it.node), it.to.exchange, names.sum(it.amount, it.node), it.to.reason)
            for it in location.deposits
        ]
        headings = "Likely deposit address", "Exchange", "Amount", "Why"
        places = (
            (
                tag("h3", FATES[part.fate]),
                names.place_table(listed),
                cut_note(
                    len(listed), part.addresses, "are listed, the largest; the bundle has all"
                ),
            )
            for part in location.parts
            if (listed := part.largest[:_LISTED_PLACES])
        )
        return tag(
            "div",
            tag("p", location.about, class_="quiet"),
            (tag("p", limit, class_="limit") for limit in location.limits),
            names.breakdown(location.parts, self._case.any_name()),
            (tag("h3", "Accounts at exchanges"), table(headings, deposits)) if deposits else None,
            places,
            class_="location",
        )

    def _notes(self) -> Markup:
        steps = [
            tag(
                "li",
                (badge(it.state), " ") if it.state else None,
                (tag("strong", it.author), " ") if it.author else None,
                tag("span", tag("time", moment(it.time)), f", on {it.about}", class_="quiet"),
                (tag("p", text, class_="written") for text in (it.change, it.note) if text),
            )
            for it in trail_of(self._dossier)
        ]
        nothing = tag("p", "Nobody has worked on this case.", class_="quiet")
        return card("Notes", tag("ol", steps, class_="trail") if steps else nothing)

    def _alert_table(self) -> Markup:
        rows = (
            (
                (badge(it.severity), " ", badge(it.triage.state) if it.triage.trail else None),
                tag("time", moment(it.time)),
                (
                    tag("strong", f"{title(it.name)}. "),
                    it.summary,
                    tag("p", " ".join((*it.remarks, f"Alert {it.id}.")), class_="quiet"),
                ),
            )
            for it in self._alerts
        )
        total = len(self._dossier.alerts)
        cut = cut_note(len(self._alerts), total, "are listed, the gravest; the bundle has all")
        return card("Alerts", table(("Severity", "Fired", "What happened"), rows), cut)

    def _drawing(self) -> Markup:
        names = self._names
        drawing = DrawingBuilder.of(self._case, names.label).build(names.label, names.services)
        frame = "figure-frame wide" if drawing.folded else "figure-frame"
        figure = tag("div", draw_graph(drawing), class_=frame)
        return card("Drawing", figure, tag("p", omissions(drawing), class_="note"))

    def _structure(self) -> Content:
        names, found = self._names, structure_of(self._context.engine, self._case)
        keys = [
            (
                names.address(it.node),
                names.sum(it.amount, it.node),
                f"{it.bits:.1f}" if it.bits >= 0.1 else "under 0.1",
                f"{it.payees:,}",
            )
            for it in found.key_addresses
        ]
        parts = [
            (
                f"{it.addresses:,}",
                names.sum(it.amount, it.members[0]),
                [tag("div", names.address(name)) for name in it.members[:_NAMED_MEMBERS]],
            )
            for it in found.parts[:_LISTED_PARTS]
        ]
        limits = [tag("p", limit, class_="limit") for limit in found.limits]
        return card(
            "Key addresses",
            tag("p", _KEY_ADDRESSES if keys else "No address splits the money.", class_="quiet"),
            table(("Address", "Handled", "Bits", "Payees"), keys) if keys else None,
            limits,
        ), card(
            "Parts",
            tag("p", _PARTS if parts else "Its go-betweens form no group.", class_="quiet"),
            table(("Addresses", "Paid in", "The busiest"), parts) if parts else None,
            cut_note(len(parts), found.total_parts, "parts are listed, those that were paid most"),
        )

    def _timeline(self) -> Markup:
        transfers = self._case.transfers
        events: list[tuple[float, Content]] = []
        if payments := [row for row in transfers if row.target != FEES]:
            largest = max(payments, key=lambda row: abs(row.weight))
            marked = {payments[0]: "First"}
            marked.setdefault(largest, "Largest")
            marked.setdefault(payments[-1], "Last")
            events += [(row.time, self._step(word, row)) for row, word in marked.items()]
        paged = [it for it in self._alerts if it.severity != "info"] or self._alerts
        events += [event for alert in paged for event in _life_of(alert)]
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

    def _path(self, route: Route) -> Markup:
        rows, half = route.transfers, _PATH_ROWS // 2
        shown = rows if len(rows) <= _PATH_ROWS else (*rows[:half], *rows[-half:])
        money = amount(route.amount, self._context.past.unit_of(route.end))
        return tag(
            "div",
            tag("h3", f"{money} to ", self._names.address(route.end)),
            self._names.transfer_table(shown),
            cut_note(len(shown), len(rows), "hops are listed, the first and the last"),
            class_="path",
        )

    def _labels(self) -> Markup:
        said = labels_in(self._context, self._dossier)
        rows = [(self._names.address(it.address), it.label, it.source) for it in said]
        if not rows:
            return card("Labels", tag("p", "None of its addresses has a label.", class_="quiet"))
        return card(
            "Labels",
            table(("Address", "Label", "Source or reason"), rows[:_LISTED_LABELS]),
            cut_note(_LISTED_LABELS, len(rows), "labels are listed; the bundle has all"),
        )

    def _transfers(self) -> Markup:
        rows = self._case.transfers
        return card(
            "Transfers",
            self._totals(),
            cut_note(_LISTED_TRANSFERS, len(rows), "are listed, the first; the bundle has all"),
            self._names.transfer_table(rows[:_LISTED_TRANSFERS], whole=True),
        )


def _life_of(alert: Alert) -> list[tuple[float, Content]]:
    name = tag("strong", title(alert.name))
    events: list[tuple[float, Content]] = [(alert.time, (name, f" alert {alert.id} fired."))]
    if alert.raised_time is not None:
        events.append((alert.raised_time, (name, f" alert {alert.id}: {rise_of(alert)}.")))
    if alert.resolved_time is not None:
        ending = f" alert {alert.id} resolved. {alert.resolution}".rstrip()
        events.append((alert.resolved_time, (name, ending)))
    return events
