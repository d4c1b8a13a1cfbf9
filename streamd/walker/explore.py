"""Many tours, on all cores, down to the distinct sets that they found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamd.compute.kernels import Array, map_ranges
from streamd.compute.randomness import key_for
from streamd.graph.window import Graph
from streamd.walker.literal import most_visited
from streamd.walker.refine import refine
from streamd.walker.settings import WalkerSettings
from streamd.walker.starts import StartPolicy, choose_starts
from streamd.walker.tours import Tours, walk
from streamd.walker.walk_graph import WalkGraph, WalkLimits

GRAIN = 1024  # tours in one piece of work
_SHARED = 256  # fewer are not worth handing to a second thread
_BATCH = 64 * GRAIN  # starts chosen at a time


@dataclass
class TourResults:
    tours: int = 0
    accepted: int = 0
    # How many tours led to each set of node numbers, in the order found.
    hits: Counter[frozenset[int]] = field(default_factory=Counter)

    @classmethod
    def total(cls, parts: Iterable[TourResults]) -> TourResults:
        total = cls()
        for part in parts:
            total.tours += part.tours
            total.accepted += part.accepted
            total.hits.update(part.hits)
        return total


@dataclass(frozen=True)
class TourPlan:
    """All that a tour needs except its start and its number."""

    walk_graph: WalkGraph
    limits: WalkLimits
    settings: WalkerSettings
    key: int

    @classmethod
    def of(cls, graph: Graph, settings: WalkerSettings, seed: int) -> TourPlan:
        """For a graph that no longer changes."""
        walk_graph = WalkGraph.of(graph, settings).portable(graph)
        return cls(walk_graph, WalkLimits.of(settings), settings, key_for(seed, 0))

    def walk(self, starts: Array, first: int) -> Tours:
        return walk(
            self.walk_graph, self.limits, starts, self.settings.tour_length, self.key, first
        )

    def run(self, starts: Array, first: int, threads: int) -> TourResults:
        if len(starts) <= _SHARED:
            return self._run(starts, first)
        grain = min(GRAIN, -(-len(starts) // 2))
        return TourResults.total(
            map_ranges(lambda a, b: self._run(starts[a:b], first + a), len(starts), threads, grain)
        )

    def _run(self, starts: Array, first: int) -> TourResults:
        tours = self.walk(starts, first)
        accepted = (tours.entropy <= self.limits.max_entropy).nonzero()[0]
        results = TourResults(len(starts), len(accepted))
        if not len(accepted):
            return results
        if self.settings.algorithm == "literal":
            results.hits.update(most_visited(self.walk_graph, self.limits, tours.visits[accepted]))
            return results
        groups = refine(self.walk_graph, self.limits, tours, accepted)
        found = groups.size.nonzero()[0]
        prints = groups.fingerprint[found].tolist()
        example = dict(zip(prints, found.tolist(), strict=True))
        for fingerprint, hits in Counter(prints).items():
            at = example[fingerprint]
            results.hits[frozenset(groups.members[at, : groups.size[at]].tolist())] = hits
        return results


class Starts:
    """Reads the log from a row on, and yields batches of starts. See `choose_starts`."""

    def __init__(self, graph: Graph, limits: WalkLimits, policy: StartPolicy, key: int) -> None:
        self._graph, self._limits, self._policy, self._key = graph, limits, policy, key
        self.row = self.read = 0

    def among(self, row: int, end: int, most: int, since: int) -> Iterator[Array]:
        graph, self.row, self.read = self._graph, row, 0
        while self.row < end and self.read < most:
            starts = np.empty(_BATCH, np.int32)
            span = (self.row, end, most - self.read, since)
            key = np.uint64(self._key ^ (2 * self.read + (since == 0)))
            count, self.row, read = choose_starts(
                graph.adjacency,
                graph.log,
                graph.pairs,
                self._limits,
                self._policy,
                span,
                key,
                starts,
            )
            self.read += read
            if count:
                yield starts[:count]


def every_start(graph: Graph, limits: WalkLimits) -> Array:
    """Each node that a group may hold, once."""
    end = graph.log_end
    batches = Starts(graph, limits, StartPolicy(1, 1.0, True), 0).among(0, end, end, 0)
    return np.concatenate([np.empty(0, np.int32), *batches])
