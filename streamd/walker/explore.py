"""Many tours, on all cores, down to the distinct sets that they found."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np

from streamd.compute.kernels import Array, map_ranges
from streamd.compute.randomness import key_for
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.walker.literal import most_visited
from streamd.walker.refine import refine
from streamd.walker.settings import WalkerSettings
from streamd.walker.starts import every_start
from streamd.walker.tours import Tours, WalkGraph, WalkLimits, walk

GRAIN = 1024  # tours in one piece of work
_SHARED = 256  # fewer are not worth handing to a second thread
_MOST_VISITS = 8_000_000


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


class Bridge(msgspec.Struct, frozen=True):
    nodes: tuple[str, ...]  # in the order visited, without relays
    entropy: float  # as a share of the greatest that a tour can have


def bridges(graph: Graph, settings: WalkerSettings, count: int, seed: int = 0) -> list[Bridge]:
    plan = TourPlan.of(graph, settings, seed)
    starts = np.repeat(every_start(graph, plan.limits), max(settings.tours_per_node, 1))
    stride = len(starts) * settings.tour_length // _MOST_VISITS + 1
    tours = plan.walk(np.ascontiguousarray(starts[::stride]), 0)
    entropy = np.round(tours.entropy / math.log(settings.tour_length + 1), 9)
    finished = np.flatnonzero(np.isfinite(entropy))
    found: dict[frozenset[int], Bridge] = {}
    for tour in finished[np.argsort(-entropy[finished], kind="stable")]:
        if len(found) == count:
            break
        visits = tours.visits[tour][~graph.has_role(tours.visits[tour], Role.RELAY)]
        bridge = Bridge(tuple(graph.names(visits)), float(entropy[tour]))
        found.setdefault(frozenset(visits.tolist()), bridge)
    return list(found.values())
