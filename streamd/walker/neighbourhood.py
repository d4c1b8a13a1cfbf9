"""A small set of nodes and those around it, with each one's transfers into the set."""

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, prefetch, step, subroutine
from streamd.compute.randomness import below, mix
from streamd.graph.reading import Adjacency, entry_at, is_walkable, request_entry
from streamd.walker.tours import WalkLimits, may_belong

SCAN = 256  # a member's latest transfers stand for all of them
_CAPACITY = 2048  # nodes met past this many are ignored
_NEAR = np.dtype(
    [
        ("links", "f8"),  # transfers with the members
        ("strength", "f8"),  # all its transfers; 0 if it may not belong
        ("node", "i4"),
        ("slot", "i4"),
        ("rank", "i4"),  # its place in `members`, or -1
        ("visits", "i4"),
    ],
    align=True,
)
MET, SIZE = range(2)


class Neighbourhood(NamedTuple):
    near: Array  # _NEAR, in the order met, so that no result depends on node numbers
    slots: Array  # int16 hash table of places in `near`, plus one
    members: Array  # int32 places in `near`
    counts: Array  # (2,) int64: MET, SIZE


def empty_neighbourhood(most_members: int) -> Neighbourhood:
    return Neighbourhood(
        np.empty(_CAPACITY, _NEAR),
        np.zeros(4 * _CAPACITY, np.int16),
        np.empty(most_members, np.int32),
        np.zeros(2, np.int64),
    )


@step
def clear(hood: Neighbourhood) -> None:
    for at in range(hood.counts[MET]):
        hood.slots[hood.near[at].slot] = 0
    hood.counts[MET] = hood.counts[SIZE] = 0


@step
def _slot(hood: Neighbourhood, node: int) -> int:
    slot = below(mix(node), len(hood.slots))
    while hood.slots[slot] != 0 and hood.near[hood.slots[slot] - 1].node != node:
        slot = (slot + 1) & (len(hood.slots) - 1)
    return slot


@step
def rank_of(hood: Neighbourhood, node: int) -> int:
    """The node's place among the members, or -1."""
    at = hood.slots[_slot(hood, node)] - 1
    return hood.near[at].rank if at >= 0 else -1


@step
def meet(hood: Neighbourhood, adjacency: Adjacency, limits: WalkLimits, node: int) -> int:
    """The node's place in `near`, or -1 if there is no room for it."""
    slot, nodes = _slot(hood, node), adjacency.nodes
    if hood.slots[slot] == 0 and hood.counts[MET] < len(hood.near):
        near = hood.near[hood.counts[MET]]
        near.node, near.slot, near.rank, near.visits, near.links = node, slot, -1, 0, 0.0
        near.strength = nodes[node].strength if may_belong(nodes[node], limits) else 0
        request_entry(adjacency, nodes[node], 0)
        hood.counts[MET] += 1
        hood.slots[slot] = hood.counts[MET]
    return hood.slots[slot] - 1


@subroutine
def toggle(hood: Neighbourhood, adjacency: Adjacency, limits: WalkLimits, at: int) -> None:
    """Add `near[at]` to the members, or drop it if it is one."""
    near, size = hood.near[at], hood.counts[SIZE]
    change = 1 if near.rank < 0 else -1
    if near.rank < 0:
        hood.members[size], near.rank = at, size
    else:
        last = hood.members[size - 1]
        hood.members[near.rank], hood.near[last].rank = last, near.rank
        near.rank = -1
    hood.counts[SIZE] += change
    node = adjacency.nodes[near.node]
    share = change * max(node.size / SCAN, 1.0)
    for rank in range(max(node.size - SCAN, 0), node.size):
        prefetch(adjacency.nodes, entry_at(adjacency, node, rank).neighbour)
    for rank in range(max(node.size - SCAN, 0), node.size):
        entry = entry_at(adjacency, node, rank)
        if is_walkable(entry):
            other = meet(hood, adjacency, limits, entry.neighbour)
            if other >= 0:
                hood.near[other].links += share
