"""Finding communities as the graph changes, at a cost that follows the change."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import msgspec
import numpy as np

from streamd.communities.registry import Entry, Registry
from streamd.compute.kernels import Array
from streamd.compute.randomness import key_for
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.config import Config
from streamd.detectors.round_trips import RoundTrips
from streamd.findings.records import Community
from streamd.graph.layout import MEMBER
from streamd.graph.window import Graph
from streamd.walker.explore import Starts, TourPlan, TourResults
from streamd.walker.similar import key_of
from streamd.walker.sketch import CountMin
from streamd.walker.starts import Effort
from streamd.walker.walk_graph import Rules, WalkGraph

_LEAST_SWEEP = 256  # rows; a shorter sweep waits for the next tick
_IDLE_SWEEP = 2048
_FOLLOW_UP_MEMBERS = 3
_DISPLACED_SHARE = 0.02  # of the top N at a time, so that the ranking is seldom sorted


class Progress(msgspec.Struct):
    rounds: int = 0  # ticks and idle sweeps so far; with the seed, the key of all random draws
    tours: int = 0
    accepted: int = 0
    shed: int = 0
    sweep_rows: float = 0.0  # owed to the sweep
    disturbed: list[str] = []  # members whose communities await review


class CommunityTracker:
    def __init__(self, graph: Graph, config: Config) -> None:
        self.progress = Progress()
        self.registry = Registry(graph, config.walker, lambda n, on: graph.mark(n, MEMBER, on))
        self._graph, self._config, self._settings = graph, config, config.walker
        self._rules = Rules.of(config.walker)
        self._effort = Effort(config.walker.tours_per_node, float(config.walker.scout_share), False)
        self._round_trips = RoundTrips(config.cycles) if config.cycles.enabled else None
        self._sketch = CountMin()

    def on_tick(self, first: int, shedding: bool) -> list[Community]:
        """Take in the log rows from `first` on, and return the communities that changed."""
        graph, end = self._graph, int(self._graph.tally["end"])
        self._review()
        if self._round_trips:
            cycles = self._round_trips.ending_in(graph, first, end, self._config.threads)
            for nodes in dict.fromkeys(cycles):
                self.registry.offer(frozenset(graph.names(nodes)), 1, round_trip=True)
        expedition, starts = self._set_out()
        batches = starts.among(first, end, end, first)
        if shedding:
            self.progress.shed += sum(map(len, batches))
        else:
            self._explore(expedition, batches)
            self.progress.sweep_rows += self._settings.sweep_share * starts.read
            if self.progress.sweep_rows >= _LEAST_SWEEP:
                self._sweep(int(self.progress.sweep_rows))
                self.progress.sweep_rows = 0.0
        return self._changes()

    def on_idle(self) -> list[Community]:
        self._review()
        self._sweep(_IDLE_SWEEP)
        return self._changes()

    def review_all(self) -> list[Community]:
        for label in sorted(self.registry.entries):
            self.registry.review(label, thorough=True)
        return self.registry.take_changed()

    def freeze(self) -> Callable[[], StateArrays]:
        self.progress.disturbed += self._graph.take_disturbed()
        self.progress.disturbed = sorted(set(self.progress.disturbed))
        saved = {"progress": pack(self.progress), **nest("sketch", self._sketch.saved())}
        entries = list(self.registry.entries.values())
        return lambda: {**saved, "entries": pack(entries)}

    def load(self, saved: StateArrays) -> None:
        self.progress = unpack(saved["progress"], Progress)
        self._sketch.load(unnest("sketch", saved))
        for entry in unpack(saved["entries"], list[Entry]):
            self.registry.put(entry)

    def _review(self) -> None:
        disturbed = self._graph.take_disturbed() + self.progress.disturbed
        if disturbed:
            self.progress.disturbed = []
            for label in sorted(self.registry.index.shared_with(disturbed)):
                self.registry.review(label)

    def _set_out(self) -> tuple[TourPlan, Starts]:
        self.progress.rounds += 1
        key = key_for(self._config.seed, self.progress.rounds)
        terrain = WalkGraph.of(self._graph, self._settings)
        return (
            TourPlan(terrain, self._rules, self._settings, key),
            Starts(self._graph, self._rules, self._effort, key),
        )

    def _sweep(self, rows: int) -> None:
        """Go on through the older part of the log, and start again at its end."""
        tally = self._graph.tally
        expedition, starts = self._set_out()
        first = int(max(tally["sweep"], tally["head"]))
        self._explore(expedition, starts.among(first, int(tally["end"]), rows, 0))
        tally["sweep"] = starts.row if starts.read == rows else 0

    def _explore(self, expedition: TourPlan, batches: Iterable[Array]) -> None:
        for starts in batches:
            unconfirmed = self._count(self._run(expedition, starts))
            if unconfirmed:
                nodes = np.repeat(self._graph.find_all(unconfirmed), self._settings.tours_per_node)
                self._count(self._run(expedition, nodes))

    def _run(self, expedition: TourPlan, starts: Array) -> TourResults:
        harvest = expedition.run(starts, self.progress.tours, self._config.threads)
        self.progress.tours += harvest.tours
        self.progress.accepted += harvest.accepted
        return harvest

    def _count(self, harvest: TourResults) -> list[str]:
        """Count each set, and offer the confirmed. Returns members of new ones, to follow up."""
        follow_up: list[str] = []
        if harvest.hits:
            self._sketch.age(self._graph.clock, self._settings.half_life)
        for nodes, hits in harvest.hits.most_common():
            names = frozenset(self._graph.names(nodes))
            count = self._sketch.add(key_of(names), hits)
            if self.registry.count_hits(names, hits):
                continue
            if count >= self._settings.min_hits:
                self.registry.offer(names, max(hits, self._settings.min_hits))
            elif names.isdisjoint(follow_up[-64:]) and not self.registry.index.related(names):
                follow_up += sorted(names)[:_FOLLOW_UP_MEMBERS]
        return follow_up

    def _changes(self) -> list[Community]:
        entries, most = self.registry.entries, self._settings.top_n
        if len(entries) > most:
            ranking = sorted(entries, key=lambda label: (self._standing(label), label))
            for label in ranking[: len(entries) - most + int(_DISPLACED_SHARE * most)]:
                self.registry.end(label, "displaced")
        return self.registry.take_changed()

    def _standing(self, label: str) -> float:
        """The score, raised by up to half for a community that tours have found lately."""
        record = self.registry.entries[label].record
        hits = self._sketch.estimate(key_of(record.members))
        return record.score * (1 + 0.5 * hits / (hits + self._settings.tours_per_node + 1))
