"""Money split and passed on through layers of conduits: addresses that keep next to nothing.

From each new conduit the search climbs to the address that the money came from, and then takes the
tree of conduits below that one. So a layering spreads out from one place, and an exchange's
deposits, which run together from many, make none. Ordinary traffic has conduits too, so each one
counts for as much as it is improbable in this window. The flow that this starts then grows by
following its money.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from connectors.section import Count, NotNegative
from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel, pasted_step, step, subroutine
from streamd.detectors.detector import DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.hops import conduit_amount, is_end, is_public, without_returns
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
_PAYMENTS_READ = 256  # the latest transfers of an address that is no conduit

_CONDUIT = np.dtype(
    [
        ("node", "i4"),
        ("amount", "f8"),  # that it has received
        ("among", "i4"),  # its payer's payees; 0 if most of them are conduits
        ("is_relayed", "?"),  # that payer is a conduit, and not where the money starts
    ],
    align=True,
)


class _Limits(NamedTuple):
    conduits: int
    splits: int
    rate: float  # the chance that a transfer makes a conduit
    relay_rate: float  # and one that does more than sweep its money into a service
    most_rate: float  # on accounts, what is left of either in view of how seldom trees grow
    odds: float  # give up when chance alone is this likely to bring all the conduits together


class _Payments(NamedTuple):
    """Those of one address, without the negligible ones."""

    payees: int  # one that is paid again after another counts again
    main_payee: int  # of the largest
    is_divided: bool  # the largest has a smaller share of them than the largest receipt had
    repeats: int  # payments that have the payee and the amount of the one before


class LayeringSettings(DetectorSection, frozen=True):
    """The `[detectors.layering]` table."""

    min_conduits: Annotated[int, Meta(ge=2, le=_MOST_CONDUITS)] = 5  # more if chance explains them
    min_splits: Count = 2  # times that the money is divided
    min_amount: NotNegative = 1.0  # median transfers that half of `min_conduits` carry, on average


class Layering(FlowDetector[LayeringSettings]):
    name = "layering"
    Settings = LayeringSettings

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        graph, screen, settings, at = self.graph, self.context.screen, self.settings, 0
        if not (len(screen.conduits) and settings.enabled):
            return
        found, trees = np.empty(_MOST_CONDUITS, _CONDUIT), np.zeros(_MOST_CONDUITS + 1, np.int64)
        limits = _Limits(
            settings.min_conduits,
            settings.min_splits,
            screen.conduit_rate,
            screen.relay_rate,
            thresholds.BRANCHING_MARGIN * screen.branching_rate / thresholds.TREE_BRANCHES,
            thresholds.LAYERING_CHANCE / (max(graph.transfers, 1) * screen.share_above(math.inf)),
        )
        while at < len(screen.conduits):
            at, count, source, odds = _next_layering(
                graph.window, screen.layered.members, screen.conduits, at, limits, found, trees
            )
            if not count:
                break
            nodes, amounts = found["node"][:count].copy(), np.sort(found["amount"][:count])
            (name,), half = graph.names(nodes[:1]), math.ceil(settings.min_conduits / 2)
            if amounts[-half:].sum() < half * settings.min_amount * screen.typical(name):
                continue
            each = {node: graph.transfers_at(node, graph.degree(node)) for node in nodes}
            largest = sorted(its.weight[its.target == node].max() for node, its in each.items())
            starts = graph.transfers * screen.share_above(largest[count // 2], name)
            if starts * odds > thresholds.LAYERING_CHANCE:
                continue
            rows = np.unique(np.concatenate([its.index for its in each.values()]))
            transfers = Transfers.at(graph.log, rows)
            # What others paid the conduits, dust among it, is for the flow's growth to judge.
            is_own = np.isin(transfers.source, [source, *nodes])
            yield Pattern("layering", without_returns(transfers[is_own]))
        screen.count_trees(trees[2], trees[3])


@step
def _main_payer(window: Window, number: int) -> int:
    """Who made a conduit's largest receipt."""
    node, largest, payer = window.adjacency.nodes[number], -1.0, -1
    for rank in range(node.size):
        entry = entry_at(window.adjacency, node, rank)
        if is_receipt(entry) and window.log.weight[row_of(entry)] > largest:
            largest, payer = window.log.weight[row_of(entry)], entry.neighbour
    return payer


@subroutine
def _payments(window: Window, number: int, amount: float) -> _Payments:
    """`amount` is the money beside which some are negligible. Many small instalments are not."""
    node, payees, repeats = window.adjacency.nodes[number], 0, 0
    first = max(node.size - _PAYMENTS_READ, 0)
    least = thresholds.NEGLIGIBLE * amount / (node.size - first)
    total = largest = last = received = main_receipt = 0.0
    main_payee = last_payee = -1
    for rank in range(first, node.size):
        entry = entry_at(window.adjacency, node, rank)
        weight = window.log.weight[row_of(entry)]
        if is_receipt(entry):
            received, main_receipt = received + weight, max(main_receipt, weight)
        if weight < least or not is_payment(entry):
            continue
        payees += entry.neighbour != last_payee and weight >= thresholds.NEGLIGIBLE * amount
        repeats += entry.neighbour == last_payee and weight == last
        if weight > largest:
            largest, main_payee = weight, entry.neighbour
        total, last, last_payee = total + weight, weight, entry.neighbour
    share = thresholds.UNDIVIDED * (main_receipt / received if received > 0 else 1.0)
    return _Payments(payees, main_payee, largest < share * total, repeats)


