"""Following the money of layering flows from member to member, through swaps and after a rest.

A *visit* takes in those of a member's transfers that `growth.py` says belong to its flow. Their
other ends become members, and are visited in turn.
"""

from __future__ import annotations

from streamd.communities.flows.active import ActiveFlows, payments_in
from streamd.communities.flows.flow import Flow, seniority
from streamd.communities.flows.growth import is_settled, onward
from streamd.communities.flows.publishing import Publisher
from streamd.compute.kernels import Array
from streamd.detectors.screen import Screen
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.proceeds import swaps_among

_VISITS = 1000  # in one tick; other members wait for the next


class Follower:
    def __init__(
        self, graph: Graph, screen: Screen, active: ActiveFlows, publisher: Publisher
    ) -> None:
        self._graph, self._screen, self._publisher = graph, screen, publisher
        self._active, self._index, self._resting = active, active.index, active.resting

    def grow(self, touched: Array, first_new_row: int) -> None:
        """Follow the money of layering flows, given their nodes that have new transfers."""
        for name in dict.fromkeys(self._graph.names(touched)) if len(touched) else ():
            if name in self._resting.places:
                self._resume(name)
            for flow in self._index.flows_of(name):
                if flow.grows:
                    self._active.visit_later(flow, [name])
        visits = 0
        while self._active.unvisited and visits < _VISITS:
            flow = self._active.unvisited[min(self._active.unvisited)]
            names = list(dict.fromkeys(flow.state.unvisited))
            names, flow.state.unvisited = names[:_VISITS], names[_VISITS:]
            if not flow.state.unvisited:
                del self._active.unvisited[flow.state.id]
            nodes, visits = self._graph.find_all(names), visits + len(names)
            services = are_services(self._graph, nodes)
            if ends := [name for name, is_one in zip(names, services, strict=True) if is_one]:
                flow.add((), ends)
                self._index.remove(flow, ends)
            waiting = set(names)
            for name, node in zip(names, nodes.tolist(), strict=True):
                if node >= 0 and name in flow.paid and name not in flow.ends:
                    flow = self._visit(flow, name, node, first_new_row, waiting)
                waiting.discard(name)

    def _visit(self, flow: Flow, name: str, node: int, new_row: int, waiting: set[str]) -> Flow:
        """Take in a member's transfers. It is among `waiting`, whose turn is yet to come."""
        was_settled = is_settled(flow, name)
        rows = onward(self._graph, flow, name, node, new_row, self._screen)
        if rows is None:
            return self._active.add(flow, (), [name])
        if not len(rows):
            return flow
        transfers, _, ends = payments_in(self._graph, rows)
        paid = rows[rows.source == node]
        if not (was_settled and len(paid) == len(rows)):
            waiting.remove(name)  # what it has gained may call for another look
        return self._active.add(flow, transfers, ends + self._follow_swaps(flow, paid), waiting)

    def _resume(self, name: str) -> None:
        """If the money that rests at this address has moved, start a flow that goes on with it."""
        if moved := self._resting.take_moved(name):
            place, rows = moved
            transfers, joints, ends = payments_in(self._graph, rows)
            flow = self._active.start("layering", joints)
            flow.state.resumes, flow.state.rested = [place.flow], {name: place.amount}
            self._active.add(flow, transfers, ends + self._follow_swaps(flow, rows))
        self._index.unmark([name])

    def _follow_swaps(self, flow: Flow, payments: Transfers) -> list[str]:
        """Put what these payments were swapped for in flows of its own. Returns who swapped it."""
        graph, pools = self._graph, []
        for row, payouts in swaps_among(graph, payments):
            pools += graph.names([graph.log.target[row]])
            for at in range(len(payouts)):
                transfers, joints, ends = payments_in(graph, payouts[at : at + 1])
                for payout in transfers:
                    asset = graph.asset_of(payout.target)
                    later = self._active.flows.get(flow.state.swapped_into.get(asset, ""))
                    holding = (it for it in self._index.flows_of(payout.target) if it.grows)
                    later = later or min(holding, key=seniority, default=None)
                    later = later or self._active.start("layering", [payout.source, *joints])
                    if flow.state.id not in later.state.swapped_from:
                        later.state.swapped_from.append(flow.state.id)
                        self._publisher.note_change(later)
                    later = self._active.add(later, [payout], [payout.source, *ends])
                    flow.state.swapped_into[asset] = later.state.id
        return pools
