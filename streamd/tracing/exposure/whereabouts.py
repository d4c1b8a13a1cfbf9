"""Where the money of some watched addresses is now."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import path_of
from streamd.tracing.moves import rule_of
from streamd.tracing.propagation.layout import AT_SERVICE, OPEN
from streamd.tracing.records import ENDS, End, TraceRule

MAX_MEMBERS = 10_000
_SHOWN = 25  # places whose paths are described
_FEWEST_PEELS = 3


class Place(NamedTuple):
    """An address at which some of the money is."""

    name: str
    amount: float
    hops: int
    path: tuple[Transfer, ...]


class Places(NamedTuple):
    """All the places at which the money stopped for one reason."""

    amount: float
    size: int
    largest: list[Place]


@dataclass(frozen=True)
class Whereabouts:
    """`amount` is the sum of the `places`, `fees`, `no_address` and `unfollowed`."""

    sources: list[str]  # the watched addresses that have paid, the first to be seen first
    amount: float  # what they paid; what one passes on for another counts once
    total: float  # that, and what they still have
    places: dict[End, Places]
    largest: list[Place]  # of any kind
    fees: float
    no_address: float
    unfollowed: float
    addresses: int  # that the money reached, the sources aside
    unfunded: int  # further addresses, which its mules paid with money that the input does not show
    members: tuple[str, ...]  # the sources, then all those; past the limit, the largest
    is_peel_chain: bool  # the largest place is its end, and the others are its peels
    rule: TraceRule

    @property
    def share(self) -> float:
        return self.amount / self.total if self.total else 0.0

    @property
    def at_services(self) -> float:
        return self.places["service"].amount if "service" in self.places else 0.0


def describe(graph: Graph, holders: Holders, origins: Sequence[str]) -> Whereabouts:
    """Where these origins' money is. It takes time in proportion to its holders."""
    numbers = np.sort(np.concatenate([holders.of[origin] for origin in origins]))
    numbers = numbers[~holders.records["relay"][numbers]]
    parts = holders.records.take(numbers)
    is_origin = parts["origin"] == numbers
    is_source = is_origin & (parts["received"] > 0)
    sources, at_source = parts[is_source], np.isin(parts["node"], parts["node"][is_source])
    passed = np.where(at_source, parts["passed"], 0.0)
    amount = max(0.0, float(sources["received"].sum() - passed.sum()))
    resting = parts["held"] + parts["in_coins"] - passed
    resting[resting < 1e-12 * amount] = 0.0

    # One holder stands for each address: the first of those that hold the most there.
    order = np.argsort(-resting, kind="stable")
    order = order[((resting > 0) | ~is_origin)[order]]
    _, first, address = np.unique(parts["node"][order], return_index=True, return_inverse=True)
    totals = np.bincount(address, resting[order], len(first))
    is_funded = np.bincount(address, parts["received"][order], len(first)) > 0
    ranked = np.lexsort((first, -totals))
    leaders, totals, is_funded = order[first[ranked]], totals[ranked], is_funded[ranked]
    is_other, ends = (
        ~at_source[leaders],
        _ends(graph, parts["node"][leaders], parts["end"][leaders]),
    )
    leaders = numbers[leaders]

    def places(chosen: Array, shown: int) -> Places:
        chosen = chosen & (totals > 0)
        largest = zip(leaders[chosen][:shown].tolist(), totals[chosen].tolist(), strict=False)
        found = [_place(holders, number, amount) for number, amount in largest]
        return Places(float(totals[chosen].sum()), int(chosen.sum()), found)

    fees, no_address = float(sources["fees"].sum()), float(sources["no_address"].sum())
    lost, largest = amount - float(totals.sum()) - fees - no_address, places(totals > 0, _SHOWN)
    members = np.sort(leaders[is_other][: max(0, MAX_MEMBERS - len(sources))])
    names = [holders.names[number] for number in np.append(numbers[is_source], members).tolist()]
    return Whereabouts(
        sources=names[: len(sources)],
        amount=amount,
        total=amount + max(0.0, float(sources["balance"].sum() - resting[at_source].sum())),
        places={ENDS[end]: places(ends == end, 4) for end in set(ends[totals > 0].tolist())},
        largest=largest.largest,
        fees=fees,
        no_address=no_address,
        unfollowed=lost if lost > 1e-9 * amount else 0.0,
        addresses=int((is_other & is_funded).sum()),
        unfunded=int((is_other & ~is_funded).sum()),
        members=tuple(names[:MAX_MEMBERS]),
        is_peel_chain=len(sources) == 1 and _is_peel_chain(largest.largest),
        rule=rule_of(int(np.bitwise_or.reduce(sources["rules"])), graph),
    )


def _ends(graph: Graph, nodes: Array, ends: Array) -> Array:
    """Money at another watched address rests there, as far as these origins go."""
    is_open = (ends == AT_SERVICE) | graph.has_role(nodes, Role.WATCHED)
    return np.where(graph.has_role(nodes, Role.SERVICE), AT_SERVICE, np.where(is_open, OPEN, ends))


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