@subroutine
def _enter_payees(
    window: Window, number: int, payees: int, is_relay: bool, found: Array, count: int
) -> int:
    """Add the conduits whose main payer is this node. Returns how many `found` then holds."""
    node, last, before = window.adjacency.nodes[number], -1, count
    for rank in range(node.size - 1, max(node.size - _PAYMENTS_READ, 0) - 1, -1):
        entry = entry_at(window.adjacency, node, rank)
        if not is_payment(entry) or entry.neighbour == last or count == len(found):
            continue
        last, is_new = entry.neighbour, True
        for at in range(count):
            is_new &= found[at].node != last
        amount = conduit_amount(window, last) if is_new else 0.0
        if amount > 0 and _main_payer(window, last) == number:
            new, count = found[count], count + 1
            new.node, new.amount, new.is_relayed = last, amount, is_relay
    for at in range(before, count):
        found[at].among = payees if payees > 2 * (count - before) else 0
    return count


@pasted_step
def _top_conduit(window: Window, start: int) -> int:
    """The furthest that main payers lead back through conduits, within half a search."""
    top = start
    for _ in range(_MOST_CONDUITS // 2):
        payer = _main_payer(window, top)
        if conduit_amount(window, payer) == 0:
            break
        top = payer
    return top


@pasted_step
def _search(
    window: Window, start: int, limits: _Limits, found: Array, trees: Array
) -> tuple[int, int, float]:
    """Fill `found` with the tree that holds a conduit, and count it in `trees` by its size.

    Returns how many it has, or 0 if they are no layering; who paid the first of them; and the
    chance that an ordinary transfer starts such a tree.
    """
    has_coins = deals_in_coins(window.adjacency, window.coins, start)
    most_odds = 1.0 if has_coins else thresholds.MOST_ODDS_ON_ACCOUNTS
    most_rate = 1.0 if has_coins else limits.most_rate
    top = _top_conduit(window, start)
    source, amount = _main_payer(window, top), conduit_amount(window, top)
    found[0].node, found[0].amount, found[0].among, found[0].is_relayed = top, amount, 0, False
    count, splits, repeats, weight, odds = 1, 0, 0, 0.0, 1.0
    is_private = not is_public(window, source)
    if is_private and has_coins:
        # A batch of withdrawals has conduits among its payees. And what is left is only change.
        payees = window.adjacency.nodes[source].pairs
        if payees * limits.rate < 1:
            count = _enter_payees(window, source, payees, False, found, count)
    elif is_private:
        splits = _payments(window, source, amount).payees  # each splits a part off what it holds
        count = _enter_payees(window, source, splits, False, found, count)
        if count < splits * min(limits.relay_rate * thresholds.TREE_BRANCHES, most_odds):
            count, splits = 1, 0  # whoever pays that many pays a few conduits
    at, gatherer, is_gathered, put_in, came_back = 0, -1, True, 0.0, 0.0
    while at < count:
        number, before = found[at].node, count
        paid = _payments(window, number, found[at].amount)
        count = _enter_payees(window, number, paid.payees, is_private or at > 0, found, count)
        is_sweep = not paid.is_divided and is_end(window, paid.main_payee)
        rate = min(limits.rate if is_sweep or has_coins else limits.relay_rate, most_rate)
        if at > 0:
            odds *= min(rate * max(found[at].among, thresholds.TREE_BRANCHES), most_odds)
        weight += thresholds.SWEEPER_WEIGHT if is_sweep else 1.0
        weight += thresholds.RELAYED_WEIGHT * (found[at].is_relayed and not has_coins)
        splits += paid.is_divided or count - before > 1
        is_gathered &= not (paid.is_divided or is_sweep) and gatherer in (-1, paid.main_payee)
        repeats += paid.repeats * paid.is_divided
        put_in += found[at].amount * (not found[at].is_relayed)
        came_back += found[at].amount * (paid.main_payee == source)
        at, gatherer = at + 1, paid.main_payee
    trees[count] += 1
    extra = repeats // thresholds.INSTALMENTS_PER_CONDUIT
    weight, splits = weight + extra, splits + extra
    odds *= min(limits.relay_rate * thresholds.TREE_BRANCHES, most_odds) ** extra
    # Where all only hand their money to one private address, it is a scatter-gather. Where most
    # of it comes back, it is a ring.
    is_other = is_gathered or came_back > thresholds.FLOW_SHARE * put_in
    is_layering = weight >= limits.conduits and splits >= limits.splits and not is_other
    return count * is_layering, source, odds


@lean_kernel
def _next_layering(
    window: Window,
    layered: Array,
    conduits: Array,
    start: int,
    limits: _Limits,
    found: Array,
    trees: Array,
) -> tuple[int, int, int, float]:
    """The place after the first conduit that may be in a layering, and what `_search` gave."""
    for at in range(start, len(conduits)):
        is_new = not is_in(layered, window.adjacency, conduits[at])
        if is_new and conduit_amount(window, conduits[at]) > 0:
            count, source, odds = _search(window, conduits[at], limits, found, trees)
            if count and odds <= limits.odds:
                return at + 1, count, source, odds
    return len(conduits), 0, -1, 1.0
