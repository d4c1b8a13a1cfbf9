"""Money split and passed on through layers of conduits: addresses that keep nothing.

The search starts at each new conduit, and goes to the conduits that it paid, that paid it, and that
its main payer also paid. Ordinary traffic has conduits too, so each one found counts for as much as
it is improbable in this window. The flow that this starts then grows by following its money.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from connectors.section import Count, NotNegative
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.detectors.detector import Detector, DetectorSection, Pattern, Tick
from streamd.detectors.hops import (
    GraphView,
    conduit_amount,
    is_end,
    is_payment,
    is_receipt,
    may_carry,
    routers_among,
)
from streamd.graph.adjacency import place
from streamd.graph.coins import has_outpoints, input_count
from streamd.graph.layout import INDEX_SHIFT, LAYERED, WALKABLE
from streamd.graph.transfers import Transfers

_MOST_CONDUITS = 64  # in one search
_SIBLINGS_READ = 128
_MATERIAL = 0.1  # of what the smaller of two conduits received: less does not link them
_WHOLE = 0.95  # a conduit that pays one address this share has not split its money
_EVEN_ODDS = 0.5

_CONDUIT = np.dtype([("node", "i4"), ("amount", "f8"), ("nats", "f8")], align=True)


class LayeringSettings(DetectorSection, frozen=True):
    """The `[detectors.layering]` table."""

    min_conduits: Annotated[int, Meta(ge=2, le=_MOST_CONDUITS)] = 5  # more if chance explains them
    min_splits: Count = 2  # conduits that divide their money
    min_amount: NotNegative = 1.0  # what half of `min_conduits` must carry, in median transfers


class Layering(Detector[LayeringSettings]):
    name = "layering"
    Settings = LayeringSettings

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        graph, screen, settings, at = self.graph, self.context.screen, self.settings, 0
        if not (len(screen.conduits) and settings.enabled):
            return
        found = np.empty(_MOST_CONDUITS, _CONDUIT)
        limits = settings.min_conduits, settings.min_splits, screen.conduit_rate, screen.chance_nats
        while at < len(screen.conduits):
            at, count = _next_layering(screen.view, screen.conduits, at, limits, found)
            nodes, amounts = found["node"][:count].copy(), np.sort(found["amount"][:count])
            if not count:
                break
            names = graph.names(nodes)
            floor = settings.min_amount * screen.typical(names[0])
            if amounts[-math.ceil(settings.min_conduits / 2)] < floor:
                continue
            rows = [graph.transfers_at(node, graph.degree(node)).index for node in nodes]
            transfers = Transfers.at(graph.log, np.unique(np.concatenate(rows)))
            if 4 * len(routers_among(graph, transfers).intersection(names)) <= count:
                yield Pattern("layering", transfers)


@step
def _main_receipt(view: GraphView, number: int) -> int:
    node, best = view.adjacency.nodes[number], -1
    for rank in range(node.size):
        entry = view.adjacency.entries[place(node, rank)]
        row = entry.transfer >> INDEX_SHIFT
        if is_receipt(entry) and (best < 0 or view.log.weight[row] > view.log.weight[best]):
            best = row
    return best


@step
def _splits(view: GraphView, number: int, amount: float) -> tuple[bool, bool]:
    """Whether a conduit counts at all, and whether it divides its money.

    With coins, one that is swept up with other people's does not count, and as nearly every
    transaction has change, dividing means that two of the parts go to conduits.
    """
    node, log, receipt = view.adjacency.nodes[number], view.log, _main_receipt(view, number)
    largest, payee, conduits, is_coin, carries = 0.0, -1, 0, False, False
    divides = False
    for rank in range(node.size):
        entry = view.adjacency.entries[place(node, rank)]
        row = entry.transfer >> INDEX_SHIFT
        if not is_payment(entry):
            continue
        largest = max(largest, log.weight[row])
        divides |= payee >= 0 and payee != entry.neighbour
        if has_outpoints(view.coins, log.payment[row]):
            is_coin, alone = True, input_count(view.coins, log.payment[row]) <= node.size
            carries |= alone and may_carry(view, receipt, row)
            material = log.weight[row] >= _MATERIAL * amount and entry.neighbour != payee
            conduits += material and conduit_amount(view, entry.neighbour) > 0
        payee = entry.neighbour
    if is_coin:
        return carries, conduits >= 2
    return True, divides and largest < _WHOLE * amount


@step
def _enter(
    view: GraphView, found: Array, count: int, number: int, least: float, odds: float
) -> int:
    """Add a node if it is a new conduit that carries at most `least` over `_MATERIAL`."""
    for at in range(count):
        if found[at].node == number:
            return count
    amount = conduit_amount(view, number) if count < len(found) else 0.0
    if amount == 0 or least < _MATERIAL * amount:
        return count
    found[count].node, found[count].amount = number, amount
    found[count].nats = -math.log(min(odds, _EVEN_ODDS))
    return count + 1


@step
def _search(view: GraphView, start: int, rate: float, found: Array) -> tuple[int, int, int, float]:
    """Fill `found`. Returns the conduits, the links among them, the splits, and their nats."""
    log, nodes, entries = view.log, view.adjacency.nodes, view.adjacency.entries
    count, at, kept, links, splits, nats = (
        _enter(view, found, 0, start, math.inf, rate),
        0,
        0,
        0,
        0,
        0.0,
    )
    while at < count:
        number, amount = found[at].node, found[at].amount
        counts, divides = _splits(view, number, amount)
        if not counts:
            found[at].amount = 0.0
            at += 1
            continue
        kept, splits, nats = kept + 1, splits + divides, nats + found[at].nats
        payer = log.source[_main_receipt(view, number)]
        is_shared = not is_end(view, payer) and conduit_amount(view, payer) == 0
        links += not is_shared and not is_end(view, payer)
        for side in range(1 + is_shared):
            node = nodes[payer if side else number]
            for rank in range(max(node.size - _SIBLINGS_READ, 0), node.size):
                entry = entries[place(node, rank)]
                weight = log.weight[entry.transfer >> INDEX_SHIFT]
                if is_payment(entry) or (side == 0 and entry.transfer & WALKABLE):
                    least = math.inf if side == 0 and weight >= _MATERIAL * amount else weight
                    count = _enter(view, found, count, entry.neighbour, least, rate * node.pairs)
        at += 1
    kept = 0
    for at in range(count):
        found[kept].node, found[kept].amount = found[at].node, found[at].amount
        kept += found[at].amount > 0
    return kept, links, splits, nats


@lean_kernel
def _next_layering(
    view: GraphView,
    conduits: Array,
    start: int,
    limits: tuple[int, int, float, float],
    found: Array,
) -> tuple[int, int]:
    """The place after the first conduit that is in a layering, and how many `found` then holds."""
    min_conduits, min_splits, rate, chance_nats = limits
    for at in range(start, len(conduits)):
        if view.adjacency.nodes[conduits[at]].flags & LAYERED:
            continue
        count, links, splits, nats = _search(view, conduits[at], rate, found)
        if count >= min_conduits and links >= 2 and splits >= min_splits and nats >= chance_nats:
            return at + 1, count
    return len(conduits), 0
