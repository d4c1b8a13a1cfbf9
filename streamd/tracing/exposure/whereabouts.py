"""Where the money of some watched addresses is now."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.reading import Role
from streamd.graph.services import are_services
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import path_of
from streamd.tracing.moves import conversions_of, rule_of
from streamd.tracing.propagation.layout import (
    AT_HUB,
    AT_SERVICE,
    AT_UNSEEN,
    BY_SWAP,
    OPEN,
    resting_at,
    resting_local,
)
from streamd.tracing.records import ENDS, End, TraceRule

MAX_MEMBERS = 10_000
_SHOWN = 25  # places whose paths are described
_FEWEST_PEELS = 3
_MOST_RELAYS = 64  # watched addresses in a row that pass the same money on, each in another asset


class Place(NamedTuple):
    """An address at which some of the money is."""

    name: str
    amount: float  # in its own asset
    hops: int
    path: tuple[Transfer, ...]


class Places(NamedTuple):
    """All the places in one asset at which the money stopped for one reason."""

    end: End
    amount: float  # in that asset
    share: float  # of what left the sources; if that was in several assets, the sum over them
    size: int
    largest: list[Place]


class Haul(NamedTuple):
    """What left the sources in one asset. All amounts are in that, whatever it has become."""

    source: str  # the first of them
    amount: float  # what one passes on for another, or has swapped, counts once
    total: float  # that, and what they still have
    at_services: float
    fees: float
    no_address: float
    unfollowed: float

    @property
    def share(self) -> float:
        return self.amount / self.total if self.total else 0.0


@dataclass(frozen=True)
class Whereabouts:
    """The money is at the `places`, or in a haul's `fees`, `no_address` and `unfollowed`."""

    sources: list[str]  # the watched addresses that have paid, the first to be seen first
    hauls: list[Haul]  # the first gives the figures of an alert; there is none without sources
    places: list[Places]
    largest: list[Place]  # of any kind
    addresses: int  # that the money reached, the sources aside
    unfunded: int  # further addresses, which its mules paid with money that the input does not show
    members: tuple[str, ...]  # the sources, then all those; past the limit, the largest
    is_peel_chain: bool  # the largest place is its end, and the others are its peels
    rule: TraceRule
    conversions: tuple[str, ...]  # sentences on the swaps that it went through


def describe(graph: Graph, holders: Holders, origins: Sequence[str], listed: int) -> Whereabouts:
    """Where these origins' money is, with the `listed` largest places of each kind.

    It takes time in proportion to its holders.
    """
    numbers = np.sort(np.concatenate([holders.of[origin] for origin in origins]))
    numbers = numbers[~holders.records["relay"][numbers]]
    parts = holders.records.take(numbers)
    is_origin = parts["origin"] == numbers
    is_source = is_origin & (parts["received"] > 0)
    at_source = np.isin(parts["node"], parts["node"][is_source])
    sources = [holders.names[number] for number in numbers[is_source].tolist()]
    money = _Money(graph, sources, parts, numbers[is_source], at_source)

    # One holder stands for each address: the first of those that hold the most there.
    order = np.argsort(-money.shares, kind="stable")
    order = order[((money.shares > 0) | ~is_origin)[order]]
    _, first, address = np.unique(parts["node"][order], return_index=True, return_inverse=True)
    shares, amounts, received = (
        np.bincount(address, column[order], len(first))
        for column in (money.shares, money.local, parts["received"])
    )
    ranked = np.lexsort((first, -shares))
    leaders, shares, amounts = order[first[ranked]], shares[ranked], amounts[ranked]
    is_other, is_funded, ends = ~at_source[leaders], received[ranked] > 0, _ends(graph, parts)
    hauls, ends, leaders = money.hauls(ends == AT_SERVICE), ends[leaders], numbers[leaders]

    def largest(chosen: Array, shown: int) -> list[Place]:
        return [_place(holders, leaders[at], float(amounts[at])) for at in chosen[:shown].tolist()]

    held, kinds = np.flatnonzero(shares > 0), dict[tuple[int, str], list[int]]()
    for at in held.tolist() if money.spans_assets else ():
        kinds.setdefault((ends[at], graph.asset_of(holders.names[leaders[at]])), []).append(at)
    groups = [np.array(each) for each in kinds.values()] or [
        held[ends[held] == end] for end in np.unique(ends[held])
    ]
    places = [
        Places(ENDS[ends[it[0]]], fsum(amounts[it]), fsum(shares[it]), len(it), largest(it, listed))
        for it in groups
    ]
    members = np.sort(leaders[is_other][: max(0, MAX_MEMBERS - len(sources))])
    shown = largest(held, _SHOWN)
    return Whereabouts(
        sources=sources,
        hauls=hauls,
        places=places,
        largest=shown,
        addresses=int((is_other & is_funded).sum()),
        unfunded=int((is_other & ~is_funded).sum()),
        members=(*sources, *(holders.names[n] for n in members.tolist()))[:MAX_MEMBERS],
        is_peel_chain=len(sources) == 1 and not money.spans_assets and _is_peel_chain(shown),
        rule=rule_of(money.rules, graph),
        conversions=conversions_of(money.rules),
    )


