"""The active flows, and the steps that change them: start, add to, join, take back and end."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np
from msgspec.structs import replace

from streamd.communities.flows.flow import Flow, FlowState, seniority
from streamd.communities.flows.index import FlowIndex
from streamd.communities.flows.publishing import Publisher
from streamd.communities.flows.resting import Place, RestingMoney
from streamd.communities.lifecycle import new_id
from streamd.detectors.screen import Screen
from streamd.findings.records import Shape, Status, Transfer
from streamd.graph.reading import Role
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

# The fields of `FlowState` that are changed in place.
_MUTABLE = (
    *("transfers", "ends", "centres", "followed", "unvisited", "absorbed"),
    *("swapped_into", "swapped_from", "resumes", "rested"),
)


class ActiveFlows:
    """Each step keeps the index up to date, and tells the publisher what has changed."""

    def __init__(self, graph: Graph, screen: Screen, publisher: Publisher) -> None:
        self.flows: dict[str, Flow] = {}  # by id
        self.unvisited: dict[str, Flow] = {}  # those with members that are due a visit
        self.transfer_count = 0  # in all flows
        self.resting = RestingMoney(graph, screen)
        self.index = FlowIndex(screen, self.resting)
        self._graph, self._screen, self._publisher = graph, screen, publisher

    def start(self, shape: Shape, names: list[str]) -> Flow:
        now = self._graph.clock
        label = new_id(sorted(names), now, self._graph.changes, shape)
        self.flows[label] = flow = Flow(FlowState(label, shape, now))
        return flow

    def add(
        self,
        flow: Flow,
        transfers: Iterable[Transfer],
        ends: list[str],
        waiting: Collection[str] = (),
    ) -> Flow:
        """Give a flow more transfers. Returns it, or the flow that it has become part of.

        Their payers and payees are then due a visit, unless they are `waiting` for one already.
        """
        was_cut, added = flow.state.is_cut, flow.add(transfers, ends)
        if flow.state.is_cut > was_cut:
            self._publisher.note_change(flow)
        self.index.remove(flow, ends)
        if not added:
            return flow
        self.transfer_count += len(added)
        names = dict.fromkeys(name for each in added for name in (each.source, each.target))
        joints = [name for name in names if name not in flow.ends]
        self.index.add(flow, joints)
        self._publisher.note_change(flow)
        if not flow.grows:
            return flow
        if due := [name for name in joints if name not in waiting]:
            self.visit_later(flow, due)
        others = sorted(self.index.shared_with(joints).keys() - {flow}, key=seniority)
        for other in others:
            if not other.grows and 2 * sum(n in flow.paid for n in other.paid) > len(other.paid):
                self._merge(other, flow)
        alike = [other for other in others if other.grows and shares_money(other, added)]
        return self.join([flow, *alike]) or flow

    def join(self, flows: list[Flow]) -> Flow | None:
        """Make one flow of these. The largest takes in the others, and is returned."""
        if not flows:
            return None
        heir, *others = sorted(flows, key=seniority)
        for other in others:
            state = other.state
            self._merge(other, heir)
            heir.take_shape(state.shape)
            self.transfer_count += len(heir.add(state.transfers, state.ends))
            self.index.remove(heir, state.ends)
            joints = [n for n in other.joints() if n in heir.paid and n not in heir.ends]
            self.index.add(heir, joints)
            self.index.add_centres(heir, state.centres)
            heir.state.centres += state.centres
            if heir.grows:
                self.visit_later(heir, joints)
        return heir

    def take_back(self, transfers: Iterable[Transfer]) -> None:
        """Remove transfers that a reorganisation or a replacement has undone."""
        undone = list(transfers) if self.flows else []
        names = [name for each in undone for name in (each.source, each.target)]
        for flow in sorted(self.index.shared_with(names), key=seniority) if undone else ():
            joints, before = flow.joints(), len(flow)
            if not (removed := flow.remove(undone)):
                continue
            self.transfer_count -= len(removed)
            self.index.remove(flow, [name for name in joints if name not in flow.paid])
            self._publisher.withdraw(flow, removed)
            if 2 * len(flow) <= before:
                self.end(flow, "dissolved")
            else:
                self._publisher.make_due(flow)

    def end(self, flow: Flow, status: Status, into: str = "") -> None:
        state = flow.state
        if status != "merged" and state.due < math.inf and len(flow):
            self._publisher.publish(flow)
        del self.flows[state.id]
        self.unvisited.pop(state.id, None)
        self.transfer_count -= len(flow)
        forgotten = self.resting.remember(flow) if flow.grows and status != "merged" else []
        self.index.remove(flow, list(flow.paid))
        self.index.unmark(forgotten)
        self.index.remove_centres(state.centres)
        self._publisher.publish_end(flow, status, into)

    def visit_later(self, flow: Flow, names: list[str]) -> None:
        """Queue members for `Follower`, which takes in their other transfers."""
        flow.state.unvisited += names
        self.unvisited[flow.state.id] = flow

    def saved(self) -> list[FlowState]:
        """Copies, which later ticks leave alone."""
        states = (flow.state for flow in self.flows.values())
        return [replace(s, **{name: getattr(s, name).copy() for name in _MUTABLE}) for s in states]

    def load(self, states: Iterable[FlowState], resting: dict[str, Place]) -> None:
        self.resting.places = resting
        if resting:
            self._screen.layered.add(resting)
        for state in states:
            self.flows[state.id] = flow = Flow(state)
            self.transfer_count += len(flow)
            self.index.add(flow, flow.joints())
            self.index.add_centres(flow, state.centres)
            if state.unvisited:
                self.unvisited[state.id] = flow
            self._publisher.schedule(flow)

    def _merge(self, flow: Flow, heir: Flow) -> None:
        """End a flow, and give its heir what it knew, apart from its transfers."""
        state = flow.state
        self.end(flow, "merged", into=heir.state.id)
        heir.state.hits += state.hits
        heir.state.swapped_into = state.swapped_into | heir.state.swapped_into
        heir.state.swapped_from = sorted({*heir.state.swapped_from, *state.swapped_from})
        heir.state.resumes = sorted({*heir.state.resumes, *state.resumes})
        heir.state.rested = state.rested | heir.state.rested
        heir.state.first_seen = min(heir.state.first_seen, state.first_seen)
        heir.state.absorbed += [*state.absorbed, *([state.id] if state.record else [])]
        self._publisher.note_change(heir)


def payments_in(graph: Graph, rows: Transfers) -> tuple[tuple[Transfer, ...], list[str], list[str]]:
    """The payments among these rows, the addresses that may pass money on, and the others."""
    rows = rows[(rows.weight > 0) & (rows.source != rows.target)]
    nodes = np.fromiter(dict.fromkeys([*rows.source.tolist(), *rows.target.tolist()]), np.int32)
    is_end = are_services(graph, nodes) | graph.has_role(nodes, Role.RELAY)
    return graph.describe(rows), graph.names(nodes[~is_end]), graph.names(nodes[is_end])


def shares_money(flow: Flow, transfers: Iterable[Transfer]) -> bool:
    """Whether it has one of these, other than a cash-out's payment to a service."""
    return any(flow.holds(each) and each.target not in flow.ends for each in transfers)
