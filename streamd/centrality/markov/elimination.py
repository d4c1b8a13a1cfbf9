"""Gaussian elimination inside strong components.

Every pivot is a sum of probabilities and never a difference (Grassmann, Taksar and Heyman's form),
so a cycle that a walker leaves once in a billion steps is solved as accurately as any other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.sparse import Rows

_LEAST_PROGRESS = 0.04  # the share of nodes below which a round is not worth its cost


class Cycles(NamedTuple):
    """What is left to solve: value = own part + `move` @ values. No edge joins two components."""

    nodes: Array  # (k,) ascending
    move: csr_array  # (k, k)
    leave: Array  # (k,) 1 less the sum of the row

    def part(self, keep: Array) -> Cycles:
        places = np.flatnonzero(keep)
        return Cycles(self.nodes[places], self.move[places][:, places], self.leave[places])


class Operations(NamedTuple):
    """A run of row operations: row `targets[i]` becomes the weighted sum in row `i` of `terms`."""

    targets: Array
    terms: Rows


def operations(
    targets: Array, own: Array, others: csr_array, sources: Array, *, idle: bool = False
) -> Operations:
    """target = own * target + others @ sources. Those that change nothing are kept if `idle`."""
    rows = Rows.of(others)
    needed = np.flatnonzero((np.diff(rows.indptr) > 0) | (own != 1) | idle)
    starts = rows.indptr[needed]  # each row's own term goes before its others
    terms = Rows(
        np.append(starts, rows.indptr[-1]) + np.arange(len(needed) + 1),
        np.insert(sources[rows.indices], starts, targets[needed]),
        np.insert(rows.data, starts, own[needed]),
    )
    return Operations(targets[needed], terms)


def eliminate_sparsely(
    cycles: Cycles, fill: int, before: list[Operations], after: list[Operations]
) -> Cycles:
    """Remove, in rounds, nodes whose removal adds at most `fill` edges.

    `before` gains the operations that hand their part to the nodes that stay. `after` gains, last
    first, those that work out their values from the nodes that stayed.
    """
    while size := len(cycles.nodes):
        chosen = np.zeros(size, np.bool_)
        _choose(Rows.of(cycles.move), fill, np.zeros(size, np.int64), chosen)
        gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        if len(gone) < _LEAST_PROGRESS * size:
            break
        onward, staying = cycles.move[gone][:, kept], cycles.move[kept]
        inward = staying[:, gone]
        move = staying[:, kept] + inward @ onward
        leave = cycles.leave[kept] + inward @ cycles.leave[gone]
        scale = np.empty(len(kept))
        _drop_self_loops(Rows.of(move), leave, Rows.of(inward), scale)
        move.eliminate_zeros()
        gone, kept = cycles.nodes[gone], cycles.nodes[kept]
        before.append(operations(kept, scale, inward, gone))
        after.append(operations(gone, np.ones(len(gone)), onward, kept))
        cycles = Cycles(kept, move, leave)
    return cycles


@lean_kernel
def _choose(move: Rows, fill: int, in_degree: Array, chosen: Array) -> None:
    """Cheap nodes, no two of them neighbours, so that they can all go at once."""
    for target in move.indices:
        in_degree[target] += 1
    for node in range(len(chosen)):
        start, stop = move.indptr[node], move.indptr[node + 1]
        into, out = in_degree[node], stop - start
        free = into >= 0 and into * out - into - out <= fill
        while free and start < stop:
            free = not chosen[move.indices[start]]
            start += 1
        if free:
            chosen[node] = True
            for at in range(move.indptr[node], stop):
                in_degree[move.indices[at]] = -1


@lean_kernel
def _drop_self_loops(move: Rows, leave: Array, inward: Rows, scale: Array) -> None:
    """Condition each row on not returning at once. `scale` gets the factor."""
    for node in range(len(leave)):
        total, loops = leave[node], False
        for at in range(move.indptr[node], move.indptr[node + 1]):
            if move.indices[at] == node:
                move.data[at], loops = 0.0, True
            total += move.data[at]
        scale[node] = 1 / total if loops else 1.0
        leave[node] *= scale[node]
        for at in range(move.indptr[node], move.indptr[node + 1]):
            move.data[at] *= scale[node]
        for at in range(inward.indptr[node], inward.indptr[node + 1]):
            inward.data[at] *= scale[node]


def eliminate_densely(cycles: Cycles, bounds: Array) -> Operations:
    """Solve each component `bounds[i]:bounds[i + 1]` outright, at the cube of its size."""
    sizes = np.diff(bounds)
    room = int(sizes @ (sizes + 1))
    targets = np.empty(2 * len(cycles.nodes), np.int32)
    terms = Rows.empty(len(targets), room)
    square = np.empty((sizes.max(), sizes.max() + 1))
    _factorise(cycles.nodes, Rows.of(cycles.move), cycles.leave, bounds, square, targets, terms)
    return Operations(targets, terms.trimmed())


@lean_kernel
def _factorise(
    nodes: Array,
    move: Rows,
    leave: Array,
    bounds: Array,
    square: Array,
    targets: Array,
    terms: Rows,
) -> None:
    """LU decomposition, row by row. The column after the last holds the chance of leaving."""
    operation = used = 0
    for component in range(len(bounds) - 1):
        first, size = bounds[component], bounds[component + 1] - bounds[component]
        for node in range(size):
            row = square[node]
            for column in range(size):
                row[column] = 0.0
            for at in range(move.indptr[first + node], move.indptr[first + node + 1]):
                row[move.indices[at] - first] = move.data[at]
            row[size] = leave[first + node]
            for pivot in range(node):
                share, onward = row[pivot], square[pivot]
                if share != 0:
                    for column in range(np.uint64(pivot + 1), np.uint64(size + 1)):
                        row[column] += share * onward[column]
            row[node], total = 1.0, 0.0
            for column in range(node + 1, size + 1):
                total += row[column]
            for column in range(size + 1):
                row[column] /= total
        for turn in range(2 * size):  # down the lower triangle, then up the upper one
            down = turn < size
            node = turn if down else 2 * size - 1 - turn
            for column in range(0 if down else node, node + 1 if down else size):
                weight = square[node, column] if down or column != node else 1.0
                if weight != 0:
                    terms.indices[used], terms.data[used] = nodes[first + column], weight
                    used += 1
            targets[operation], terms.indptr[operation + 1] = nodes[first + node], used
            operation += 1
