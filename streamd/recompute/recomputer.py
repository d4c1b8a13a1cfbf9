"""Decides when whole-graph methods run again, and carries each result over to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

import msgspec

from streamd.compute.kernels import Array
from streamd.compute.pool import Pool
from streamd.compute.serialization import LazyStateArrays, StateArrays, nest, pack, unnest, unpack
from streamd.graph.frozen import FrozenLog, snapshot_of
from streamd.graph.services import likely_service_nodes
from streamd.graph.snapshot import Snapshot
from streamd.graph.window import Graph
from streamd.recompute.analysis import Analysis
from streamd.recompute.settings import MethodSettings, RecomputeSettings

if TYPE_CHECKING:
    from streamd.centrality.markov.centrality import Effort

_LIVE_CHANGE = 0.01
# A replay has no idle time, so it waits for enough changes to pay for a recompute: a fixed number
# for the overhead, and a share of the window that rises as recomputes outgrow the caches.
_REPLAY_CHANGES = 200
_REPLAY_SHARES, _REPLAY_TRANSFERS = (0.5, 4.0), 50_000


class _Mark(msgspec.Struct, frozen=True):
    """The graph as a recompute saw it."""

    time: float = -math.inf
    changes: int = 0
    transfers: int = 0


class Recomputer:
    """One thread calls these methods. Only the job that `begin` returns may run on another."""

    def __init__(
        self,
        settings: RecomputeSettings,
        methods: MethodSettings,
        pool: Pool | None = None,
        *,
        live: bool = False,
    ) -> None:
        self.analysis: Analysis | None = None
        self.is_ending = False  # set while a replay ends, as that recompute is its result
        self._pool, self._live = pool, live
        self._done = _Mark()
        self._running: _Mark | None = None
        self._settings = settings
        self._methods = methods
        self._schedule(self._done)

    @property
    def running(self) -> bool:
        return self._running is not None

    @property
    def due_at(self) -> tuple[int, float]:
        """The graph's changes and the event time from which the next is due."""
        return int(self._due_changes), float(self._due_time)

    def due(self, graph: Graph) -> bool:
        """Whether enough event time has passed and enough of the graph has changed."""
        return (
            self._running is None
            and graph.changes >= self._due_changes
            and graph.clock >= self._due_time
        )

    def stale(self, graph: Graph) -> bool:
        """Whether any edge has come or gone since the last recompute."""
        return graph.changes != self._done.changes

    def begin(
        self,
        graph: Graph,
        watched: Iterable[str] = (),
        node_attributes: Mapping[str, Mapping[str, float]] | None = None,
    ) -> Callable[[], Analysis]:
        """Freeze the graph, which is brief. Hand the job's result to `end`, or call `abandon`."""
        frozen, names = [graph.freeze_log()], tuple(graph.in_every_asset(watched))
        attributes = {n: graph.for_every_asset(v) for n, v in (node_attributes or {}).items()}
        earlier = self.analysis
        read, held = min(graph.transfers, self._settings.max_edges), graph.transfers
        mark = self._running = _Mark(graph.clock, graph.changes, read)
        share = (mark.changes - self._done.changes) / max(read, 1)
        effort: Effort = "full" if self._live else "coarse" if self.is_ending else "interim"
        likely = likely_service_nodes(graph) if self._may_end_at_likely_services else None

        def run() -> Analysis:
            from streamd.recompute.job import Job  # brings in SciPy

            # Popped, so that the frozen graph's copies are freed before the methods run.
            snapshot, ending = self._snapshot(frozen.pop(), read, likely)
            job = Job(
                snapshot,
                mark.time,
                self._settings,
                self._methods,
                names,
                attributes,
                earlier,
                share,
                self._pool,
                effort,
                ending,
            )
            del snapshot  # the job may let go of it
            return job.run(_scope(read, held))

        return run

    @property
    def _may_end_at_likely_services(self) -> bool:
        settings = self._settings
        if settings.end_at_likely_services is None:
            return settings.direction != "undirected"
        return settings.end_at_likely_services

    def _snapshot(self, graph: FrozenLog, read: int, likely: Array | None) -> tuple[Snapshot, int]:
        """With the `likely` services marked if it is of payments, and how many were marked."""
        if likely is None or not (self._settings.end_at_likely_services or graph.holds_payments()):
            return snapshot_of(graph, read), 0
        graph.count_as_services(likely)
        return snapshot_of(graph, read), len(likely)

    def end(self, analysis: Analysis) -> None:
        """Adopt the result of the job from `begin`, and schedule the next."""
        assert self._running is not None, "end() without begin()"
        self.analysis, self._done, self._running = analysis, self._running, None
        self._schedule(self._done)

    def abandon(self) -> None:
        """Give up on the job. The next waits as long as it would have, so failures do not spin."""
        if self._running is not None:
            self._schedule(self._running)
        self._running = None

    def freeze(self) -> Callable[[], LazyStateArrays]:
        """A job under way is left out, and so is due again after a restart."""
        mark, analysis = self._done, self.analysis
        small = {"mark": pack(mark), "asked": pack(_asked(self._settings, self._methods))}
        return lambda: {**small, **nest("analysis", analysis.saved() if analysis else {})}

    def load(self, saved: StateArrays) -> None:
        """Restore what `freeze` saved. If the settings differ, a recompute is due at once."""
        analysis = unnest("analysis", saved)
        self.analysis = Analysis.restore(analysis) if analysis else None
        self._done, self._running = unpack(saved["mark"], _Mark), None
        if unpack(saved["asked"], str) != _asked(self._settings, self._methods):
            self._done = _Mark()  # the old results stand until the next are there
        self._schedule(self._done)

    def _schedule(self, last: _Mark) -> None:
        settings = self._settings
        if settings.change is not None:
            changes = settings.change * last.transfers
        elif self._live:
            changes = _LIVE_CHANGE * last.transfers
        else:
            least, most = _REPLAY_SHARES
            share = min(max(last.transfers / _REPLAY_TRANSFERS, least), most)
            changes = _REPLAY_CHANGES + share * last.transfers
        self._due_changes = last.changes + max(math.ceil(changes), 1)
        is_off = not settings.periodic or math.isinf(settings.interval)
        self._due_time = math.inf if is_off else last.time + settings.interval


def _asked(own: RecomputeSettings, methods: MethodSettings) -> str:
    """The settings that an analysis answers. It is saved; other text causes one recompute."""
    tables = methods.markov, methods.absorption, methods.flow, methods.density, methods.twisted
    walks = own.direction, own.end_at_likely_services
    return repr((own.centralities, own.clusterings, walks, own.max_edges, tables))


def _scope(read: int, held: int) -> str:
    if read == held:
        return ""
    return (
        f"Centrality and clusters cover the latest {read:,} of the window's {held:,} transfers; "
        "raise recompute.max_edges to cover more."
    )
