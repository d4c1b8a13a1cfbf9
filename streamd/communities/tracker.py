"""Running the detectors each tick, and keeping the communities that they propose up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from streamd.communities.flows.flow import FlowState
from streamd.communities.flows.registry import FlowRegistry
from streamd.communities.flows.resting import Place
from streamd.communities.lifecycle import EndedGroups
from streamd.communities.registry import Entry, Registry
from streamd.communities.settings import DetectionSettings
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.detectors.detector import DetectorContext, Pattern, Proposal, Tick
from streamd.detectors.screen import Screen
from streamd.detectors.table import DETECTORS
from streamd.detectors.tours import Tours
from streamd.findings.records import Community, Evidence, Transfer
from streamd.graph.reading import Role
from streamd.graph.ticks import LARGE_TICK
from streamd.graph.window import Graph

_DISPLACED_SHARE = 0.02  # of the top N at a time, so that the ranking is seldom sorted


class _Pending(msgspec.Struct):
    # Members whose communities await review.
    members: list[str] = msgspec.field(default_factory=list, name="disturbed")


class CommunityTracker:
    """Each `on_` method returns the communities that formed, changed or ended."""

    def __init__(self, graph: Graph, settings: DetectionSettings) -> None:
        walker = settings.walker
        self._graph, self._top_n, self._pending = graph, walker.top_n, _Pending()
        self._screen = screen = Screen(graph)
        self._ended = EndedGroups(walker.similarity, walker.recognise_returns)
        self.flows = FlowRegistry(graph, walker, screen, self._ended)
        self.registry = Registry(
            graph,
            walker,
            screen.typical,
            self._ended,
            on_members=lambda names, joined: graph.mark(names, Role.MEMBER, joined),
            is_told=lambda names: self.flows.holding_most_of(names) is not None,
        )
        context = DetectorContext(
            graph, self.registry.index, screen, settings.seed, settings.threads
        )
        self._detectors = [
            detector(settings.of_detector(detector.name) or detector.Settings(), context)
            for detector in DETECTORS
        ]
        checks = [detector.make_check() for detector in self._detectors]
        self.checks = list(dict.fromkeys([screen.check, *filter(None, checks)]))
        self._check_of = [self.checks.index(check) if check else None for check in checks]

    @property
    def tour_counts(self) -> Any:
        """The walker's running totals, with the fields of `TourCounts`."""
        return next(each.counts for each in self._detectors if isinstance(each, Tours))

    def __len__(self) -> int:
        return len(self.registry.entries) + len(self.flows.active.flows)

    def ranked(self) -> list[Community]:
        """The active communities, best first. Any thread may ask."""
        records = [*self.registry.ranked(), *self.flows.records()]
        return sorted(records, key=lambda record: (-record.score, record.id))

    def typical(self, name: str) -> float:
        """The median transfer in a node's asset; 0 where there have been too few to say."""
        return self._screen.typical(name)

    def transfers_of(self, community: Community) -> Sequence[Transfer]:
        """All the transfers of an active flow, or the latest of a group."""
        flow = self.flows.active.flows.get(community.id)
        return flow.state.transfers if flow else community.evidence

    def take_evidence(self) -> list[Evidence]:
        """The transfers that the changed communities have gained or lost."""
        evidence, self.registry.evidence = self.registry.evidence, []
        return evidence + self.flows.publisher.take_evidence()

    @property
    def needs_every_tick(self) -> bool:
        """Whether the next tick has work, even if `checks` see none before `next_deadline`."""
        return None in self._check_of or bool(self._pending.members or self.flows.active.unvisited)

    @property
    def next_deadline(self) -> float:
        """The event time at which a flow may next be due, or expire."""
        return self.flows.publisher.next_wake

    def on_tick(self, tick: Tick, answers: Sequence[int] | None = None) -> list[Community]:
        """`answers` are those of `checks`, if they have been asked about this tick."""
        screen, window = self._screen, self._graph.window
        if tick.end - tick.first >= LARGE_TICK:
            others = [1] * (len(self.checks) - 1)
        else:
            others = [*answers[1:]] if answers else [it.ask(window, tick) for it in self.checks[1:]]
        wanted = [
            detector
            for detector, at in zip(self._detectors, self._check_of, strict=True)
            if not at or others[at - 1]
        ]
        for detector in wanted:
            detector.begin_tick(tick)
        self.flows.active.take_back(each for it in self._graph.taken_back for each in it.transfers)
        self._review()
        screen.update(tick, is_screened=answers is not None)
        for detector in wanted:
            self._take(detector.on_tick(tick))
        self.flows.grow(screen.growing, tick.first)
        self.flows.check_centres(screen.services)
        return self._changes()

    def rehearse(self, *, tours: bool) -> None:
        """Have the tours, or the other detectors, look at an empty graph's blank first row."""
        screen, tick = self._screen, self._graph.open_tick()._replace(end=1)
        if not tours:
            screen.update(tick)
            screen.forwarded = screen.conduits = screen.fans = np.zeros(1, np.int32)
        for detector, at in zip(self._detectors, self._check_of, strict=True):
            if isinstance(detector, Tours) == tours:
                if at:
                    self.checks[at].ask(self._graph.window, tick)
                detector.begin_tick(tick)
                self._take(detector.on_tick(tick))

    def on_idle(self) -> list[Community]:
        self._review()
        for detector in self._detectors:
            self._take(detector.on_idle())
        return self._changes() + self.flows.take_changed(thorough=True)

    def review_all(self) -> list[Community]:
        """Bring every record up to date, however little has changed."""
        for label in sorted(self.registry.entries):
            self.registry.review(label, thorough=True)
        return self.registry.take_changed() + self.flows.take_changed(thorough=True)

    def freeze(self) -> Callable[[], StateArrays]:
        """Take the state in a moment. The function that lays it out may run on any thread."""
        pending = self._pending
        pending.members = sorted({*pending.members, *self._graph.take_changed_members()})
        saved = {"progress": pack(pending), **nest("screen", self._screen.saved())}
        saved["retired"] = pack(self.flows.retired)
        for detector in self._detectors:
            saved |= nest(f"detectors/{detector.name}", detector.saved())
        entries = list(self.registry.entries.values())
        flows, ended = self.flows.active.saved(), self._ended.saved()
        resting = self.flows.active.resting.places.copy()
        return lambda: {
            **saved,
            "entries": pack(entries),
            "flows": pack(flows),
            "resting": pack(resting),
            "ended": pack(ended),
        }

    def load(self, saved: StateArrays) -> None:
        self._pending = unpack(saved["progress"], _Pending)
        if "sketch/cells" in saved:  # format 1 has the walker's state at the top
            saved = {**saved, **nest(f"detectors/{Tours.name}", saved)}
        for detector in self._detectors:
            if state := unnest(f"detectors/{detector.name}", saved):
                detector.load(state)
        for entry in unpack(saved["entries"], list[Entry]):
            self.registry.put(entry)
        if "flows" in saved:  # format 1 has none of these
            self._screen.load(unnest("screen", saved))
            resting = unpack(saved["resting"], dict[str, Place]) if "resting" in saved else {}
            self.flows.active.load(unpack(saved["flows"], list[FlowState]), resting)
            self._ended.load(unpack(saved["ended"], dict[str, bytes]))
        if "retired" in saved:  # nor has format 2 this
            self.flows.retired = unpack(saved["retired"], dict[str, float])

    def _take(self, proposals: Iterable[Proposal | Pattern]) -> None:
        for proposal in proposals:
            if isinstance(proposal, Proposal):
                self.registry.offer(proposal.members, proposal.hits, proposal.round_trip)
            elif proposal.shape not in ("chain", "layering") or not self._goes_round(proposal):
                self.flows.offer(proposal)

    def _goes_round(self, pattern: Pattern) -> bool:
        """Whether a chain or a layering is only a stretch of a known ring."""
        names, entries = set(self._graph.names(pattern.transfers.source)), self.registry.entries
        shared = self.registry.index.shared_with(names)
        groups = (entries[id].record for id, count in shared.items() if count == len(names))
        is_chain = pattern.shape == "chain"
        return any(it.circulates and (is_chain or it.shape in ("ring", "cycle")) for it in groups)

    def _review(self) -> None:
        changed = self._graph.take_changed_members() + self._pending.members
        if changed:
            self._pending.members = []
            for label in sorted(self.registry.index.shared_with(changed)):
                self.registry.review(label)

    def _changes(self) -> list[Community]:
        entries, most = self.registry.entries, self._top_n
        if len(entries) > most:
            ranking = sorted(entries, key=lambda label: (*self._priority(label), label))
            for label in ranking[: len(entries) - most + int(_DISPLACED_SHARE * most)]:
                self.registry.end(label, "displaced")
        changed = self.registry.take_changed()
        for group in changed:
            # A ring is a chain until it closes.
            flow = group.status == "active" and self.flows.holding_most_of(group.members)
            is_lap = (
                flow and flow.state.shape == "chain" and len(flow.paid) <= len(group.members) + 1
            )
            if flow and is_lap and group.circulates:
                self.flows.active.end(flow, "merged", into=group.id)
        return changed + self.flows.take_changed()

    def _priority(self, label: str) -> tuple[bool, float]:
        """The score, raised by up to half for a community that has been found often lately.

        Anyone can make communities in a token of their own, so those go first.
        """
        record = self.registry.entries[label].record
        support = max(detector.support(record.members) for detector in self._detectors)
        return not self._graph.is_forgeable(record.members[0]), record.score * (1 + 0.5 * support)
