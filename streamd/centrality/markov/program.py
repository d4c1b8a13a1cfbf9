"""The absorption matrix as a list of row operations, which is never multiplied out.

Run forwards on a value for each node, a program gives each node the mean value at the end of its
walks. Run backwards on a starting node, it gives that node's row of end probabilities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamd.centrality.markov.reduction import Endpoints
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.pool import Pool
from streamd.compute.simd import (
    add_scaled,
    fetch,
    is_zero,
    larger,
    load,
    new_block,
    store,
    times_log2,
    zeros,
)
from streamd.compute.sparse import Rows

_AHEAD = 64  # terms between asking for a row and needing it
LANES = 8  # in double precision
_RUN_WORK = 10_000_000  # below this, a run is not worth handing to another thread
_MOST_RUNS = 64
_SUMMED_AT_ONCE = 256  # terms added in the block's own precision


class RowOperations(NamedTuple):
    """Operation `i` sets row `targets[i]` of a block to the weighted sum in row `i` of `terms`."""

    targets: Array  # int32
    terms: Rows
    bounds: Array  # (stages + 1,) int64: a stage is a run of operations
    repeats: Array  # (stages,) int64
    nodes: int
    slots: int  # rows of a block: the nodes, then scratch

    def work(self) -> int:
        """The rows that one run reads or writes."""
        return int(np.diff(self.terms.indptr[self.bounds]) @ self.repeats) + 2 * self.slots

    def work_of_rows(self, count: int) -> int:
        """The work of finding the end probabilities of this many nodes, in double precision."""
        return -(-count // LANES) * self.work()

    def block(self, dtype: DTypeLike) -> Array:
        """(slots, lanes) zeros to run on."""
        return new_block(self.slots, dtype)

    def means(self, *values: Array) -> list[Array]:
        """For each array of node values, every node's mean over where its walks end."""
        block = self.block(np.float64)
        for lane, value in enumerate(values):
            block[: self.nodes, lane] = value
        forwards(self, block)
        return [block[: self.nodes, lane].copy() for lane in range(len(values))]

    def rows(self, starts: Array, block: Array) -> Array:
        """End probabilities from as many nodes as there are lanes. It is a view of `block`."""
        block.fill(0)
        block[starts, np.arange(len(starts))] = 1
        _backwards(self, block)
        return block[: self.nodes]


@lean_kernel
def forwards(program: RowOperations, block: Array) -> None:
    """Each node's row of `block`, (slots, lanes), becomes the mean where its walks end."""
    indptr, sources, weights = program.terms
    last = len(sources) - 1
    for stage in range(len(program.repeats)):
        for _ in range(program.repeats[stage]):
            for operation in range(program.bounds[stage], program.bounds[stage + 1]):
                total = zeros(block)
                for at in range(indptr[operation], indptr[operation + 1]):
                    fetch(block, sources[np.uint64(min(at + _AHEAD, last))])
                    source, weight = sources[np.uint64(at)], weights[np.uint64(at)]
                    total = add_scaled(total, weight, load(block, source))
                store(block, program.targets[operation], total)


@lean_kernel
def _backwards(program: RowOperations, block: Array) -> None:
    """The transpose of `forwards`. An operation that no walk has reached costs one test."""
    indptr, sources, weights = program.terms
    for stage in range(len(program.repeats) - 1, -1, -1):
        for _ in range(program.repeats[stage]):
            for operation in range(program.bounds[stage + 1] - 1, program.bounds[stage] - 1, -1):
                mass = load(block, program.targets[operation])
                if is_zero(mass):
                    continue
                store(block, program.targets[operation], zeros(block))
                for at in range(indptr[operation + 1] - 1, indptr[operation] - 1, -1):
                    fetch(block, sources[np.uint64(max(at - _AHEAD, 0))])
                    source, weight = sources[np.uint64(at)], weights[np.uint64(at)]
                    store(block, source, add_scaled(load(block, source), weight, mass))


class _Job(NamedTuple):
    program: RowOperations
    places: Endpoints
    nodes: Array
    dtype: type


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
