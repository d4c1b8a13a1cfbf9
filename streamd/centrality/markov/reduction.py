"""Solves the easy part of a chain, and shrinks the rest.

Most of a payment graph is trees that only one node pays into. To every walk from outside, such a
tree and that node are one place, with a fixed entropy inside. Many other nodes reach so little that
their walks can be followed to the end. What remains is the far nodes, and what they can reach.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.chain import Chain, Rows
from streamd.centrality.markov.push import Pushed, push
from streamd.compute.kernels import Array, lean_kernel, step

_PUSH_WORK, _LEAST_BUDGET, _MOST_BUDGET = 10_000_000, 128, 4096  # edges, in all and for a node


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
    move = Rows(np.zeros(size + 1, np.int64), *(np.empty_like(part) for part in chain.move[1:]))
    _fold_trees(chain.move, chain.stop, chain.node_weight, np.zeros(size, np.uint8), places, move)
    budget = int(np.clip(_PUSH_WORK // max(size, 1), _LEAST_BUDGET, _MOST_BUDGET))
    far = np.zeros(size, np.bool_)
    _solve_nearby(move, places, chain.component, budget, Pushed.empty(size, budget + 1), far, known)
    _mark_reached(move, far)
    kept = np.flatnonzero(far)
    places = Endpoints(*(column[kept] for column in places))
    return known, ReducedChain(chain.part(kept, move, places.stop), places)


@step
def _surprise(share: float) -> float:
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
            entropy += share * (places.inner[target] + places.weight[target] * _surprise(share))
            largest = max(largest, share * places.peak[target])
        rest.indptr[node + 1], places.stop[node] = size, total
        if total == stop[node]:
            places.weight[node], places.inner[node], places.peak[node] = node_weight[node], 0.0, 1.0
        else:
            entropy += stop[node] * node_weight[node] * _surprise(stop[node])
            places.weight[node], places.peak[node] = weight / total, largest / total
            places.inner[node] = (entropy - weight * _surprise(total)) / total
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
                score += share * (places.weight[end] * _surprise(share) + places.inner[end])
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
