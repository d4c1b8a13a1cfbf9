"""Groups that trap random walks: the entropy walker's tours, counted until they agree."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamd.compute.calls import Compiled, call, compiled
from streamd.compute.kernels import Array, beside, lean_kernel
from streamd.compute.randomness import draw, key_for
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.detectors.detector import Detector, DetectorContext, Proposal, Tick
from streamd.graph.reading import Window
from streamd.graph.ticks import Check
from streamd.walker.explore import TourPlan, TourResults
from streamd.walker.settings import WalkerSettings
from streamd.walker.similar import key_of
from streamd.walker.sketch import CountMin
from streamd.walker.starts import StartPolicy, Starts, choose_starts
from streamd.walker.tours import Room, WalkGraph, WalkLimits, walk_into

_LEAST_SWEEP = 256  # rows; a shorter sweep waits for the next tick
_IDLE_SWEEP = 2048
_LEAST_BESIDE = 512  # rows; a smaller tick is not worth waking another thread for
_FOLLOW_UP_MEMBERS = 3
_TRIED = 256  # tours that the check walks; a tick with more is left to Python, and its threads


class TourCounts(msgspec.Struct):
    rounds: int = 0  # ticks and sweeps so far; with the seed, the key of all random draws
    tours: int = 0
    accepted: int = 0
    shed: int = 0
    sweep_rows: float = 0.0  # owed to the sweep


_COUNTS = np.dtype([(it.name, it.type) for it in msgspec.structs.fields(TourCounts)])


class _Trial(NamedTuple):
    """What the check needs to choose and walk a tick's tours."""

    choose_starts: Compiled
    walk_into: Compiled
    limits: WalkLimits
    policy: StartPolicy
    sweep_share: float
    key: np.uint64
    counts: Array  # (1,) _COUNTS
    starts: Array
    room: Room


class Tours(Detector[WalkerSettings]):
    """Tours start where the tick's transfers are, and a slow sweep goes over the older ones."""

    name = "walker"
    Settings = WalkerSettings

    def __init__(self, settings: WalkerSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        self._counts = np.zeros(1, _COUNTS)
        self.counts: Any = self._counts.view(np.recarray)[0]  # with the fields of `TourCounts`
        self._key = np.uint64(key_for(context.seed, 0))
        is_refined = settings.algorithm == "refined"
        self._limits = WalkLimits.of(settings)._replace(ends_at_hubs=is_refined)
        self._policy = StartPolicy(settings.tours_per_node, float(settings.scout_share), False)
        self._sketch = CountMin()

    def make_check(self) -> Check | None:
        """It walks the tours of a small tick, and wants the tick if it accepts any."""
        if self.settings.bias == "twist" and self.settings.twist_attribute:
            return None  # which the graph stores only once Python is back
        return Check(_accepts_a_tour, lambda: (self.graph.pairs, self._trial))

    @cached_property
    def _trial(self) -> _Trial:
        graph, limits, policy, key = self.graph, self._limits, self._policy, self._key
        starts = np.empty(_TRIED + 2 * policy.tours_per_node, np.int32)
        room = Room.for_tours(len(starts), self.settings.tour_length)
        choosing = graph.window, graph.pairs, limits, policy, (0, 0, 0, 0), key, starts
        walking = WalkGraph.of(graph, self.settings), limits, starts, key, 0, room
        kernels = compiled(choose_starts, *choosing), compiled(walk_into, *walking)
        sweep = float(self.settings.sweep_share)
        return _Trial(*kernels, limits, policy, sweep, key, self._counts, starts, room)

    def begin_tick(self, tick: Tick) -> None:
        """The first tours need nothing that other detectors find, so they run beside those."""
        plan, starts = self._next_round()
        batches = starts.among(tick.first, tick.end, tick.end, tick.first)
        first, threads = int(self.counts.tours), self.context.threads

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
        return {
            "progress": pack(TourCounts(*self.counts.item())),
            **nest("sketch", self._sketch.saved()),
        }

    def load(self, saved: StateArrays) -> None:
        self._counts[0] = msgspec.structs.astuple(unpack(saved["progress"], TourCounts))
        self._sketch.load(unnest("sketch", saved))

    def _next_round(self) -> tuple[TourPlan, Starts]:
        self.counts.rounds += 1
        key = int(_round_key(self._key, int(self.counts.rounds)))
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
            yield from self._follow(plan, self._run(plan, starts))

    def _run(self, plan: TourPlan, starts: Array) -> TourResults:
        return plan.run(starts, int(self.counts.tours), self.context.threads)

    def _follow(self, plan: TourPlan, results: TourResults) -> Iterator[Proposal]:
        if unconfirmed := (yield from self._count(results)):
            nodes = np.repeat(self.graph.find_all(unconfirmed), self.settings.tours_per_node)
            yield from self._count(self._run(plan, nodes))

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


@lean_kernel
def _round_key(key: np.uint64, number: int) -> np.uint64:
    return draw(key, number)


@lean_kernel
def _accepts_a_tour(window: Window, tick: Tick, own: tuple[Array, _Trial]) -> int:
    """Walk the same tours as `begin_tick` would. If the tick needs no more, count them."""
    pairs, trial = own
    counts, limits = trial.counts[0], trial.limits
    if tick.shedding:
        return True
    key, span = draw(trial.key, counts.rounds + 1), (tick.first, tick.end, tick.end, tick.first)
    choosing = window, pairs, limits, trial.policy, span, key, trial.starts
    count, row, read = call(trial.choose_starts, choosing)
    owed = counts.sweep_rows + trial.sweep_share * read
    if row < tick.end or owed >= _LEAST_SWEEP:
        return True
    if count:
        graph = WalkGraph(window.adjacency, window.log.transaction, window.log.weight)
        call(trial.walk_into, (graph, limits, trial.starts[:count], key, counts.tours, trial.room))
        for tour in range(count):
            if trial.room.tours.entropy[tour] <= limits.max_entropy:
                return True
    counts.rounds, counts.tours, counts.sweep_rows = counts.rounds + 1, counts.tours + count, owed
    return False
