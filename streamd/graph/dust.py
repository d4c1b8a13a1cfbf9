"""An asset's median transfer, and the amount below which a transfer is dust.

Both come from a sample of the window as it stands, so they are the same after a restart.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamd.compute.kernels import Array, lean_kernel
from streamd.graph.reading import (
    Adjacency,
    Log,
    entry_at,
    is_live,
    is_receipt,
    rank_of_row,
    row_of,
)

if TYPE_CHECKING:
    from streamd.graph.window import Graph

# Twice what Bitcoin's nodes refuse to relay as dust, so it holds before any median is known.
ALWAYS_DUST = {"BTC": 1092e-8}
_SAMPLE = 4096  # rows
_LEAST_SAMPLED = 9  # transfers in an asset, unless they are all that it has
_LOOK_BACK = 32  # of a payer's transfers, for the money that it pays with


class _Sample(NamedTuple):
    of: tuple[int, int, int]  # the state of the graph that it was drawn from
    rows: dict[str, Array]  # by asset
    ordinary: dict[str, float]  # by asset, once `_ordinary` has been asked


_samples: WeakKeyDictionary[Graph, _Sample] = WeakKeyDictionary()


def dust_amount(graph: Graph, name: str, share: float) -> float:
    """The largest amount that is dust in a node's asset: `share` of its median transfer.

    `share` is the setting `watch.dust`. `name` need not be in the window. Where an asset is too
    rare to have a median, only 0 is dust.

    Hold the graph's lock, unless yours is the thread that changes it.
    """
    sample, asset = _sample_of(graph), graph.asset_of(name)
    if asset in sample.rows and asset not in sample.ordinary:
        sample.ordinary[asset] = _ordinary(graph, sample.rows[asset])
    floor = ALWAYS_DUST.get(graph.unit_of(name), 0.0) if share else 0.0
    return max(share * sample.ordinary.get(asset, 0.0), floor)


def median_transfer(graph: Graph, name: str) -> float:
    """In a node's asset, without transfers of nothing; 0 where there are too few to say."""
    rows = _sample_of(graph).rows.get(graph.asset_of(name))
    return 0.0 if rows is None else float(np.median(graph.log.weight[rows]))


def _ordinary(graph: Graph, rows: Array) -> float:
    """The median, unless someone has driven it up by sending one large sum round and round.

    That costs only fees. So the median is capped at the upper quartile of the payers who bring
    money that they were not just paid. Each counts once, and needs a large sum of its own.
    """
    is_fresh = np.empty(len(rows), np.bool_)
    _find_fresh(graph.adjacency, graph.log, rows, is_fresh)
    _, first = np.unique(graph.log.source[rows[is_fresh]], return_index=True)
    fresh, count = np.sort(graph.log.weight[rows[is_fresh][first]]), len(first)
    cap = fresh[max(count // 2, 3 * (count - 1) // 4)] if count else np.inf
    # The lower of two middle transfers counts, or in a short log one whale makes the rest dust.
    return float(min(np.quantile(graph.log.weight[rows], 0.5, method="lower"), cap))


def _sample_of(graph: Graph) -> _Sample:
    state = graph.changes, graph.log_end, graph.live_rows
    if (sample := _samples.get(graph)) is None or sample.of != state:
        size, live = min(_SAMPLE, graph.live_rows), graph.live_rows
        rows = np.arange(size) * live // max(size, 1)
        if graph.log_end - graph.log_start == live:
            rows += graph.log_start
        else:
            _rows_of_ranks(graph.log, graph.log_start, rows)
        rows = rows[graph.is_edge(rows) & (graph.log.weight[rows] > 0)]
        assets, codes = graph.assets_of_nodes(graph.log.source[rows])
        least = 1 if size == live else _LEAST_SAMPLED
        common = np.flatnonzero(np.bincount(codes) >= least).tolist()
        by_asset = {assets[code]: rows[codes == code] for code in common}
        sample = _samples[graph] = _Sample(state, by_asset, {})
    return sample


@lean_kernel
def _rows_of_ranks(log: Log, start: int, ranks: Array) -> None:
    """Replace each of these rising ranks among the live rows by that row's index."""
    row, passed = start, 0
    for at in range(len(ranks)):
        while passed < ranks[at] or not is_live(log, row):
            passed += is_live(log, row)
            row += 1
        ranks[at] = row


@lean_kernel
def _find_fresh(adjacency: Adjacency, log: Log, rows: Array, is_fresh: Array) -> None:
    """For each row, whether it pays over twice what its payer had lately received."""
    for at in range(len(rows)):
        node, received = adjacency.nodes[log.source[rows[at]]], 0.0
        stop = rank_of_row(adjacency, node, rows[at])
        for rank in range(max(stop - _LOOK_BACK, 0), stop):
            entry = entry_at(adjacency, node, rank)
            received += log.weight[row_of(entry)] if is_receipt(entry) else 0.0
        is_fresh[at] = log.weight[rows[at]] > 2 * received
