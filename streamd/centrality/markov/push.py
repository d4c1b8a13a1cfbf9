"""One node's end probabilities by forward push, at a cost that does not depend on the graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.chain import Rows
from streamd.compute.kernels import Array, prefetch, step

_NEGLIGIBLE = 1e-13
_MOST_PASSES = 256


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
