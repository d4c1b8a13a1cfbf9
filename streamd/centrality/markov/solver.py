"""Turns a chain into a program, choosing for each strong component how it is solved.

Components are taken sinks first, so an edge between two of them is read once. Inside one, nodes of
low degree are eliminated. The rest is factorised if it is small, and swept if it is large.

Every pivot is a sum of probabilities and never a difference (Grassmann, Taksar and Heyman's form),
so a cycle that a walker leaves once in a billion steps is solved as accurately as any other.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from streamd.centrality.markov.chain import Chain
from streamd.centrality.markov.program import RowOperations
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.sparse import Rows

_LEAST_PROGRESS = 0.04  # the share of nodes below which a round is not worth its cost

_ALWAYS_DENSE = 160  # nodes
_MOST_DENSE = 3000  # 72 MB, and a few seconds
_FILLS = (8, 32, 128)  # tried in turn on a component that sweeps do not solve
_STIFF_SWEEPS, _STIFF_RESIDUAL = 100, 0.01
_LEAST_SWEEPS, _MOST_SWEEPS, _SWEEP_WORK = 100, 5000, 200_000_000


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
        scale = _drop_self_loops(Rows.of(move), leave)
        inward.data *= Rows.of(inward).spread(scale)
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


def _drop_self_loops(move: Rows, leave: Array) -> Array:
    """Condition each row, in place, on not returning at once. Returns each row's factor."""
    rows, total, scale = move.spread(np.arange(len(leave))), leave.copy(), np.ones(len(leave))
    loops = np.flatnonzero(move.indices == rows)
    move.data[loops] = 0.0
    np.add.at(total, rows, move.data)
    scale[rows[loops]] = 1 / total[rows[loops]]
    move.data[:] *= scale[rows]
    leave *= scale
    return scale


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


