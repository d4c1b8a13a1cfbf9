"""When a flow's public record is brought up to date, and the history that it carries.

A flow changes with each transfer. The rules, the cases and the dashboard see only its record.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable

from msgspec.structs import replace

from streamd.communities.flows.description import describe
from streamd.communities.flows.flow import Flow
from streamd.communities.lifecycle import EndedGroups, extended
from streamd.detectors.screen import Screen
from streamd.findings.records import Change, Community, Evidence, Status, Transfer
from streamd.graph.window import Graph

SMALL_FLOW = 16  # transfers, up to which a record follows every change at once

# How long the record of a larger flow may lag: see `_lag_seconds`.
_LAG_SHARE = 1 / 8
_LAG_SECONDS_EACH, _LONGEST_AGE_LAG_SECONDS = 10.0, 12 * 3600.0


class Publisher:
    def __init__(self, graph: Graph, screen: Screen, ended: EndedGroups, evidence: int) -> None:
        """A record shows its flow's latest `evidence` transfers."""
        self._graph, self._screen, self._ended, self._shown = graph, screen, ended, evidence
        self._wakes: list[tuple[float, str]] = []  # a heap of when a flow may be due, or expire
        self._changed: dict[str, Community] = {}
        self._evidence: list[Evidence] = []

    @property
    def next_wake(self) -> float:
        """The event time at which a flow may next be due, or expire."""
        return self._wakes[0][0] if self._wakes else math.inf

    def take_woken(self) -> list[str]:
        """The ids of the flows that may be due or have expired by now. Some may have ended."""
        now, woken = self._graph.clock, set()
        while self._wakes and self._wakes[0][0] <= now:
            woken.add(heapq.heappop(self._wakes)[1])
        return sorted(woken)

    def take_changed(self) -> list[Community]:
        """The records that have been published since the last call."""
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def take_evidence(self) -> list[Evidence]:
        """The transfers that flows have gained or lost since the last call, for the history."""
        evidence, self._evidence = self._evidence, []
        return evidence

    def withdraw(self, flow: Flow, transfers: Iterable[Transfer]) -> None:
        self._evidence.append(Evidence(flow.state.id, (), tuple(transfers)))

    def note_change(self, flow: Flow) -> None:
        """Make its record due, at once or after a lag."""
        now = self._graph.clock
        self._wake(flow, now + _lag_seconds(flow, now))

    def make_due(self, flow: Flow) -> None:
        self._wake(flow, -math.inf)

    def schedule(self, flow: Flow) -> None:
        """Wake it when its record is due, and when its last transfer leaves the window."""
        for time in (flow.state.due, flow.latest + self._graph.window_seconds):
            if time < math.inf:
                heapq.heappush(self._wakes, (time, flow.state.id))

    def publish(self, flow: Flow) -> None:
        state, now, old = flow.state, self._graph.clock, flow.state.record
        typical = self._screen.typical(state.transfers[0].source)
        found = describe(self._graph, flow, typical, self._shown)
        size, history = len(found.members), old.history if old else ()
        changes = [Change("merged", now, size, other) for other in state.absorbed]
        if old is None:
            changes.insert(0, Change("formed", now, size))
        elif size != len(old.members) and not changes:
            changes.append(Change("grew" if size > len(old.members) else "shrank", now, size))
        for change in changes:
            history = extended(history, change)
        previous = self._previous(old, found.members)
        state.record = self._changed[state.id] = replace(found, history=history, previous=previous)
        self._evidence.append(Evidence(state.id, tuple(state.transfers[state.published :])))
        state.published, state.due, state.absorbed = len(flow), math.inf, []
        self.schedule(flow)

    def publish_end(self, flow: Flow, status: Status, into: str) -> None:
        """A flow that never had a record ends unseen."""
        if record := flow.state.record:
            change = Change(status, self._graph.clock, len(record.members), into)  # type: ignore[arg-type]
            history = extended(record.history, change)
            self._changed[flow.state.id] = replace(record, status=status, history=history)
            if status == "dissolved":
                self._ended.remember(record)

    def _wake(self, flow: Flow, time: float) -> None:
        if time < flow.state.due:
            flow.state.due = time
            heapq.heappush(self._wakes, (time, flow.state.id))

    def _previous(self, old: Community | None, members: tuple[str, ...]) -> str | None:
        """The ended group that it resembles. A flow asks again when it has grown a fifth."""
        if old and (old.previous or _size_class(len(old.members)) == _size_class(len(members))):
            return old.previous
        return self._ended.like(members)


def _lag_seconds(flow: Flow, now: float) -> float:
    """How long a change may wait for the flow's record.

    A record is described, judged and stored whole. So it waits until the flow's transfers, money
    or age have grown by a share: all its records together then cost a few times the last one.
    """
    state, size = flow.state, len(flow)
    if size <= SMALL_FLOW or state.record is None or state.record.shape != state.shape:
        return 0.0
    if size >= (1 + _LAG_SHARE) * state.published:
        return 0.0
    if flow.volume >= (1 + _LAG_SHARE) * state.record.volume:
        return 0.0
    by_age = min(_LAG_SHARE * (now - state.first_seen), _LONGEST_AGE_LAG_SECONDS)
    return max(by_age, _LAG_SECONDS_EACH * size)


def _size_class(size: int) -> int:
    return int(4 * math.log2(max(size, 1)))
