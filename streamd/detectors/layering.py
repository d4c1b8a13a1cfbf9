"""Money split and passed on through layers of conduits: addresses that keep nothing.

The search starts at each new conduit, and goes to the conduits that it paid, that paid it, and that
its main payer also paid. Ordinary traffic has conduits too, so each one found counts for as much as
it is improbable in this window. The flow that this starts then grows by following its money.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from connectors.section import Count, NotNegative
from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.detectors.detector import DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.hops import conduit_amount, is_end, routers_among
from streamd.graph.reading import (
    Window,
    deals_in_coins,
    entry_at,
    is_in,
    is_payment,
    is_receipt,
    row_of,
)
from streamd.graph.transfers import Transfers

_MOST_CONDUITS = 64  # in one search
_SIBLINGS_READ = 128
_MATERIAL = 0.1  # of what the smaller of two conduits received: less does not link them
_WHOLE = 0.95  # a conduit that pays one address this share has not split its money
_CHANCE = 0.1  # layerings like it that ordinary traffic would make in the window
_BRANCHES = 4  # a tree has about this many times more forms with each further node
# Among accounts conduits are rare, unless the case itself is most of the window.
_MOST_ODDS_ON_ACCOUNTS = 0.5

_CONDUIT = np.dtype([("node", "i4"), ("amount", "f8"), ("odds", "f8")], align=True)


class _Limits(NamedTuple):
    conduits: int
    splits: int
    rate: float  # the chance that a transfer makes a conduit
    odds: float  # give up when chance alone is this likely to bring all the conduits together


class LayeringSettings(DetectorSection, frozen=True):
    """The `[detectors.layering]` table."""

    min_conduits: Annotated[int, Meta(ge=2, le=_MOST_CONDUITS)] = 5  # more if chance explains them
    min_splits: Count = 2  # conduits that divide their money
    min_amount: NotNegative = 1.0  # what half of `min_conduits` must carry, in median transfers


class Layering(FlowDetector[LayeringSettings]):
    name = "layering"
    Settings = LayeringSettings

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        graph, screen, settings, at = self.graph, self.context.screen, self.settings, 0
        if not (len(screen.conduits) and settings.enabled):
            return
        found = np.empty(_MOST_CONDUITS, _CONDUIT)
        limits = _Limits(
            settings.min_conduits,
            settings.min_splits,
            screen.conduit_rate,
            odds=_CHANCE / (max(graph.transfers, 1) * screen.share_above(math.inf)),
        )
        while at < len(screen.conduits):
            layered = screen.layered.members
            at, count = _next_layering(
                self.graph.window, layered, screen.conduits, at, limits, found
            )
            nodes, amounts = found["node"][:count].copy(), np.sort(found["amount"][:count])
            if not count:
                break
            names = graph.names(nodes)
            floor = settings.min_amount * screen.typical(names[0])
            if amounts[-math.ceil(settings.min_conduits / 2)] < floor:
                continue
            starts = graph.transfers * screen.share_above(amounts[len(amounts) // 2], names[0])
            if starts * found["odds"][:count].prod() > _CHANCE:
                continue
            rows = [graph.transfers_at(node, graph.degree(node)).index for node in nodes]
            transfers = Transfers.at(graph.log, np.unique(np.concatenate(rows)))
            if 4 * len(routers_among(graph, transfers).intersection(names)) <= count:
                yield Pattern("layering", transfers)


@step
def _main_receipt(window: Window, number: int) -> int:
    node, best = window.adjacency.nodes[number], -1
    for rank in range(node.size):
        entry = entry_at(window.adjacency, node, rank)
        row = row_of(entry)
        if is_receipt(entry) and (best < 0 or window.log.weight[row] > window.log.weight[best]):
            best = row
    return best


@step
def _divides(window: Window, number: int, amount: float) -> bool:
    node, largest, payee, several = window.adjacency.nodes[number], 0.0, -1, False
    for rank in range(node.size):
        entry = entry_at(window.adjacency, node, rank)
        if is_payment(entry):
            largest = max(largest, window.log.weight[row_of(entry)])
            several |= payee >= 0 and payee != entry.neighbour
            payee = entry.neighbour
    return several and largest < _WHOLE * amount


@subroutine
def _enter(window: Window, found: Array, count: int, number: int, link: float, odds: float) -> int:
    """Add a node if it is a new conduit to which the amount `link` matters; returns the count."""
    for at in range(count):
        if found[at].node == number:
            return count
    amount = conduit_amount(window, number) if count < len(found) else 0.0
    if amount == 0 or link < _MATERIAL * amount:
        return count
    found[count].node, found[count].amount, found[count].odds = number, amount, odds
    return count + 1


@step
def _search(window: Window, start: int, limits: _Limits, found: Array) -> tuple[int, int, int]:
    """Fill `found`. Returns the conduits, those that a conduit paid, and those that divide."""
    log, adjacency, nodes = window.log, window.adjacency, window.adjacency.nodes
    count = _enter(window, found, 0, start, math.inf, 1.0)
    most_odds = 1.0 if deals_in_coins(adjacency, window.coins, start) else _MOST_ODDS_ON_ACCOUNTS
    at = links = splits = 0
    while at < count:
        number, amount = found[at].node, found[at].amount
        payer = log.source[_main_receipt(window, number)]
        for side in range(1 if is_end(window, payer) else 2):
            node = nodes[payer if side else number]
            odds = min(limits.rate * max(node.pairs, _BRANCHES), most_odds)
            for rank in range(max(node.size - _SIBLINGS_READ, 0), node.size if odds < 1 else 0):
                entry = entry_at(adjacency, node, rank)
                weight = log.weight[row_of(entry)]
                if is_payment(entry) or (side == 0 and is_receipt(entry)):
                    link = math.inf if side == 0 and weight >= _MATERIAL * amount else weight
                    count = _enter(window, found, count, entry.neighbour, link, odds)
        for other in range(count):
            links += found[other].node == payer
        splits += _divides(window, number, amount)
        at += 1
    return count, links, splits


@lean_kernel
def _next_layering(
    window: Window, layered: Array, conduits: Array, start: int, limits: _Limits, found: Array
) -> tuple[int, int]:
    """The place after the first conduit that may be in a layering, and how many `found` holds."""
    for at in range(start, len(conduits)):
        if not is_in(layered, window.adjacency, conduits[at]):
            count, links, splits = _search(window, conduits[at], limits, found)
            odds = 1.0
            for each in range(count):
                odds *= found[each].odds
            is_layered = count >= limits.conduits and links >= 2 and splits >= limits.splits
            if is_layered and odds <= limits.odds:
                return at + 1, count
    return len(conduits), 0
