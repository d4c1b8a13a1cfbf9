"""Solves the easy part of a chain, and shrinks the rest.

Most of a payment graph is trees that only one node pays into. To every walk from outside, such a
tree and that node are one place, with a fixed entropy inside. Many other nodes reach so little that
their walks can be followed to the end. What remains is the far nodes, and what they can reach.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.chain import Chain
from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.compute.sparse import Rows

_NEGLIGIBLE = 1e-13
_MOST_PASSES = 256
_PUSH_WORK, _LEAST_BUDGET, _MOST_BUDGET = 10_000_000, 128, 4096  # edges, in all and for a node


class Pushed(NamedTuple):
    """The nodes that a push has reached, in order of discovery."""

    place: Array  # (n,) int32: where the node is listed, if it is; never cleared
    nodes: Array  # int32
    arrived: Array  # the mass that has come to the node
    waiting: Array  # the part of it that has not been passed on

    @classmethod
    def empty(cls, nodes: int, room: int) -> Pushed:
        return cls(np.zeros(nodes, np.int32), np.zeros(room, np.int32), *np.zeros((2, room)))


@step
def push(move: Rows, start: int, threshold: float, budget: int, to: Pushed) -> tuple[int, bool]:
    """Pass mass on from `start` over at most `budget` edges, or over its own if they are more.

    A node is pushed when its mass for each edge reaches `threshold`, which falls with each pass.
    Returns how many nodes were reached, and whether nothing is left waiting. A walk ends at a node
    with the probability `arrived * stop`.
    """
    to.nodes[0], to.place[start], to.arrived[0], to.waiting[0] = start, 0, 1.0, 1.0
    count = 1
    for _ in range(_MOST_PASSES):
        listed, settled = 0, True
        while listed < count:
            node, mass = np.uint32(to.nodes[listed]), to.waiting[listed]
            first, degree = move.indptr[node], move.indptr[node + 1] - move.indptr[node]
            listed += 1
            # `&` and `|` in place of branches, which would each be a guess at memory not yet read.
            waits = (mass > _NEGLIGIBLE) & (degree > 0)
            settled &= not waits
            prefetch(move.indices, first)
            prefetch(move.data, first)
            if not waits & ((count == 1) | (mass >= threshold * degree)):
                continue
            if count > 1 and degree > budget:
                return count, False
            budget, to.waiting[listed - 1] = budget - degree, 0.0
            for at in range(np.uint64(first), np.uint64(first + degree)):
                target = np.uint32(move.indices[at])
                place = np.uint32(to.place[target])
                if (place >= count) | (to.nodes[place] != target):
                    to.place[target], to.nodes[count] = count, target
                    to.arrived[count] = to.waiting[count] = mass * move.data[at]
                    prefetch(move.indptr, target)
                    count += 1
                else:
                    to.arrived[place] += mass * move.data[at]
                    to.waiting[place] += mass * move.data[at]
        if settled:
            return count, True
        threshold /= 4
    return count, False


class PartialScores(NamedTuple):
    """What is known of each node so far."""

    score: Array
    largest: Array  # its largest end probability; a lower bound unless `exact`
    exact: Array

    def part(self, nodes: Array) -> PartialScores:
        return PartialScores(*(column[nodes] for column in self))


class Endpoints(NamedTuple):
    """Where walks end: a node, with the trees that hang from it."""

    stop: Array
    weight: Array  # the mean node weight inside
    inner: Array  # the weighted entropy inside
    peak: Array  # the share of the likeliest node inside


class ReducedChain(NamedTuple):
    """A smaller chain, whose `order` holds numbers of the whole one."""

    chain: Chain
    places: Endpoints


def reduce_chain(chain: Chain) -> tuple[PartialScores, ReducedChain]:
    """The (n,) scores that are easy to get, in bits, and the chain that holds the rest."""
    size = len(chain)
    known = PartialScores(np.zeros(size), np.zeros(size), np.zeros(size, np.bool_))
    if chain.steps:  # how far a walk gets into a tree then depends on when it arrives
        sinks = np.diff(chain.move.indptr) == 0
        known.exact[sinks], known.largest[sinks] = True, 1.0
        places = Endpoints(chain.stop, chain.node_weight, np.zeros(size), np.ones(size))
        return known, ReducedChain(chain.part(np.arange(size), chain.move, places.stop), places)
    places = Endpoints(*np.empty((4, size)))
    move = Rows.empty(size, len(chain.move.data))
    _fold_trees(chain.move, chain.stop, chain.node_weight, np.zeros(size, np.uint8), places, move)
    budget = int(np.clip(_PUSH_WORK // max(size, 1), _LEAST_BUDGET, _MOST_BUDGET))
    far = np.zeros(size, np.bool_)
    _solve_nearby(move, places, chain.component, budget, Pushed.empty(size, budget + 1), far, known)
    _mark_reached(move, far)
    kept = np.flatnonzero(far)
    places = Endpoints(*(column[kept] for column in places))
    return known, ReducedChain(chain.part(kept, move, places.stop), places)


@step
def surprise(share: float) -> float:
    """In bits, and 0 for what never happens."""
    return -math.log2(share) if 0 < share < 1 else 0.0


@lean_kernel
def _fold_trees(
    move: Rows, stop: Array, node_weight: Array, payers: Array, places: Endpoints, rest: Rows
) -> None:
    """Sinks come first. `payers` counts up to 2, and ends as 3 for the root of a folded tree."""
    for target in move.indices:
        payers[target] = min(payers[target] + 1, 2)
    size = 0
    for node in range(len(stop)):
        total = largest = stop[node]
        weight = total * node_weight[node]
        entropy = 0.0
        for at in range(move.indptr[node], move.indptr[node + 1]):
            target, share = move.indices[at], move.data[at]
            if payers[target] != 3:
                rest.indices[size], rest.data[size] = target, share
                size += 1
                continue
            total += share
            weight += share * places.weight[target]
            entropy += share * (places.inner[target] + places.weight[target] * surprise(share))
            largest = max(largest, share * places.peak[target])
        rest.indptr[node + 1], places.stop[node] = size, total
        if total == stop[node]:
            places.weight[node], places.inner[node], places.peak[node] = node_weight[node], 0.0, 1.0
        else:
            entropy += stop[node] * node_weight[node] * surprise(stop[node])
            places.weight[node], places.peak[node] = weight / total, largest / total
            places.inner[node] = (entropy - weight * surprise(total)) / total
        if payers[node] == 1 and size == rest.indptr[node]:
            payers[node] = 3


@lean_kernel
def _solve_nearby(
    move: Rows,
    places: Endpoints,
    component: Array,
    budget: int,
    pushed: Pushed,
    far: Array,
    known: PartialScores,
) -> None:
    """A node that leads to a far one, or lies in a large component, is not even tried."""
    reach = int(math.sqrt(budget)) // 2
    for node in range(len(far)):
        start, stop = move.indptr[node], move.indptr[node + 1]
        is_far = stop - start > budget
        is_far |= node >= reach and component[node - reach] == component[node]
        is_far |= node + reach < len(far) and component[node + reach] == component[node]
        largest = places.stop[node] * places.peak[node]
        for at in range(start, stop):
            is_far |= far[move.indices[at]]
            largest = max(largest, move.data[at] * known.largest[move.indices[at]])
        if not is_far:
            count, settled = push(move, node, 0.0, budget, pushed)
            known.exact[node], is_far, score = settled, not settled, 0.0
            for listed in range(count if settled else 0):
                end = pushed.nodes[listed]
                share = pushed.arrived[listed] * places.stop[end]
                score += share * (places.weight[end] * surprise(share) + places.inner[end])
                largest = max(largest, share * places.peak[end])
            known.score[node] = score
        far[node], known.largest[node] = is_far, largest


@lean_kernel
def _mark_reached(move: Rows, marked: Array) -> None:
    """Sources come last, so one pass down settles all but cycles, which may need another."""
    again = True
    while again:
        again = False
        for node in range(len(marked) - 1, -1, -1):
            if marked[node]:
                for at in range(move.indptr[node], move.indptr[node + 1]):
                    target = move.indices[at]
                    again |= target > node and not marked[target]
                    marked[target] = True
