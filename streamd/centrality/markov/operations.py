"""The absorption matrix as a list of row operations, which is never multiplied out.

Run forwards on a value for each node, a program gives each node the mean value at the end of its
walks. Run backwards on a starting node, it gives that node's row of end probabilities.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamd.centrality.markov.chain import Rows
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.simd import (
    add_scaled,
    fetch,
    is_zero,
    load,
    new_block,
    store,
    zeros,
)

_AHEAD = 64  # terms between asking for a row and needing it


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
