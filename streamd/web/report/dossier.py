"""All that is known of a case, read once, so that its report and its bundle agree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamd.archive.past import PAGE
from streamd.findings.records import Alert, Transfer
from streamd.graph.spam import are_spam
from streamd.graph.window import Graph
from streamd.state.caseload import WorkedCase
from streamd.state.notes import Triage
from streamd.web.activity import latest_transfers
from streamd.web.context import RequestContext
from streamd.web.evidence import case_subgraph
from streamd.web.labels import likely_services
from streamd.web.money import Money
from streamd.web.subgraph import Subgraph

_OF_ADDED = 1000  # the latest transfers of an address that was added to a case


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


def subgraph_of(context: RequestContext, case: WorkedCase) -> tuple[Subgraph, list[Transfer]]:
    """A case with all its transfers, and those among them of the addresses that people added."""
    if not case.added:
        return case_subgraph(context.history, case), []

    def read(graph: Graph) -> tuple[list[Transfer], list[str]]:
        rows, limits = Counter[Transfer](), []
        for name in case.added:
            nodes = graph.in_every_asset([name]) if graph.address_of(name) == name else [name]
            found = [it for it in nodes if graph.find(it) >= 0]
            limits += [] if found else [f"No transfer of {name} is known."]
            for node in found:
                own, total = latest_transfers(graph, graph.find(node), _OF_ADDED, None, None)
                real = own[(own.source != own.target) & ~are_spam(graph, own.index)]
                rows |= Counter(graph.describe(real))
                if total > len(own):
                    held = f"the latest {len(own):,} of the {total:,} transfers of {node}"
                    limits.append(f"Incomplete: this holds {held}.")
        return sorted(rows.elements(), key=lambda row: row.time), limits

    (added, limits), coverage = context.past.answer(case.added, read, bounds=PAGE)
    limits += [coverage.summary] if coverage.incomplete else []
    whole = case_subgraph(context.history, case, added)
    return replace(whole, limits=(*whole.limits, *limits)), added


def trail_of(dossier: Dossier) -> list[Entry]:
    """Oldest first."""
    case = dossier.case
    entries = (
        [
            Entry(it.time, it.author, f"case {case.id}", it.state or "", it.what, it.note)
            for it in case.trail
        ]
        if case
        else []
    )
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