class _Money:
    """The sources' money at each holder, counted once although sources pay each other."""

    def __init__(
        self, graph: Graph, names: list[str], parts: Array, numbers: Array, at_source: Array
    ) -> None:
        """`names` and `numbers` are the sources'; `at_source` marks the `parts` at their nodes."""
        self._names = names
        self._origin = np.minimum(np.searchsorted(numbers, parts["origin"]), len(names) - 1)
        first = np.unique(parts["origin"], return_index=True)[1]
        self._sources = sources = parts[first[np.isin(parts["origin"][first], numbers)]]
        self.rules = int(np.bitwise_or.reduce(sources["rules"]))
        # An asset that anyone could have made does not give the figures, if there is another.
        ranked = sorted(names, key=lambda name: graph.asset_record(name).standing == "unknown")
        self._first = {graph.asset_of(name): name for name in reversed(ranked)}
        self._assets = list(dict.fromkeys(map(graph.asset_of, ranked)))
        self.spans_assets = len(self._assets) > 1 or bool(self.rules & BY_SWAP)
        self._in_asset = np.equal.outer([graph.asset_of(name) for name in names], self._assets)

        whole, passed = resting_local(parts), np.where(at_source, parts["passed"], 0.0)
        rate = np.divide(resting_at(parts), whole, out=np.ones(len(whole)), where=whole > 0)
        self.local = np.where(whole - passed > 1e-12 * whole, whole - passed, 0.0)
        self._resting = self.local * rate
        by_node = np.argsort(sources["node"])
        source = by_node[np.searchsorted(sources["node"], parts["node"][at_source], sorter=by_node)]
        self._still_there = sources["balance"] - np.bincount(
            source, self.local[at_source], len(names)
        )
        own = sources["received"] - np.bincount(source, passed[at_source], len(names))
        own = np.where(own > 1e-9 * sources["received"], own, 0.0)[:, None] * self._in_asset
        self._amounts = own.sum(axis=0)

        # What one unit of each source's payments was when it first left, in each of the assets.
        self._worth = np.ones(own.shape)
        for _ in range(_MOST_RELAYS if self.spans_assets else 0):
            paid, before = own.copy(), self._worth
            relayed = (passed * rate)[at_source, None] * before[self._origin[at_source]]
            np.add.at(paid, source, relayed)
            self._worth = paid / sources["received"][:, None]
            if np.array_equal(before, self._worth):
                break
        unit_share = self._worth @ (1 / np.where(self._amounts > 0, self._amounts, np.inf))
        shares = self._resting * unit_share[self._origin] if names else self._resting
        self.shares = np.where(shares < 1e-12, 0.0, shares)

    def hauls(self, at_service: Array) -> list[Haul]:
        if not self._names:
            return []
        resting, at_services = (
            np.bincount(self._origin, column, len(self._names)) @ self._worth
            for column in (self._resting, self._resting * at_service)
        )
        fees, no_address = (self._sources[name] @ self._worth for name in ("fees", "no_address"))
        lost = self._amounts - resting - fees - no_address
        lost[lost <= 1e-9 * self._amounts] = 0.0
        totals = self._amounts + np.maximum(0.0, self._still_there @ self._in_asset)
        columns = np.stack([self._amounts, totals, at_services, fees, no_address, lost], axis=1)
        hauls = [
            Haul(self._first[asset], *row)
            for asset, row in zip(self._assets, columns.tolist(), strict=True)
        ]
        return [haul for haul in hauls if haul.amount] or hauls[:1]


def _ends(graph: Graph, parts: Array) -> Array:
    """Money at another watched address rests there, as far as these origins go.

    An address that behaves as a service is called one, as it is in traces and on its page, even if
    its money would be followed on as a mule's: a crawl shows a mixer only with the case's payments.
    """
    nodes, ends = parts["node"], parts["end"]
    is_open = (ends == AT_SERVICE) | graph.has_role(nodes, Role.WATCHED)
    is_service = graph.has_role(nodes, Role.SERVICE) & (ends != AT_UNSEEN)
    ends = np.where(is_service, AT_SERVICE, np.where(is_open, OPEN, ends))
    return np.where((ends == OPEN) & are_services(graph, nodes), AT_HUB, ends)


def _place(holders: Holders, number: int, amount: float) -> Place:
    hops = int(holders.state.holders["depth"][number])
    return Place(holders.names[number], amount, hops, path_of(holders.paths[number]))


def _is_peel_chain(places: Sequence[Place]) -> bool:
    """Whether every other place branches off the way to the largest, a little at several hops."""
    if len(places) <= _FEWEST_PEELS:
        return False
    rest, *peels = places
    branches: dict[int, float] = {}
    for peel in peels:
        steps = zip(rest.path, peel.path, strict=False)
        at = next((at for at, (a, b) in enumerate(steps) if a != b), -1)
        if at < 0 or peel.path[at].source != rest.path[at].source:
            return False
        branches[at] = branches.get(at, 0.0) + peel.amount
    small = all(peeled < rest.path[at].weight / 2 for at, peeled in branches.items())
    return small and len(branches) >= _FEWEST_PEELS
