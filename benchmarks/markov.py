"""Markov centrality of a million nodes beside SciPy, and a recompute after a small change."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import bicgstab
from scipy.special import entr

from benchmarks import edge_data
from benchmarks.harness import Row, main
from benchmarks.methods import EDGES, stream_graph
from connectors.events import EventBatch
from connectors.sources.synthetic.source import SyntheticSource
from streamd.centrality.markov.centrality import markov_centrality
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from streamd.config_loader import load_config
from streamd.graph.snapshot import Snapshot
from streamd.graph.window import Graph
from streamd.recompute.analysis import Analysis
from streamd.recompute.recomputer import Recomputer

_EXACT_ROWS = 200
_CHANGE = 0.01


def measure(scale: float = 1.0) -> Iterator[Row]:
    _recomputes("", iter(SyntheticSource(batch_records=128)), EDGES // 10)  # loads the kernels
    yield _beside_scipy(stream_graph(scale))
    edges = int(EDGES * scale)
    even = edge_data.batches(2 * edges, edges // 2, per_second=20)
    streams = {
        "random edges": (it.slice(at, at + 500) for it in even for at in range(0, len(it), 500)),
        "the synthetic stream": iter(SyntheticSource(batch_records=128)),
    }
    for name, batches in streams.items():
        yield _recomputes(name, batches, edges)


def _beside_scipy(snapshot: Snapshot) -> Row:
    start = time.perf_counter()
    scores = markov_centrality(snapshot, MarkovSettings(), Options()).values
    ours = time.perf_counter() - start
    # A node that pays nobody scores 0, which would flatter the error and burden the peer.
    payers = np.flatnonzero((np.diff(snapshot.indptr) > 0) & ~snapshot.relay)
    nodes = np.random.default_rng(0).choice(payers, _EXACT_ROWS, replace=False)
    exact_score = _scipy_solver(snapshot)
    start = time.perf_counter()
    exact = np.array([exact_score(node) for node in nodes])
    theirs = (time.perf_counter() - start) / len(nodes) * len(payers)
    error = np.abs(scores[nodes] - exact).mean()
    return Row(
        f"Markov centrality of {len(snapshot):,} nodes, {len(snapshot.indices):,} edges",
        f"{ours:.1f} s, {error:.3f} bit from {len(nodes)} exact rows",
        f"SciPy's BiCGSTAB row by row, {theirs / 3600:.0f} hours extrapolated",
        f"{theirs / ours:,.0f}x",
    )


def _scipy_solver(snapshot: Snapshot) -> Callable[[int], float]:
    """The entropy of a row of (I + diag(W) - A)^-1, where a relay keeps nothing."""
    edges = snapshot.matrix("directed")
    degree = edges.sum(axis=1)
    keeps = ~snapshot.relay | (degree == 0)
    system = (diags_array(keeps + degree) - edges).T.tocsr()
    jacobi = diags_array(1 / system.diagonal())

    def score(node: int) -> float:
        start = np.zeros(len(snapshot))
        start[node] = 1
        # From a guess of zero, the method breaks down at once on a right side so sparse.
        guess = np.full(len(snapshot), 1 / len(snapshot))
        row, failure = bicgstab(system, start, guess, rtol=1e-8, M=jacobi)
        if failure:
            raise RuntimeError(f"SciPy did not converge on row {node}")
        return float(entr(np.maximum(row[keeps], 0)).sum() / np.log(2))

    return score


def _recomputes(name: str, batches: Iterator[EventBatch], transfers: int) -> Row:
    """The window is full, so half of the change is transfers that come and half those that go."""
    config = load_config(overrides={"recompute.clusterings": []})
    graph = Graph(max_edges=transfers)
    while not graph.counters.evicted:
        graph.apply(next(batches))
    recomputer = Recomputer(config.recompute, config.methods, live=True)
    first, _ = _recompute(recomputer, graph)
    before = graph.changes
    while graph.changes - before < _CHANGE * graph.transfers:
        graph.apply(next(batches))
    second, updated = _recompute(recomputer, graph)
    _, fresh = _recompute(Recomputer(config.recompute, config.methods, live=True), graph)
    gap = np.nanmean(np.abs(updated.scores["markov"].values - fresh.scores["markov"].values))
    return Row(
        f"a second recompute after {_CHANGE:.0%} of {graph.transfers:,} edges changed, {name}",
        f"{second:.2f} s, {gap:.3f} bit from one made afresh",
        f"the first, {first:.2f} s",
        f"{second / first:.2f} of it",
    )


def _recompute(recomputer: Recomputer, graph: Graph) -> tuple[float, Analysis]:
    start = time.perf_counter()
    recomputer.end(analysis := recomputer.begin(graph)())
    return time.perf_counter() - start, analysis


if __name__ == "__main__":
    main(measure)
