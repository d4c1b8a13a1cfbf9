"""Finding the active flows by an address or by a centre."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable

from streamd.communities.flows.flow import Flow
from streamd.communities.flows.resting import RestingMoney
from streamd.detectors.screen import Screen


class FlowIndex:
    """It also keeps the screen told of the addresses whose new transfers must be looked at.

    Those are the centres, and the addresses that hold the money of a layering flow.
    """

    def __init__(self, screen: Screen, resting: RestingMoney) -> None:
        self.centres: dict[str, Flow] = {}  # by the address in the middle of a fan
        self._screen, self._resting = screen, resting
        self._flows_of: dict[str, set[Flow]] = {}  # by address, services and relays aside

    def flows_of(self, name: str) -> Collection[Flow]:
        return self._flows_of.get(name, ())

    def shared_with(self, names: Iterable[str]) -> Counter[Flow]:
        """How many of these addresses each flow has."""
        return Counter(flow for name in names for flow in self._flows_of.get(name, ()))

    def add(self, flow: Flow, names: list[str]) -> None:
        for name in names:
            self._flows_of.setdefault(name, set()).add(flow)
        if flow.grows and names:
            self._screen.layered.add(names)

    def remove(self, flow: Flow, names: list[str]) -> None:
        left = [name for name in names if flow in self._flows_of.get(name, ())]
        for name in dict.fromkeys(left):
            self._flows_of[name].remove(flow)
            if not self._flows_of[name]:
                del self._flows_of[name]
        self.unmark(left if flow.grows else [])

    def unmark(self, names: list[str]) -> None:
        """Have the screen ignore those of these addresses that hold no layered money any more."""
        names = [name for name in names if name not in self._resting.places]
        if names := [n for n in names if not any(it.grows for it in self._flows_of.get(n, ()))]:
            self._screen.layered.remove(names)

    def add_centres(self, flow: Flow, names: list[str]) -> None:
        if names:
            self.centres |= dict.fromkeys(names, flow)
            self._screen.centres.add(names)

    def remove_centres(self, names: list[str]) -> None:
        if names := [name for name in names if self.centres.pop(name, None) is not None]:
            self._screen.centres.remove(names)
