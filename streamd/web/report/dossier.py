"""All that is known of a case, read once, so that its report and its bundle agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from streamd.findings.records import Alert
from streamd.state.caseload import WorkedCase
from streamd.state.notes import Triage
from streamd.web.context import RequestContext
from streamd.web.labels import likely_services
from streamd.web.money import Money
from streamd.web.subgraph import Subgraph


class TriagedAlert(Alert, frozen=True, kw_only=True):
    triage: Triage


class Dossier(NamedTuple):
    case: WorkedCase | None  # None for an alert that has no case
    alerts: Sequence[TriagedAlert]  # oldest first
    subgraph: Subgraph  # with its units
    money: Money


class Entry(NamedTuple):
    """A step on the trail of the case or of one of its alerts."""

    time: float
    author: str
    about: str
    state: str
    change: str
    note: str


class Said(NamedTuple):
    """What one source says of an address."""

    address: str
    label: str
    source: str


def trail_of(dossier: Dossier) -> list[Entry]:
    """Oldest first."""
    case = dossier.case
    entries = [
        Entry(it.time, it.author, f"case {case.id}", it.state or "", it.what, it.note)
        for it in case.trail
    ] if case else []
    entries += [
        Entry(it.time, it.author, f"alert {alert.id}", it.state, "", it.note)
        for alert in dossier.alerts
        for it in alert.triage.trail
    ]
    return sorted(entries, key=lambda it: it.time)


def labels_in(context: RequestContext, dossier: Dossier) -> list[Said]:
    names, rows = dossier.subgraph.names(), list[Said]()
    services = likely_services(context.engine, names)
    for name in names:
        for it in context.engine.monitor.tags_of(name):
            words = ", ".join(filter(None, (it.label, it.category, it.abuse)))
            rows.append(Said(name, words or "watched", it.source))
        rows += [Said(name, "likely service", services[name])] if name in services else []
    return rows