@dataclass(frozen=True)
class Solver:
    """Stages come in threes: direct operations, a first guess, and one component's sweep."""

    draft: RowOperations
    swept: Rows  # the swept nodes' edges among themselves
    swept_bounds: Array

    def program(self, residual: float) -> RowOperations:
        """Sweep until at most this share of any walk is under way, or the budget is spent.

        What is still under way then counts as ending where it stands.
        """
        edges = np.diff(self.swept.indptr[self.swept_bounds])
        most = min(max(_SWEEP_WORK // max(edges.sum(), 1), _LEAST_SWEEPS), _MOST_SWEEPS)
        repeats = self.draft.repeats.copy()
        if len(edges):
            repeats[2::3] = _sweeps(self.swept, self.swept_bounds, residual, int(most))[0]
        return self.draft._replace(repeats=repeats)

    def residual(self, program: RowOperations) -> Array:
        """For each node, the share of its walks that `program` leaves under way."""
        if len(self.swept_bounds) == 1:
            return np.zeros(program.nodes)
        repeats = program.repeats.copy()
        repeats[1::3] = 0
        (ended,) = program._replace(repeats=repeats).means(np.ones(program.nodes))
        return np.maximum(1 - ended, 0)


def build_solver(chain: Chain) -> Solver:
    """Factorise what is cheap to, and leave the rest to sweeps."""
    if chain.steps:
        return Solver(_finite_program(chain), Rows.empty(0, 0), np.zeros(1, np.int64))
    nodes = np.arange(len(chain), dtype=np.int32)
    outward, cycles = _split(chain)
    before: list[Operations] = [operations(nodes, chain.stop, outward, nodes)]
    after: list[Operations] = []
    if np.diff(_bounds(chain, cycles)).max(initial=0) > _ALWAYS_DENSE:
        cycles = eliminate_sparsely(cycles, 0, before, after)
    dense, stiff = _classify(chain, cycles)
    for fill in _FILLS:
        if not stiff:
            break
        cycles = eliminate_sparsely(cycles, fill, before, after)
        dense, stiff = _classify(chain, cycles)
    if dense.any():
        small, cycles = cycles.part(dense), cycles.part(~dense)
        before.append(eliminate_densely(small, _bounds(chain, small)))
    return _assemble(chain, before, cycles, after[::-1])


def _split(chain: Chain) -> tuple[csr_array, Cycles]:
    """The edges between components, and those inside them."""
    size, edges = len(chain), chain.move
    is_inside = chain.component[edges.indices] == edges.spread(chain.component)
    outward, inside = edges.where(~is_inside).matrix(size), edges.where(is_inside)
    cyclic = np.diff(inside.indptr) > 0
    nodes = np.flatnonzero(cyclic).astype(np.int32)
    number = np.cumsum(cyclic, dtype=np.int32) - np.int32(1)
    starts = np.append(inside.indptr[nodes], inside.indptr[-1])
    move = Rows(starts, number[inside.indices], inside.data).matrix(len(nodes))
    return outward, Cycles(nodes, move, (chain.stop + outward @ np.ones(size))[nodes])


def _bounds(chain: Chain, cycles: Cycles) -> Array:
    return np.flatnonzero(np.diff(chain.component[cycles.nodes], prepend=-1, append=-2))


def _classify(chain: Chain, cycles: Cycles) -> tuple[Array, bool]:
    """Which nodes to factorise, and whether the rest hold a cycle that sweeps would not drain."""
    bounds, move = _bounds(chain, cycles), Rows.of(cycles.move)
    sizes = np.diff(bounds)
    dense, slow = sizes <= _ALWAYS_DENSE, np.zeros(len(sizes), np.bool_)
    if not dense.all():
        sweeps, left = _sweeps(move, bounds, _STIFF_RESIDUAL, _STIFF_SWEEPS)
        slow = left > _STIFF_RESIDUAL
        # Nine digits take about five times the sweeps that two do.
        cheaper = sizes**2 < 5 * sweeps * np.diff(move.indptr[bounds])
        dense |= (slow | cheaper) & (sizes <= _MOST_DENSE)
    return np.repeat(dense, sizes), bool((slow & ~dense).any())


def _sweeps(move: Rows, bounds: Array, residual: float, most: int) -> tuple[Array, Array]:
    sweeps, left = np.zeros(len(bounds) - 1, np.int64), np.ones(len(bounds) - 1)
    _drain(move, bounds, residual, most, np.ones(bounds[-1]), sweeps, left)
    return sweeps, left


@lean_kernel
def _drain(
    move: Rows, bounds: Array, residual: float, most: int, moving: Array, sweeps: Array, left: Array
) -> None:
    """Count the sweeps after which no walk has more than `residual` still inside its component."""
    for component in range(len(sweeps)):
        while left[component] > residual and sweeps[component] < most:
            largest = 0.0
            for node in range(bounds[component], bounds[component + 1]):
                total = 0.0
                for at in range(np.uint64(move.indptr[node]), np.uint64(move.indptr[node + 1])):
                    total += move.data[at] * moving[np.uint32(move.indices[at])]
                moving[node], largest = total, max(largest, total)
            left[component] = largest
            sweeps[component] += 1


def _assemble(
    chain: Chain, before: list[Operations], swept: Cycles, after: list[Operations]
) -> Solver:
    size, count = len(chain), len(swept.nodes)
    scratch = np.arange(size, size + count, dtype=np.int32)
    each = np.arange(count + 1)
    scale = np.divide(1, swept.leave, out=np.zeros(count), where=swept.leave > 1e-30)
    keep = Operations(scratch, Rows(each, swept.nodes, np.ones(count)))
    guess = Operations(swept.nodes, Rows(each, swept.nodes, scale))
    sweep = operations(scratch, np.ones(count), swept.move, swept.nodes, idle=True)
    parts = [*before, keep, guess, sweep._replace(targets=swept.nodes), *after]
    component = np.append(chain.component, chain.component[swept.nodes])
    targets = np.concatenate([part.targets for part in parts])
    order = np.argsort(component[targets], kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    bounds = _bounds(chain, swept)
    guesses = sum(len(part.targets) for part in before) + count
    starts, sizes = place[guesses + bounds[:-1]], np.diff(bounds)
    edges = np.column_stack([starts, starts + sizes, starts + 2 * sizes]).ravel()
    stages = np.concatenate([[0], edges, [len(order)]])
    terms = Rows.stacked([part.terms for part in parts]).take(order)
    repeats = np.ones(len(stages) - 1, np.int64)
    draft = RowOperations(targets[order], terms, stages, repeats, size, size + count)
    return Solver(draft, Rows.of(swept.move), bounds)


def _finite_program(chain: Chain) -> RowOperations:
    """Walks of `chain.steps` steps. A block holds the means so far, the values, and the next means.

    Passing through a relay takes no step: relays are brought up to date before each one.
    """
    size, move = len(chain), chain.move.matrix(len(chain))
    nodes = np.arange(size, dtype=np.int32)
    relays, others = nodes[chain.stop == 0], nodes[chain.stop > 0]
    step = hstack([move + diags_array(chain.stay), diags_array(chain.stop)], format="csr")
    copies = np.arange(len(others) + 1), np.ones(len(others))
    parts = [
        Operations(others + size, Rows(copies[0], others, copies[1])),
        Operations(relays, Rows.of(move[relays])),
        Operations(others + 2 * size, Rows.of(step[others])),
        Operations(others, Rows(copies[0], others + 2 * size, copies[1])),
    ]
    targets = np.concatenate([part.targets for part in parts])
    terms = Rows.stacked([part.terms for part in parts])
    bounds = np.array([0, len(others), len(targets)])
    return RowOperations(targets, terms, bounds, np.array([1, chain.steps]), size, 3 * size)
