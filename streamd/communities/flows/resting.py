"""Where the money of ended flows lies still, so that it is known when it moves again.

A patient thief waits for longer than any window. A flow's transfers are let go when it ends, and
only this is kept: an address, how much rests there, and the flow that brought it.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

from streamd import thresholds
from streamd.communities.flows.flow import Flow
from streamd.communities.flows.growth import HOLDS_THE_HAUL, READ
from streamd.detectors.screen import Screen
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

MAX_PLACES = 100_000
_KEPT_SHARE = 0.9  # of that after making room, so that the places are seldom sorted


class Place(NamedTuple):
    flow: str  # the id of the one that left the money there
    since: float  # the time of that flow's last transfer
    amount: float
    medians: float  # that amount in median transfers of its time, to rank places across assets


class RestingMoney:
    def __init__(self, graph: Graph, screen: Screen) -> None:
        self.places: dict[str, Place] = {}  # by address
        self._graph, self._screen = graph, screen

    def remember(self, flow: Flow) -> list[str]:
        """Note where an ending flow has left money. Returns the addresses that lost their room.

        Coins that rest are not followed, and anyone can make any sum in a token of their own.
        """
        graph, state, names = self._graph, flow.state, flow.joints()
        if not names or graph.has_coins or graph.is_forgeable(names[0]):
            return []
        typical = self._screen.typical(names[0])
        least = thresholds.RESTING_SHARE * max([flow.largest_payment, *state.rested.values()])
        for name in names:
            amount = state.rested.get(name, 0.0) + flow.received[name] - flow.paid[name]
            if state.followed.get(name, 0) & HOLDS_THE_HAUL:
                amount = abs(amount)  # nobody knows what is left, but it is of that order
            known = self.places.get(name)
            if amount >= least and (known is None or amount > known.amount):
                medians = amount / typical if typical else 1.0
                self.places[name] = Place(state.id, flow.latest, amount, medians)
        return self._make_room() if len(self.places) > MAX_PLACES else []

    def take_moved(self, name: str) -> tuple[Place, Transfers] | None:
        """If the money at this address has moved, forget it there and give the payments.

        It is also forgotten once it is lost among other people's money.
        """
        graph, place, nodes = self._graph, self.places[name], self._graph.find_all([name])
        rows = graph.transfers_at(nodes[0], READ)
        rows = rows[(rows.weight > 0) & (rows.source != rows.target) & (rows.time > place.since)]
        pays = rows.source == nodes[0]
        is_mixed = place.amount < thresholds.FLOW_SHARE * (place.amount + rows.weight[~pays].sum())
        if is_mixed or are_services(graph, nodes)[0]:
            del self.places[name]
        elif rows.weight[pays].sum() >= thresholds.RESTING_SHARE * place.amount:
            return self.places.pop(name), rows[pays]
        return None

    def _make_room(self) -> list[str]:
        """The smallest sums go first, so that nobody can push a large one out cheaply."""
        places, count = self.places, len(self.places) - int(_KEPT_SHARE * MAX_PLACES)
        gone = heapq.nsmallest(count, places, key=lambda name: (places[name].medians, name))
        for name in gone:
            del places[name]
        return gone
