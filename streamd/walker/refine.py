"""From an accepted tour to the group that trapped it.

Stars, chains and lone payments trap a walker too, and no two tours of a group visit quite the same
nodes. Climbing to the most cohesive set nearby makes them agree; the checks remove the rest.
"""

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import (
    Array,
    lean_kernel,
    pasted_step,
    prefetch,
    root_of,
    step,
    subroutine,
)
from streamd.compute.randomness import below, mix
from streamd.graph.reading import (
    Adjacency,
    entry_at,
    is_outgoing,
    is_walkable,
    request_entry,
    row_of,
)
from streamd.walker.pieces import LABEL, ROWS, label_pieces
from streamd.walker.tours import Tours, WalkGraph, WalkLimits, may_belong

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

_PATIENCE = 2  # additions tried past a peak: a ring gains nothing until it closes


class Neighbourhood(NamedTuple):
    """A small set of nodes and those around it, with each one's transfers into the set."""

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


class Groups(NamedTuple):
    """What each tour led to."""

    members: Array  # (tours, max_size) int32
    size: Array  # (tours,) 0 for no group
    fingerprint: Array  # (tours,) uint64, equal for equal sets


class _Scratch(NamedTuple):
    links: Array  # (n, n) transfers between members
    forest: Array  # see pieces.py
    payments: Array  # int64: the transaction of each transfer inside


def refine(walk_graph: WalkGraph, limits: WalkLimits, tours: Tours, accepted: Array) -> Groups:
    count = len(accepted)
    groups = Groups(
        np.empty((count, limits.max_size), np.int32),
        np.zeros(count, np.int64),
        np.zeros(count, np.uint64),
    )
    # A climb also takes in paths that hang from the group, so it may pass the size limit a little.
    most = limits.max_size * 3 // 2 + _PATIENCE + 1
    scratch = _Scratch(
        np.empty((most, most), np.int32),
        np.empty((ROWS, most), np.int32),
        np.empty(most * SCAN, np.int64),
    )
    _refine(walk_graph, limits, tours.visits, accepted, empty_neighbourhood(most), scratch, groups)
    return groups


@pasted_step
def _seed(hood: Neighbourhood, adjacency: Adjacency, limits: WalkLimits, visits: Array) -> None:
    """Start from the nodes that the tour visited twice or more."""
    clear(hood)
    for node in visits:
        if node >= 0:
            hood.near[meet(hood, adjacency, limits, node)].visits += 1
    for at in range(hood.counts[MET]):
        near = hood.near[at]
        if near.visits > 1 and near.strength > 0 and hood.counts[SIZE] < limits.max_size:
            toggle(hood, adjacency, limits, at)


@step
def _best_move(hood: Neighbourhood, may_drop: bool) -> tuple[int, float, float]:
    """The node to add or drop, the cohesion after that, and the cohesion now."""
    inside = total = 0.0
    for rank in range(hood.counts[SIZE]):
        inside += hood.near[hood.members[rank]].links
        total += hood.near[hood.members[rank]].strength
    now = inside / total
    move, best = -1, -1.0
    for at in range(hood.counts[MET]):
        near = hood.near[at]
        if near.rank >= 0 and may_drop:
            after = (inside - 2 * near.links) / (total - near.strength)
            after = after if after > now else -1.0
        elif near.rank < 0 and near.strength > 0 and near.links > 0.5:
            after = (inside + 2 * near.links) / (total + near.strength)
        else:
            continue
        if after > best:
            move, best = at, after
    return move, best, now


@pasted_step
def _climb(hood: Neighbourhood, adjacency: Adjacency, limits: WalkLimits) -> bool:
    """Add or drop nodes while cohesion rises. False if the set is part of something larger."""
    peak, past_peak = -1.0, 0
    for _ in range(4 * len(hood.members)):
        move, after, now = _best_move(hood, past_peak == 0 and hood.counts[SIZE] > 2)
        if past_peak == 0:
            if now <= peak:  # the promised rise did not come, as a busy node's links are estimates
                break
            peak = now
        if move < 0 or (after <= peak and past_peak == _PATIENCE):
            break
        if hood.counts[SIZE] == len(hood.members):
            return False
        toggle(hood, adjacency, limits, move)
        past_peak = past_peak + 1 if after <= peak else 0
    for _ in range(past_peak):
        toggle(hood, adjacency, limits, hood.members[hood.counts[SIZE] - 1])
    return True


@step
def _is_forest(hood: Neighbourhood, adjacency: Adjacency, parent: Array, linked: Array) -> bool:
    """Whether the members surely have no cycle among them, as most sets on a sparse graph."""
    for a in range(hood.counts[SIZE]):
        node = adjacency.nodes[hood.near[hood.members[a]].node]
        if node.size > SCAN:
            return False
        parent[a] = linked[a] = a
        for rank in range(node.size):
            b = rank_of(hood, entry_at(adjacency, node, rank).neighbour)
            if 0 <= b < a and linked[b] != a:
                linked[b], root = a, root_of(parent, b)
                if root == a:
                    return False
                parent[root] = a
    return True


