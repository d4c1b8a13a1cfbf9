"""Groups that trap random walks: the entropy walker's tours, counted until they agree."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator

import msgspec
import numpy as np

from streamd.compute.kernels import Array, beside
from streamd.compute.randomness import key_for
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.detectors.detector import Detector, DetectorContext, Proposal, Tick
from streamd.walker.explore import TourPlan, TourResults
from streamd.walker.settings import WalkerSettings
from streamd.walker.similar import key_of
from streamd.walker.sketch import CountMin
from streamd.walker.starts import StartPolicy, Starts
from streamd.walker.tours import WalkGraph, WalkLimits

_LEAST_SWEEP = 256  # rows; a shorter sweep waits for the next tick
_IDLE_SWEEP = 2048
_LEAST_BESIDE = 512  # rows; a smaller tick is not worth waking another thread for
_FOLLOW_UP_MEMBERS = 3


class TourCounts(msgspec.Struct):
    rounds: int = 0  # ticks and idle sweeps so far; with the seed, the key of all random draws
    tours: int = 0
    accepted: int = 0
    shed: int = 0
    sweep_rows: float = 0.0  # owed to the sweep


class Tours(Detector[WalkerSettings]):
    """Tours start where the tick's transfers are, and a slow sweep goes over the older ones."""

    name = "walker"
    Settings = WalkerSettings

    def __init__(self, settings: WalkerSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        self.counts = TourCounts()
        self._limits = WalkLimits.of(settings)
        self._policy = StartPolicy(settings.tours_per_node, float(settings.scout_share), False)
        self._sketch = CountMin()

    def begin_tick(self, tick: Tick) -> None:
        """The first tours need nothing that other detectors find, so they run beside those."""
        plan, starts = self._next_round()
        batches = starts.among(tick.first, tick.end, tick.end, tick.first)
        first, threads = self.counts.tours, self.context.threads

        def walk_first() -> TourResults:
            chosen = None if tick.shedding else next(batches, None)
            return TourResults() if chosen is None else plan.run(chosen, first, threads)

        is_large = tick.end - tick.first >= _LEAST_BESIDE
        self._begun = [(plan, starts, batches, beside(walk_first, threads if is_large else 1))]

    def on_tick(self, tick: Tick) -> Iterator[Proposal]:
        plan, starts, batches, first_results = self._begun.pop()
        yield from self._follow(plan, first_results())
        if tick.shedding:
            self.counts.shed += sum(map(len, batches))
            return
        yield from self._explore(plan, batches)
        self.counts.sweep_rows += self.settings.sweep_share * starts.read
        if self.counts.sweep_rows >= _LEAST_SWEEP:
            yield from self._sweep(int(self.counts.sweep_rows))
            self.counts.sweep_rows = 0.0

    def on_idle(self) -> Iterator[Proposal]:
        return self._sweep(_IDLE_SWEEP)

    def support(self, members: Iterable[str]) -> float:
        hits = self._sketch.estimate(key_of(members))
        return hits / (hits + self.settings.tours_per_node + 1)

    def saved(self) -> StateArrays:
        return {"progress": pack(self.counts), **nest("sketch", self._sketch.saved())}

    def load(self, saved: StateArrays) -> None:
        self.counts = unpack(saved["progress"], TourCounts)
        self._sketch.load(unnest("sketch", saved))

    def _next_round(self) -> tuple[TourPlan, Starts]:
        self.counts.rounds += 1
        key = key_for(self.context.seed, self.counts.rounds)
        plan = TourPlan(WalkGraph.of(self.graph, self.settings), self._limits, self.settings, key)
        return plan, Starts(self.graph, self._limits, self._policy, key)

    def _sweep(self, rows: int) -> Iterator[Proposal]:
        """Go on through the older part of the log, and start again at its end."""
        graph = self.graph
        plan, starts = self._next_round()
        first = max(graph.sweep_row, graph.log_start)
        yield from self._explore(plan, starts.among(first, graph.log_end, rows, 0))
        graph.sweep_row = starts.row if starts.read == rows else 0

    def _explore(self, plan: TourPlan, batches: Iterable[Array]) -> Iterator[Proposal]:
        for starts in batches:
            yield from self._follow(plan, plan.run(starts, self.counts.tours, self.context.threads))

    def _follow(self, plan: TourPlan, results: TourResults) -> Iterator[Proposal]:
        if unconfirmed := (yield from self._count(results)):
            nodes = np.repeat(self.graph.find_all(unconfirmed), self.settings.tours_per_node)
            yield from self._count(plan.run(nodes, self.counts.tours, self.context.threads))

    def _count(self, results: TourResults) -> Generator[Proposal, None, list[str]]:
        """Count each set, and propose the confirmed. Returns members of new ones, to follow up."""
        self.counts.tours += results.tours
        self.counts.accepted += results.accepted
        known, least = self.context.known, self.settings.min_hits
        follow_up: list[str] = []
        if results.hits:
            self._sketch.age(self.graph.clock, self.settings.half_life)
        for nodes, hits in results.hits.most_common():
            names = frozenset(self.graph.names(nodes))
            count = self._sketch.add(key_of(names), hits)
            if known.exactly(names):
                yield Proposal(names, hits)
            elif count >= least:
                yield Proposal(names, max(hits, least))
            elif names.isdisjoint(follow_up[-64:]) and not known.related(names):
                follow_up += sorted(names)[:_FOLLOW_UP_MEMBERS]
        return follow_up
