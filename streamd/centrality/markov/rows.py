"""Exact scores, from whole rows of the absorption matrix, a block of rows at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.operations import RowOperations
from streamd.centrality.markov.reduction import Endpoints
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.pool import Pool
from streamd.compute.simd import (
    add_scaled,
    is_zero,
    larger,
    load,
    new_block,
    store,
    times_log2,
    zeros,
)

LANES = 8  # in double precision
_RUN_WORK = 10_000_000  # below this, a run is not worth handing to another thread
_MOST_RUNS = 64
_SUMMED_AT_ONCE = 256  # terms added in the block's own precision


class _Job(NamedTuple):
    program: RowOperations
    places: Endpoints
    nodes: Array
    dtype: type


def work(program: RowOperations, rows: int) -> int:
    """The block rows read or written in solving this many rows in double precision."""
    return -(-rows // LANES) * program.work()


def score_rows(
    program: RowOperations, places: Endpoints, nodes: Array, dtype: type, pool: Pool
) -> Array:
    """(2, nodes): each node's score, and its largest end probability."""
    lanes = new_block(0, dtype).shape[1]
    grain = lanes * max(_RUN_WORK // program.work(), len(nodes) // (lanes * _MOST_RUNS), 1)
    parts = pool.map(_score_rows, _Job(program, places, nodes, dtype), len(nodes), grain)
    return np.concatenate(parts, axis=1)


def _score_rows(job: _Job, start: int, stop: int) -> Array:
    block, sums = job.program.block(job.dtype), new_block(2, job.dtype)
    lanes = block.shape[1]
    results = np.zeros((2, stop - start + lanes))
    for at in range(start, stop, lanes):
        rows = job.program.rows(job.nodes[at : min(at + lanes, stop)], block)
        _entropies(rows, job.places, sums, results[0, at - start :], results[1, at - start :])
    return results[:, : stop - start]


@lean_kernel
def _entropies(rows: Array, places: Endpoints, sums: Array, score: Array, largest: Array) -> None:
    for start in range(0, len(rows), _SUMMED_AT_ONCE):
        entropy = peak = zeros(rows)
        for end in range(start, min(start + _SUMMED_AT_ONCE, len(rows))):
            shares = load(rows, end)
            if not is_zero(shares):
                entropy = add_scaled(entropy, -places.weight[end], times_log2(shares))
                entropy = add_scaled(entropy, places.inner[end], shares)
                peak = larger(peak, add_scaled(zeros(rows), places.peak[end], shares))
        store(sums, 0, entropy)
        store(sums, 1, peak)
        for lane in range(rows.shape[1]):
            score[lane] += sums[0, lane]
            largest[lane] = max(largest[lane], sums[1, lane])