@subroutine
def _survey(walk_graph: WalkGraph, hood: Neighbourhood, scratch: _Scratch, piece: int) -> int:
    """Fill in the links and payments inside one piece, and count the payments."""
    adjacency, labels = walk_graph.adjacency, scratch.forest[LABEL]
    size, count = hood.counts[SIZE], 0
    for a in range(size):
        for b in range(size):
            scratch.links[a, b] = 0
    for a in range(size):
        if labels[a] != piece:
            continue
        node = adjacency.nodes[hood.near[hood.members[a]].node]
        for rank in range(max(node.size - SCAN, 0), node.size):
            entry = entry_at(adjacency, node, rank)
            b = rank_of(hood, entry.neighbour)
            if b < 0 or labels[b] != piece or not is_walkable(entry):
                continue
            scratch.links[a, b] = scratch.links[b, a] = 1
            if is_outgoing(entry):
                scratch.payments[count] = walk_graph.transaction[row_of(entry)]
                count += 1
    return count


@step
def _one_payment_dominates(payments: Array, count: int) -> bool:
    """Boyer and Moore's majority vote. The transaction 0 stands for transfers without one."""
    leader = lead = votes = 0
    for at in range(count):
        if lead == 0:
            leader = payments[at]
        lead += 1 if payments[at] == leader else -1
    for at in range(count):
        votes += payments[at] == leader
    return leader != 0 and 2 * votes > count


@step
def _most_visited_piece(hood: Neighbourhood, labels: Array, min_size: int) -> int:
    piece, most = -1, 0
    for label in range(hood.counts[SIZE]):
        members = visits = 0
        for rank in range(hood.counts[SIZE]):
            if labels[rank] == label:
                members += 1
                visits += hood.near[hood.members[rank]].visits
        if members >= min_size and visits > most:
            piece, most = label, visits
    return piece


@pasted_step
def _extract(
    walk_graph: WalkGraph,
    limits: WalkLimits,
    hood: Neighbourhood,
    scratch: _Scratch,
    members: Array,
) -> int:
    """Write the piece that held the tour to `members`; return its size, or 0 if it is no group."""
    size, labels = hood.counts[SIZE], scratch.forest[LABEL]
    if limits.core and _is_forest(hood, walk_graph.adjacency, labels, scratch.payments):
        return 0
    for rank in range(size):
        labels[rank] = size  # one piece, for now
    _survey(walk_graph, hood, scratch, size)
    label_pieces(scratch.links, size, limits.core, scratch.forest)
    piece = _most_visited_piece(hood, labels, limits.min_size)
    if piece < 0:
        return 0
    if _one_payment_dominates(scratch.payments, _survey(walk_graph, hood, scratch, piece)):
        return 0
    for rank in range(size - 1, -1, -1):
        if labels[rank] != piece:
            toggle(hood, walk_graph.adjacency, limits, hood.members[rank])
    size = hood.counts[SIZE]
    if size > limits.max_size:
        return 0
    for rank in range(size):
        members[rank] = hood.near[hood.members[rank]].node
    return size if _best_move(hood, False)[2] >= limits.min_cohesion else 0


@step
def _repeats_inside(hood: Neighbourhood, visits: Array) -> bool:
    """Whether the set holds the tour's start and every node that it visited twice."""
    for at in range(len(visits)):
        if rank_of(hood, visits[at]) < 0:
            for earlier in range(at):
                if visits[earlier] == visits[at]:
                    return False
    return rank_of(hood, visits[0]) >= 0


@lean_kernel
def _refine(
    walk_graph: WalkGraph,
    limits: WalkLimits,
    visits: Array,
    accepted: Array,
    hood: Neighbourhood,
    scratch: _Scratch,
    groups: Groups,
) -> None:
    for at in range(len(accepted)):
        tour, members = visits[accepted[at]], groups.members[at]
        if at > 0 and groups.size[at - 1] > 0 and _repeats_inside(hood, tour):
            groups.size[at] = groups.size[at - 1]
            for rank in range(groups.size[at]):
                members[rank] = groups.members[at - 1, rank]
        else:
            _seed(hood, walk_graph.adjacency, limits, tour)
            if hood.counts[SIZE] > 0 and _climb(hood, walk_graph.adjacency, limits):
                groups.size[at] = _extract(walk_graph, limits, hood, scratch, members)
        for rank in range(groups.size[at]):
            groups.fingerprint[at] += mix(members[rank] + 1)
