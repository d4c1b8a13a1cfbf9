"""Deciding which flow a detector's pattern belongs to, and which flows keep their place."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from streamd.communities.flows.active import ActiveFlows, payments_in, shares_money
from streamd.communities.flows.flow import Flow, seniority
from streamd.communities.flows.following import Follower
from streamd.communities.flows.publishing import SMALL_FLOW, Publisher
from streamd.communities.lifecycle import EndedGroups
from streamd.compute.kernels import Array
from streamd.detectors.detector import Pattern
from streamd.detectors.screen import Screen
from streamd.findings.records import Community
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.walker.settings import WalkerSettings

_RETIRED = 10_000  # centres that are remembered to have been services
_HELD_TRANSFERS = 2_000_000  # in all flows
_DISPLACED_SHARE = 0.02


class FlowRegistry:
    """Two patterns are one flow if they have a centre or most addresses of one in common, and two
    layering flows if they have a transfer in common. A cash-out that they share joins nothing.
    """

    def __init__(
        self,
        graph: Graph,
        settings: WalkerSettings,
        screen: Screen,
        ended: EndedGroups,
    ) -> None:
        self.publisher = Publisher(graph, screen, ended, settings.evidence)
        self.active = ActiveFlows(graph, screen, self.publisher)
        self.retired: dict[str, float] = {}  # when centres turned out to be services, oldest first
        self._graph, self._settings, self._index = graph, settings, self.active.index
        self._follower = Follower(graph, screen, self.active, self.publisher)

    def records(self) -> list[Community]:
        return [flow.state.record for flow in list(self.active.flows.values()) if flow.state.record]

    def holding_most_of(self, names: Collection[str]) -> Flow | None:
        """A flow that has four in five of these addresses."""
        shared = self._index.shared_with(names)
        return min(
            (f for f in shared if shared[f] >= 0.8 * len(names)), key=seniority, default=None
        )

    def offer(self, pattern: Pattern) -> None:
        """Start a flow with a pattern, or add it to those that it is part of."""
        if self._is_retired(pattern.centre):
            return
        if len(pattern.transfers) > SMALL_FLOW and self._extends_its_flow(pattern):
            return
        transfers, joints, ends = payments_in(self._graph, pattern.transfers)
        shared = self._index.shared_with(joints)
        related = {f for f, count in shared.items() if 2 * count > min(len(joints), f.joint_count)}
        if pattern.shape == "layering":
            related |= {f for f in shared if f.grows and shares_money(f, transfers)}
        elif not transfers or any(flow.grows for flow in related):
            return  # following the money takes in as much of it as belongs there
        if centred := self._index.centres.get(pattern.centre):
            related.add(centred)
        alike = [flow for flow in related if flow.grows or pattern.shape != "layering"]
        flow = self.active.join(alike) or self.active.start(pattern.shape, joints)
        flow.take_shape(pattern.shape)
        flow.state.hits += 1
        flow = self.active.add(flow, transfers, ends)
        if pattern.centre and pattern.centre not in self._index.centres:
            flow.state.centres.append(pattern.centre)
            self._index.add_centres(flow, [pattern.centre])

    def grow(self, touched: Array, first_new_row: int) -> None:
        """Follow the money of layering flows, given their nodes that have new transfers."""
        self._follower.grow(touched, first_new_row)

    def check_centres(self, services: Array) -> None:
        """End the patterns whose centres are these nodes, which have turned out to be services."""
        for name in sorted(set(self._graph.names(services))) if len(services) else ():
            if flow := self._index.centres.get(name):
                flow.state.centres.remove(name)
                self._index.remove_centres([name])
                self.retired.pop(name, None)
                self.retired[name] = self._graph.clock
                if len(self.retired) > _RETIRED:
                    del self.retired[next(iter(self.retired))]
                if not flow.grows:
                    self.active.end(flow, "dissolved")

    def take_changed(self, thorough: bool = False) -> list[Community]:
        """Bring up to date the records that are due, or with `thorough` all, and return changes."""
        now, window, flows = self._graph.clock, self._graph.window_seconds, self.active.flows
        if thorough:
            for flow in [each for each in flows.values() if each.state.due < math.inf]:
                self.publisher.make_due(flow)
        for label in self.publisher.take_woken():
            if label not in flows:
                continue
            if (flow := flows[label]).state.due <= now:
                self.publisher.publish(flow)
            if flow.latest + window <= now:
                self.active.end(flow, "dissolved")
        if len(flows) > self._settings.top_n or self.active.transfer_count > _HELD_TRANSFERS:
            self._displace()
        return self.publisher.take_changed()

    def _is_retired(self, name: str) -> bool:
        """Whether it was a service within the window, and no list has since said otherwise.

        The test for a service reads a sample, so near its limit it would say yes and no by turns.
        """
        graph = self._graph
        if self.retired.get(name, -math.inf) <= graph.clock - graph.window_seconds:
            return False
        no_service = Role.WATCHED | Role.NO_SERVICE | Role.OWN
        return not graph.has_role(graph.find_all([name]), no_service)[0]

    def _extends_its_flow(self, pattern: Pattern) -> bool:
        """Add only the latest of a large fan to the flow that has the rest, if there is one."""
        flow, rows = self._index.centres.get(pattern.centre), pattern.transfers
        if flow is None or flow.grows:
            return False
        node, is_new = self._graph.find(pattern.centre), np.ones(len(rows), np.bool_)
        for end, known in ((rows.source, flow.payments), (rows.target, flow.receipts)):
            if held := known.get(pattern.centre):
                older = (end == node) & (rows.time < held[-1].time)
                older &= rows.index < self._graph.tick_start
                if np.count_nonzero(older) <= len(held):
                    is_new &= ~older
        if 2 * np.count_nonzero(is_new) > len(rows):
            return False
        transfers, _, ends = payments_in(self._graph, rows[is_new])
        flow.take_shape(pattern.shape)
        flow.state.hits += 1
        self.active.add(flow, transfers, ends)
        return True

    def _displace(self) -> None:
        """Make room, a little more than is needed, so that the ranking is seldom sorted."""
        kept, is_forgeable = 1 - _DISPLACED_SHARE, self._graph.is_forgeable
        for record in sorted(
            self.records(), key=lambda it: (not is_forgeable(it.members[0]), it.score, it.id)
        ):
            fits = len(self.active.flows) <= math.ceil(kept * self._settings.top_n)
            if fits and self.active.transfer_count <= kept * _HELD_TRANSFERS:
                break
            self.active.end(self.active.flows[record.id], "displaced")
