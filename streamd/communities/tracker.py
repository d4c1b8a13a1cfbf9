"""Running the detectors each tick, and keeping the communities that they propose up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import msgspec

from streamd.communities.registry import Entry, Registry
from streamd.communities.settings import DetectionSettings
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.detectors.detector import DetectorContext, Proposal, Tick
from streamd.detectors.table import DETECTORS
from streamd.detectors.tours import TourCounts, Tours
from streamd.findings.records import Community
from streamd.graph.layout import MEMBER
from streamd.graph.window import Graph

_DISPLACED_SHARE = 0.02  # of the top N at a time, so that the ranking is seldom sorted


class _Pending(msgspec.Struct):
    # Members whose communities await review.
    members: list[str] = msgspec.field(default_factory=list, name="disturbed")


class CommunityTracker:
    """Each `on_` method returns the communities that formed, changed or ended."""

    def __init__(self, graph: Graph, settings: DetectionSettings) -> None:
        self.registry = Registry(graph, settings.walker, lambda n, on: graph.mark(n, MEMBER, on))
        self._graph, self._top_n, self._pending = graph, settings.walker.top_n, _Pending()
        context = DetectorContext(graph, self.registry.index, settings.seed, settings.threads)
        self._detectors = [
            detector(settings.of_detector(detector.name) or detector.Settings(), context)
            for detector in DETECTORS
        ]

    @property
    def tour_counts(self) -> TourCounts:
        return next(each.counts for each in self._detectors if isinstance(each, Tours))

    def on_tick(self, tick: Tick) -> list[Community]:
        self._review()
        for detector in self._detectors:
            self._take(detector.on_tick(tick))
        return self._changes()

    def on_idle(self) -> list[Community]:
        self._review()
        for detector in self._detectors:
            self._take(detector.on_idle())
        return self._changes()

    def review_all(self) -> list[Community]:
        """Bring every record up to date, however little has changed."""
        for label in sorted(self.registry.entries):
            self.registry.review(label, thorough=True)
        return self.registry.take_changed()

    def freeze(self) -> Callable[[], StateArrays]:
        """Take the state in a moment. The function that lays it out may run on any thread."""
        pending = self._pending
        pending.members = sorted({*pending.members, *self._graph.take_changed_members()})
        saved = {"progress": pack(pending)}
        for detector in self._detectors:
            saved |= nest(f"detectors/{detector.name}", detector.saved())
        entries = list(self.registry.entries.values())
        return lambda: {**saved, "entries": pack(entries)}

    def load(self, saved: StateArrays) -> None:
        self._pending = unpack(saved["progress"], _Pending)
        if "sketch/cells" in saved:  # format 1 has the walker's state at the top
            saved = {**saved, **nest(f"detectors/{Tours.name}", saved)}
        for detector in self._detectors:
            if state := unnest(f"detectors/{detector.name}", saved):
                detector.load(state)
        for entry in unpack(saved["entries"], list[Entry]):
            self.registry.put(entry)

    def _take(self, proposals: Iterable[Proposal]) -> None:
        for proposal in proposals:
            self.registry.offer(proposal.members, proposal.hits, proposal.round_trip)

    def _review(self) -> None:
        changed = self._graph.take_changed_members() + self._pending.members
        if changed:
            self._pending.members = []
            for label in sorted(self.registry.index.shared_with(changed)):
                self.registry.review(label)

    def _changes(self) -> list[Community]:
        entries, most = self.registry.entries, self._top_n
        if len(entries) > most:
            ranking = sorted(entries, key=lambda label: (self._priority(label), label))
            for label in ranking[: len(entries) - most + int(_DISPLACED_SHARE * most)]:
                self.registry.end(label, "displaced")
        return self.registry.take_changed()

    def _priority(self, label: str) -> float:
        """The score, raised by up to half for a community that has been found often lately."""
        record = self.registry.entries[label].record
        support = max(detector.support(record.members) for detector in self._detectors)
        return record.score * (1 + 0.5 * support)
