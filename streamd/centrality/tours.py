"""The walker's by-product: how often tours visit each node."""

from __future__ import annotations

import numpy as np
from msgspec.structs import replace

from streamd.centrality.options import Options
from streamd.compute.kernels import Array
from streamd.compute.pool import LocalPool
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.graph.window import Graph
from streamd.walker.explore import TourPlan
from streamd.walker.settings import WalkerSettings

# Small graphs get more tours than `tours_per_node`, for precision, and large ones fewer.
_LEAST_TOURS, _MOST_TOURS = 100_000, 4_000_000
_PARTS = 16
_VISITS_AT_A_TIME = 2_000_000


def tour_centrality(snapshot: Snapshot, settings: WalkerSettings, options: Options) -> Scores:
    """Each node's share of all visits; `in-community`: of accepted tours' visits, less that."""
    graph = Graph.from_snapshot(snapshot)
    plan = TourPlan.of(graph, replace(settings, two_core=False), options.seed)
    walkable = plan.walk_graph.adjacency.nodes["strength"] > 0
    nodes = np.flatnonzero(walkable & ~snapshot.relay).astype(np.int32)
    wanted = min(max(settings.tours_per_node * len(nodes), _LEAST_TOURS), _MOST_TOURS)
    tours = len(nodes) * -(-wanted // max(len(nodes), 1))
    pool = options.pool or LocalPool(options.threads)
    parts = pool.map(_count_visits, (plan, nodes), tours, tours // _PARTS + 1)
    visits = sum(parts, np.zeros((2, len(snapshot)))) * ~snapshot.relay
    plain, filtered = visits / np.maximum(visits.sum(axis=1, keepdims=True), 1)
    notes: tuple[str, ...] = ()
    if settings.centrality == "in-community" and not filtered.any():
        notes = ("No tour passed the entropy filter; raise walker.entropy_threshold.",)
    values = plain if settings.centrality == "visits" else filtered - plain
    return Scores(np.where(snapshot.relay, np.nan, values), notes=notes, figures={"tours": tours})


def _count_visits(shared: tuple[TourPlan, Array], first: int, end: int) -> Array:
    """Visits by all of the tours `first:end`, and by the accepted ones."""
    plan, nodes = shared
    size = len(plan.walk_graph.adjacency.nodes)
    visits = np.zeros((2, size), np.int32)
    stride = _VISITS_AT_A_TIME // plan.settings.tour_length
    for start in range(first, end, stride):
        tours = plan.walk(nodes[np.arange(start, min(start + stride, end)) % len(nodes)], start)
        for row, kept in enumerate(
            (np.isfinite(tours.entropy), tours.entropy <= plan.limits.max_entropy)
        ):
            visits[row] += np.bincount(tours.visits[kept].ravel(), minlength=size)
    return visits
