"""Many tours, on all cores, down to the distinct sets that they found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamd.compute.kernels import Array, spread
from streamd.compute.randomness import key_for
from streamd.graph.window import Graph
from streamd.walker.literal import most_visited
from streamd.walker.refine import refine
from streamd.walker.settings import WalkerSettings
from streamd.walker.starts import Effort, choose_starts
from streamd.walker.tours import Tours, walk
from streamd.walker.walk_graph import Rules, WalkGraph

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
        whole = cls()
        for part in parts:
            whole.tours += part.tours
            whole.accepted += part.accepted
            whole.hits.update(part.hits)
        return whole


@dataclass(frozen=True)
class TourPlan:
    """All that a tour needs except its start and its number."""

    terrain: WalkGraph
    rules: Rules
    settings: WalkerSettings
    key: int

    @classmethod
    def of(cls, graph: Graph, settings: WalkerSettings, seed: int) -> TourPlan:
        """For a graph that no longer changes."""
        terrain = WalkGraph.of(graph, settings).portable(graph)
        return cls(terrain, Rules.of(settings), settings, key_for(seed, 0))

    def walk(self, starts: Array, first: int) -> Tours:
        return walk(self.terrain, self.rules, starts, self.settings.tour_length, self.key, first)

    def run(self, starts: Array, first: int, threads: int) -> TourResults:
        if len(starts) <= _SHARED:
            return self._run(starts, first)
        grain = min(GRAIN, -(-len(starts) // 2))
        return TourResults.total(
            spread(lambda a, b: self._run(starts[a:b], first + a), len(starts), threads, grain)
        )

    def _run(self, starts: Array, first: int) -> TourResults:
        tours = self.walk(starts, first)
        accepted = (tours.entropy <= self.rules.max_entropy).nonzero()[0]
        harvest = TourResults(len(starts), len(accepted))
        if not len(accepted):
            return harvest
        if self.settings.algorithm == "literal":
            harvest.hits.update(most_visited(self.terrain, self.rules, tours.visits[accepted]))
            return harvest
        groups = refine(self.terrain, self.rules, tours, accepted)
        found = groups.size.nonzero()[0]
        prints = groups.fingerprint[found].tolist()
        example = dict(zip(prints, found.tolist(), strict=True))
        for fingerprint, hits in Counter(prints).items():
            at = example[fingerprint]
            harvest.hits[frozenset(groups.members[at, : groups.size[at]].tolist())] = hits
        return harvest


class Starts:
    """Reads the log from a row on, and yields batches of starts. See `choose_starts`."""

    def __init__(self, graph: Graph, rules: Rules, effort: Effort, key: int) -> None:
        self._graph, self._rules, self._effort, self._key = graph, rules, effort, key
        self.row = self.read = 0

    def among(self, row: int, end: int, most: int, since: int) -> Iterator[Array]:
        arrays, self.row, self.read = self._graph.arrays, row, 0
        while self.row < end and self.read < most:
            starts = np.empty(_BATCH, np.int32)
            span = (self.row, end, most - self.read, since)
            key = np.uint64(self._key ^ (2 * self.read + (since == 0)))
            count, self.row, read = choose_starts(
                arrays.adjacency,
                arrays.log,
                arrays.pairs,
                self._rules,
                self._effort,
                span,
                key,
                starts,
            )
            self.read += read
            if count:
                yield starts[:count]


def every_start(graph: Graph, rules: Rules) -> Array:
    """Each node that a group may hold, once."""
    end = int(graph.tally["end"])
    batches = Starts(graph, rules, Effort(1, 1.0, True), 0).among(0, end, end, 0)
    return np.concatenate([np.empty(0, np.int32), *batches])
