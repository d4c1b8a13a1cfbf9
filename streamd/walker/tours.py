"""Random walks and their entropy.

After Argerich, "Entropy Walker, a Fast Algorithm for Small Community Detection in Large Graphs":
a tour of `lt` hops is accepted when the entropy of its visits is at most `et` times the greatest.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, pasted_step, prefetch, step, subroutine
from streamd.compute.randomness import below, draw, uniform
from streamd.graph.reading import (
    Adjacency,
    entry_at,
    in_core,
    is_relay,
    is_tagged_service,
    is_walkable,
    request_entry,
    requested_entry,
    row_of,
)
from streamd.graph.window import Graph
from streamd.walker.settings import WalkerSettings

BY_COUNT, BY_AMOUNT, BY_TWIST = range(3)
_LANES = 256  # tours that advance together, so that their cache misses overlap
_ATTEMPTS_PER_HOP = 8  # a tour that draws more dead ends than this is given up
_BIASED_CHOICES = 256  # a biased hop from a hub weighs a random run of this many transfers
_UNFINISHED = -1
_LANE = np.dtype(
    [("key", "u8"), ("entry", "i8"), ("tour", "i4"), ("hops", "i4"), ("proposal", "i4")], align=True
)


class WalkGraph(NamedTuple):
    adjacency: Adjacency
    transaction: Array  # for each log row
    values: Array  # for each log row: what a biased tour weighs

    @classmethod
    def of(cls, graph: Graph, settings: WalkerSettings) -> WalkGraph:
        values = graph.log.weight
        if settings.bias == "twist" and settings.twist_attribute:
            values = graph.edge_attribute(settings.twist_attribute)
        return cls(graph.adjacency, graph.log.transaction, values)

    def portable(self, graph: Graph) -> WalkGraph:
        """Without the spare room of its arrays, to send to another machine."""
        adjacency, rows = graph.used_adjacency(), slice(graph.log_end)
        return WalkGraph(adjacency, self.transaction[rows], self.values[rows])


class WalkLimits(NamedTuple):
    core: bool  # whether a walked node must be in the 2-core
    max_entropy: float  # in nats
    bias: int
    theta: float
    min_size: int
    max_size: int
    min_cohesion: float
    hub_degree: int
    ends_at_hubs: bool = False  # a hub mixes strangers, so where a tour went next says nothing

    @classmethod
    def of(cls, settings: WalkerSettings) -> WalkLimits:
        # The slack keeps a tour with no repeat acceptable at a threshold of 1, despite rounding.
        most = settings.entropy_threshold * math.log(settings.tour_length + 1) + 1e-12
        return cls(
            core=settings.two_core and settings.algorithm == "refined",
            max_entropy=most,
            bias={"count": BY_COUNT, "amount": BY_AMOUNT, "twist": BY_TWIST}[settings.bias],
            theta=float(settings.theta),
            min_size=settings.min_size,
            max_size=settings.max_size,
            min_cohesion=float(settings.min_cohesion),
            hub_degree=settings.hub_degree,
        )


@step
def may_visit(node: Any, limits: WalkLimits) -> bool:
    return (not is_tagged_service(node)) & (in_core(node) | (not limits.core))


@step
def may_belong(node: Any, limits: WalkLimits) -> bool:
    return may_visit(node, limits) and not is_relay(node) and node.pairs <= limits.hub_degree


@step
def _ends_tours(node: Any, limits: WalkLimits) -> bool:
    return limits.ends_at_hubs and node.pairs > limits.hub_degree and not is_relay(node)


class Tours(NamedTuple):
    # (tours, hops + 1) int32. After a hub that ended a tour come negative numbers, all different,
    # so that the hops that it did not make count as visits to strangers.
    visits: Array
    entropy: Array  # (tours,) nats; infinite for a tour that was given up


class Room(NamedTuple):
    """The arrays that `walk_into` works in."""

    tours: Tours
    lanes: Array  # _LANE
    logarithms: Array

    @classmethod
    def for_tours(cls, count: int, hops: int) -> Room:
        tours = Tours(np.empty((count, hops + 1), np.int32), np.empty(count))
        return cls(tours, np.empty(_LANES, _LANE), _logarithms(hops + 1))


def walk(
    walk_graph: WalkGraph, limits: WalkLimits, starts: Array, hops: int, key: int, first: int
) -> Tours:
    """One tour from each start. Tour `i` depends only on `key` and its number, `first + i`."""
    room = Room.for_tours(len(starts), hops)
    walk_into(walk_graph, limits, starts, np.uint64(key), first, room)
    return room.tours


@cache
def _logarithms(most: int) -> Array:
    return np.log(np.maximum(np.arange(most + 1), 1))


@step
def _entropy(visits: Array, logarithms: Array) -> float:
    total = 0.0
    for at in range(len(visits)):
        node, repeats = visits[at], np.int32(0)
        for other in range(len(visits)):
            repeats = np.int32(repeats + np.int32(visits[other] == node))
        total += logarithms[repeats]
    return logarithms[len(visits)] - total / len(visits)


@step
def _log_odds(walk_graph: WalkGraph, limits: WalkLimits, entry: Any) -> float:
    if not is_walkable(entry):
        return -math.inf
    if not may_visit(walk_graph.adjacency.nodes[entry.neighbour], limits):
        return -math.inf
    value = walk_graph.values[row_of(entry)]
    if limits.bias == BY_AMOUNT:
        return math.log(max(value, 1e-300))
    return 0.0 if math.isnan(value) else limits.theta * value


@subroutine
def _biased_rank(walk_graph: WalkGraph, limits: WalkLimits, number: int, word: Any) -> int:
    """Draw a transfer in proportion to its odds, by the Gumbel-max trick."""
    node = walk_graph.adjacency.nodes[number]
    first = below(word, node.size)
    chosen, best = first, -math.inf
    for offset in range(min(node.size, _BIASED_CHOICES)):
        rank = (first + offset) % node.size
        odds = _log_odds(walk_graph, limits, entry_at(walk_graph.adjacency, node, rank))
        odds -= math.log(-math.log(uniform(draw(word, offset))))
        if odds > best:
            chosen, best = rank, odds
    return chosen


@pasted_step
def _advance(
    walk_graph: WalkGraph, limits: WalkLimits, lanes: Array, active: int, visits: Array
) -> None:
    """Run the first `active` lanes to their end. Each round draws a transfer, then looks at it."""
    adjacency, nodes = walk_graph.adjacency, walk_graph.adjacency.nodes
    length = visits.shape[1]
    for attempt in range(_ATTEMPTS_PER_HOP * length):
        walking = 0
        for at in range(active):
            key, tour, hops = lanes[at].key, lanes[at].tour, lanes[at].hops
            here = lanes[at].proposal
            if here >= 0 and (hops == 0 or may_visit(nodes[here], limits)):
                visits[tour, hops] = here
                hops += 1
                while hops < length and _ends_tours(nodes[here], limits):
                    visits[tour, hops] = _UNFINISHED - hops
                    hops += 1
            else:
                here = visits[tour, hops - 1]
            if hops < length:
                word = draw(key, attempt)
                if limits.bias == BY_COUNT:
                    rank = below(word, nodes[here].size)
                else:
                    rank = _biased_rank(walk_graph, limits, here, word)
                lane = lanes[walking]
                lane.key, lane.tour, lane.hops = key, tour, hops
                lane.entry = request_entry(adjacency, nodes[here], rank)
                walking += 1
        active = walking
        if active == 0:
            return
        for at in range(active):
            entry = requested_entry(adjacency, lanes[at].entry)
            lanes[at].proposal = entry.neighbour if is_walkable(entry) else -1
            prefetch(nodes, entry.neighbour)


@lean_kernel
def walk_into(
    walk_graph: WalkGraph, limits: WalkLimits, starts: Array, key: Any, first: int, room: Room
) -> None:
    """As `walk`. The room may be for more tours than there are starts."""
    tours, lanes, logarithms = room
    for begin in range(0, len(starts), len(lanes)):
        end = min(begin + len(lanes), len(starts))
        for tour in range(begin, end):
            lane = lanes[tour - begin]
            lane.key, lane.tour, lane.hops = draw(key, first + tour), tour, 0
            lane.proposal = starts[tour]
            prefetch(walk_graph.adjacency.nodes, lane.proposal)
            tours.visits[tour, -1] = _UNFINISHED
        _advance(walk_graph, limits, lanes, end - begin, tours.visits)
        for tour in range(begin, end):
            finished = tours.visits[tour, -1] != _UNFINISHED
            tours.entropy[tour] = _entropy(tours.visits[tour], logarithms) if finished else math.inf
