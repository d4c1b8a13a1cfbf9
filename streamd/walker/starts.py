"""Where tours start.

A group must be walked about a hundred times before three tours stay in it, which is too dear to
spend on every payment. So a node gets its full share of tours only if a new transfer repeats a
pair or closes a triangle, or if it is watched. Some of the others get one tour, as a scout.

The hundredth transfer between two addresses changes nothing about the groups that they are in. So
a repeat counts only with a probability that falls as the pair's transfers add up.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.compute.randomness import draw, uniform
from streamd.graph.pairs import are_neighbours
from streamd.graph.reading import (
    Adjacency,
    Window,
    entry_at,
    is_live,
    is_walkable,
    is_watched,
    request_entry,
    row_at,
    row_of,
)
from streamd.graph.window import Graph
from streamd.thresholds import NEWS_OF_A_REPEAT
from streamd.walker.tours import WalkLimits, may_belong

_NEWEST = 2  # transfers of a node that are tested ...
_RECENT = 8  # ... against this many of its latest
_COUNTED = 256  # of its latest, among which a pair's transfers are counted
_AHEAD = 8  # rows between asking for a node and needing it
_BATCH = 65_536  # starts chosen at a time


class StartPolicy(NamedTuple):
    tours_per_node: int
    scout_share: float
    everywhere: bool  # every node gets its full share


@step
def _news(adjacency: Adjacency, node: Any, since: int) -> float:
    """The greatest share of a pair's transfers that are new, among the node's newest pairs."""
    most = 0.0
    for rank in range(node.size - 1, max(node.size - 1 - _RECENT, -1), -1):
        newest, new, total = entry_at(adjacency, node, rank), 0, 0
        if row_of(newest) < since or NEWS_OF_A_REPEAT * most >= 1:
            break
        for at in range(max(node.size - _COUNTED, 0), node.size):
            entry = entry_at(adjacency, node, at)
            if entry.neighbour == newest.neighbour:
                new, total = new + (row_of(entry) >= since), total + 1
        most = max(most, new / total)
    return most


@step
def _is_promising(
    adjacency: Adjacency, pairs: Array, limits: WalkLimits, node: Any, since: int
) -> bool:
    for rank in range(node.size - 1, max(node.size - 1 - _NEWEST, 0), -1):
        new = entry_at(adjacency, node, rank)
        if row_of(new) < since:
            break
        if not is_walkable(new) or not may_belong(adjacency.nodes[new.neighbour], limits):
            continue
        for earlier in range(max(rank - _RECENT, 0), rank):
            old = entry_at(adjacency, node, earlier)
            if not is_walkable(old):
                continue
            if old.neighbour == new.neighbour:
                return True
            if are_neighbours(adjacency, pairs, new.neighbour, old.neighbour) and may_belong(
                adjacency.nodes[old.neighbour], limits
            ):
                return True
    return False


@lean_kernel
def choose_starts(
    window: Window,
    pairs: Array,
    limits: WalkLimits,
    policy: StartPolicy,
    span: tuple[int, int, int, int],
    key: Any,
    starts: Array,
) -> tuple[int, int, int]:
    """Fill `starts` with the nodes whose latest transfer lies among some rows of the log.

    `span` holds the first row, the end, how many live rows to read at most, and the row from which
    transfers count as new. Returns the number of starts, the next row, and the live rows read.
    """
    (adjacency, log, _), (row, end, most, since) = window, span
    count = read = 0
    while row < end and read < most and count + 2 * max(policy.tours_per_node, 1) <= len(starts):
        if is_live(log, row):
            for side in range(1 if log.source[row] == log.target[row] else 2):
                column = log.target if side else log.source
                prefetch(adjacency.nodes, column[min(row + 2 * _AHEAD, end - 1)])
                coming = adjacency.nodes[column[min(row + _AHEAD, end - 1)]]
                request_entry(adjacency, coming, coming.size - 1)
                node = adjacency.nodes[column[row]]
                if node.strength == 0 or not may_belong(node, limits):
                    continue
                if row_at(adjacency, node, node.size - 1) != row:
                    continue
                tours = policy.tours_per_node
                chosen = policy.everywhere or is_watched(node)
                if not chosen and not _is_promising(adjacency, pairs, limits, node, since):
                    tours = min(tours, uniform(draw(key, 2 * read + side)) < policy.scout_share)
                if tours and not policy.everywhere and node.size > NEWS_OF_A_REPEAT:
                    luck = uniform(draw(~key, 2 * read + side))
                    tours *= luck < NEWS_OF_A_REPEAT * _news(adjacency, node, since)
                for _tour in range(tours):
                    starts[count] = column[row]
                    count += 1
            read += 1
        row += 1
    return count, row, read


class Starts:
    """Reads the log from a row on, and yields batches of starts."""

    def __init__(self, graph: Graph, limits: WalkLimits, policy: StartPolicy, key: int) -> None:
        self._graph, self._limits, self._policy, self._key = graph, limits, policy, key
        self.row = self.read = 0

    def among(self, row: int, end: int, most: int, since: int) -> Iterator[Array]:
        graph, self.row, self.read = self._graph, row, 0
        while self.row < end and self.read < most:
            starts = np.empty(_BATCH, np.int32)
            span = (self.row, end, most - self.read, since)
            key = np.uint64(self._key ^ (2 * self.read))
            count, self.row, read = choose_starts(
                graph.window, graph.pairs, self._limits, self._policy, span, key, starts
            )
            self.read += read
            if count:
                yield starts[:count]


def every_start(graph: Graph, limits: WalkLimits) -> Array:
    """Each node that a group may hold, once."""
    end = graph.log_end
    batches = Starts(graph, limits, StartPolicy(1, 1.0, True), 0).among(0, end, end, 0)
    return np.concatenate([np.empty(0, np.int32), *batches])
