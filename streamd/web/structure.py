"""A case's key addresses, by split-and-transfer entropy, and its parts, by absorption clusters."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.events import RELAY_PREFIX
from connectors.wording import counted
from streamd.centrality.options import Options
from streamd.centrality.settings import FlowSettings
from streamd.compute.kernels import Array
from streamd.config import Config
from streamd.engine import Engine
from streamd.graph.convert import from_edges
from streamd.graph.services import are_services
from streamd.graph.snapshot import Snapshot
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS
from streamd.tracing.records import FEES, NO_ADDRESS
from streamd.web.subgraph import Subgraph

KEY_ADDRESSES, LISTED_PARTS, LISTED_MEMBERS = 10, 50, 100
MOST_PAIRS = 4000  # of payer and payee, among which parts are sought
# The window's settings are for other questions, and a case should read the same everywhere.
_METHODS = Config().methods._replace(flow=FlowSettings(prune=1e-4, budget=20_000_000), threads=1)


class KeyAddress(msgspec.Struct, frozen=True):
    node: str
    bits: float  # the entropy of where the money that it handled ends up
    amount: float  # that it handled in the case, in its own asset
    payees: int


class CasePart(msgspec.Struct, frozen=True):
    addresses: int
    amount: float  # paid into it from outside it, in the asset of its members
    members: Sequence[str]  # at most 100, those that handled most first


class Structure(msgspec.Struct, frozen=True):
    """Neither method knows of time, and neither follows money from one asset into another."""

    key_addresses: Sequence[KeyAddress]  # at most 10, by `bits` times `amount`
    parts: Sequence[CasePart]  # at most 50, those that were paid most first
    total_parts: int
    limits: Sequence[str]  # a sentence for each way in which the transfers or the search were cut


class CaseGraph(NamedTuple):
    """A case's payments, with each pair's added up. The arrays have a value for each node."""

    snapshot: Snapshot
    names: list[str]
    is_source: Array
    handled: Array  # what it received or paid, whichever is more
    scale: Array  # the most that any node in its asset handled, so that assets can be compared

    @classmethod
    def of(cls, case: Subgraph, services: Container[str]) -> CaseGraph:
        rows = [it for it in case.transfers if it.weight > 0 and it.source != it.target]
        rows = [it for it in rows if {FEES, NO_ADDRESS}.isdisjoint((it.source, it.target))]
        names = sorted({name for it in rows for name in (it.source, it.target)})
        number, sources = {name: at for at, name in enumerate(names)}, set(case.sources)
        payers = np.array([number[it.source] for it in rows], np.int64)
        payees = np.array([number[it.target] for it in rows], np.int64)
        weight = np.array([it.weight for it in rows], np.float64)
        is_source = np.array([name in sources for name in names], np.bool_)
        snapshot = replace(
            from_edges(names, payers, payees, weight),
            relay=np.array([name.startswith(RELAY_PREFIX) for name in names], np.bool_),
            service=np.array([name in services for name in names], np.bool_) & ~is_source,
        )
        handled = np.maximum(*(np.bincount(it, weight, len(names)) for it in (payers, payees)))
        asset = np.unique([*map(case.unit_of, names)], return_inverse=True)[1]
        most = np.zeros(len(names))
        np.maximum.at(most, asset, handled)
        return cls(snapshot, names, is_source, handled, most[asset])


def structure_of(engine: Engine, case: Subgraph) -> Structure:
    """`case` has its units. Services are those that the lists and the window show now."""
    names = case.names()
    with engine.graph.lock:
        behaves = are_services(engine.graph, engine.graph.find_all(names))
    tagged = engine.watchlist.is_service
    services = {name for name, it in zip(names, behaves, strict=True) if it or tagged(name)}
    graph = CaseGraph.of(case, services)
    if not graph.names:
        return Structure((), (), 0, case.limits)
    bits, scores, is_cut = key_scores(graph)
    payees = np.diff(graph.snapshot.indptr)
    keys = [
        KeyAddress(graph.names[at], float(bits[at]), float(graph.handled[at]), int(payees[at]))
        for at in np.argsort(-scores, kind="stable")[:KEY_ADDRESSES]
        if scores[at] > 0
    ]
    labels, left_out = part_labels(graph)
    parts, total = _parts(graph, labels)
    limits = [*case.limits]
    if is_cut:
        limits.append("The money takes too many paths to follow them all, so the bits are rough.")
    if left_out:
        limits.append(
            f"Parts were sought among the {MOST_PAIRS:,} largest flows between two addresses, "
            f"without {counted(left_out, 'smaller one')}."
        )
    return Structure(keys, parts, total, limits)


def key_scores(graph: CaseGraph) -> tuple[Array, Array, bool]:
    """Each node's entropy in bits, its score, and whether the search for them was cut short.

    The score is the paper's entropy scaled by volume. Without that, whoever sent dust to the source
    would rank with it.
    """
    found = CENTRALITIES["flow"](graph.snapshot, _METHODS, Options())
    bits = np.nan_to_num(found.values).round(9)
    return bits, bits * graph.handled / graph.scale, found.truncated


def part_labels(graph: CaseGraph) -> tuple[Array, int]:
    """Each node's cluster, or -1 for a relay, and how many of the smallest pairs were left out.

    Sources and services deal with every part and would make them one, so each stays alone. Walks go
    both ways: along the money alone, they pile up at each cash-out and cut a branch to pieces.
    """
    snapshot, apart = graph.snapshot, graph.is_source | graph.snapshot.service
    payers, payees = snapshot.sources(), snapshot.indices
    inner = np.flatnonzero(~apart[payers] & ~apart[payees])
    shares = snapshot.weight[inner] / graph.scale[payers[inner]]
    kept = inner[np.argsort(-shares, kind="stable")[:MOST_PAIRS]]
    nodes, ends = np.unique(np.append(payers[kept], payees[kept]), return_inverse=True)
    labels = np.arange(len(snapshot)) + len(snapshot)
    if len(nodes):
        names = (graph.names[at] for at in nodes)
        linked = from_edges(names, ends[: len(kept)], ends[len(kept) :], np.ones(len(kept)))
        linked = replace(linked, relay=snapshot.relay[nodes])
        labels[nodes] = CLUSTERINGS["absorption"](linked, _METHODS, Options("undirected")).labels
    return np.where(snapshot.relay, -1, labels), len(inner) - len(kept)


def _parts(graph: CaseGraph, labels: Array) -> tuple[list[CasePart], int]:
    """The listed ones of the clusters with two addresses or more, and the number of them all."""
    snapshot, listed = graph.snapshot, labels >= 0
    payers, payees = snapshot.sources(), snapshot.indices
    sizes = np.bincount(labels[listed], minlength=1)
    # A relay counts with its largest payer, so that money inside a part is not paid into it again.
    sides, rising = labels.copy(), np.argsort(snapshot.weight, kind="stable")
    into_relay = rising[snapshot.relay[payees[rising]]]
    sides[payees[into_relay]] = labels[payers[into_relay]]
    enters = (sides[payers] != labels[payees]) & listed[payees]
    paid = np.bincount(labels[payees[enters]], snapshot.weight[enters], len(sizes))
    scale = np.ones(len(sizes))
    scale[labels[listed]] = graph.scale[listed]
    order = np.lexsort((-sizes, -paid / scale))
    order, busiest = order[sizes[order] > 1], np.argsort(-graph.handled, kind="stable")
    parts = []
    for part in order[:LISTED_PARTS]:
        members = busiest[labels[busiest] == part][:LISTED_MEMBERS]
        names = [graph.names[at] for at in members]
        parts.append(CasePart(int(sizes[part]), float(paid[part]), names))
    return parts, len(order)
