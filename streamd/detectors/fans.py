"""Whether an address is the centre of a fan: the steps that the screen and `bursts.py` share.

Every window has busy addresses, so having many counterparties is not enough. A fan must also be
rare: `fan_chance` says how many addresses of this window would look as striking by chance. It reads
a few dozen transfers. Only an address that passes has its counterparties counted.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamd.compute.kernels import Array, step, subroutine
from streamd.compute.randomness import mix
from streamd.graph.reading import (
    Window,
    entry_at,
    is_outgoing,
    is_walkable,
    row_at,
    row_of,
    same_transaction,
)
from streamd.thresholds import (
    FAN_COUNTERPARTIES,
    FAN_DUST,
    FAN_LARGE_SHARE,
    FAN_LOPSIDED,
    FAN_LUCK_NATS,
    FAN_SIZEABLE,
    FAN_SUDDEN,
    GATHER_SCATTER_IN_ORDER,
    GATHER_SCATTER_SIDE,
)

READ = 2048  # of the address's latest transfers
_AMOUNTS_READ = 16  # the latest that are no dust ...
_DUST_PASSED = 256  # ... among this many
_RESOLUTION_SECONDS = 1.0
GATHER_SCATTER, FAN_OUT, FAN_IN = range(3)

# A detector's settings. One that is switched off has a `max_chance` of -1.
_RULE = np.dtype([("span", "f8"), ("min_rise", "f8"), ("max_chance", "f8")], align=True)
# All that the steps know besides the graph: one record.
FANS = np.dtype(
    [
        ("rules", _RULE, 3),  # by shape
        ("start", "f8"),  # the time of the window's first transfer
        ("now", "f8"),
        ("least", "i8"),  # how many counterparties are unusual in this window
        ("busy", "f8"),  # about how many addresses have that many, and meet new ones
        ("sudden", "f8"),  # and of those, how many have lately started or sped up
        ("seen", "i4", 2 * READ),  # room for a hash set
    ],
    align=True,
)


@step
def _surprise(count: int, among: int, share: float) -> float:
    """In nats: that `count` or more of `among` draws hit a `share`, by Chernoff's bound."""
    if count <= among * share:
        return 0.0
    nats, missed = count * math.log(count / (among * share)), among - count
    return nats + missed * math.log(missed / (among * (1 - share))) if missed else nats


@step
def _haste(window: Window, node: Any, fans: Any) -> tuple[float, float]:
    """How surprising it is, at a steady rate, that the node's latest transfers came so close.

    Returns the nats for the most surprising of its latest 4, 8, 16 and so on, and the transfers
    that it would have in the whole window at their rate.
    """
    seconds = max(fans.now - fans.start, _RESOLUTION_SECONDS)
    most, pace, count = 0.0, node.size + 0.0, FAN_COUNTERPARTIES // 2
    while count < node.size:
        count = min(2 * count, node.size)
        since = window.log.time[row_at(window.adjacency, node, node.size - count)]
        share = max(fans.now - since, _RESOLUTION_SECONDS) / seconds
        # The latest is no evidence: it is the reason for looking.
        if share < 1 and (count - 1) * (1 - share) >= FAN_SUDDEN * (node.size - count) * share:
            nats = _surprise(count - 1, node.size - 1, share)
            if nats > most:
                most, pace = nats, count / share
    return most, pace


@step
def _wealth(window: Window, node: Any, amounts: tuple[float, float]) -> float:
    """How surprising it is, in nats, that so many of the node's latest transfers are so large."""
    median, large = amounts
    read = above_median = above_large = 0
    for rank in range(node.size - 1, max(node.size - _DUST_PASSED, 0) - 1, -1):
        entry = entry_at(window.adjacency, node, rank)
        weight = window.log.weight[row_of(entry)]
        if is_walkable(entry) and weight > FAN_DUST * median:
            read += 1
            above_median += weight > median
            above_large += weight > large
            if read == _AMOUNTS_READ:
                break
    return max(_surprise(above_median, read, 0.5), _surprise(above_large, read, FAN_LARGE_SHARE))


@subroutine
def fan_chance(
    window: Window, number: int, fans: Any, amounts: tuple[float, float]
) -> tuple[float, bool]:
    """How many addresses would be as striking by chance, and whether this one is sudden.

    `amounts` are the median transfer in its asset and the least of the `FAN_LARGE_SHARE` largest;
    0 and infinity if they are not known. Chance has two ways. A busy address may deal at a steady
    rate, and bunch by luck. Or it may be one of those that start or speed up; of these, one in n²
    is taken to be n times as fast as the least fan, which is the lightest of the usual heavy tails.
    """
    node = window.adjacency.nodes[number]
    haste, pace = _haste(window, node, fans)
    wealth = _wealth(window, node, amounts) if amounts[0] > 0 else 0.0
    steady = fans.busy * math.exp(min(FAN_LUCK_NATS - haste - wealth, 0.0))
    started = fans.sudden * math.exp(min(FAN_LUCK_NATS - wealth, 0.0))
    return max(steady, started * min(fans.least / pace, 1.0) ** 2), haste > FAN_LUCK_NATS


@step
def _is_first(seen: Array, size: int, number: int) -> bool:
    """Enter a node in the hash set `seen[:size]`."""
    at = np.int64(mix(number) & np.uint64(size - 1))
    while seen[at] >= 0 and seen[at] != number:
        at = (at + 1) & (size - 1)
    is_first, seen[at] = seen[at] < 0, number
    return is_first


@step
def _count(window: Window, node: Any, since: float, dust: float, seen: Array) -> tuple[Any, ...]:
    """The counterparties first met since a time, those met before, and the money of the new ones.

    Each is a pair: payers, payees. Last come the pairs of a new payer and a new payee in which
    the payer came first. Counterparties count once for each transaction, so a batch is no burst.
    """
    log, size, last = window.log, 2, -1
    while size < min(2 * node.size, len(seen)):
        size *= 2
    for slot in range(size):
        seen[slot] = -1
    payers = payees = old_payers = old_payees = in_order = 0
    received = paid = 0.0
    for rank in range(max(node.size - READ, 0), node.size):
        entry = entry_at(window.adjacency, node, rank)
        row, pays = row_of(entry), is_outgoing(entry)
        if not is_walkable(entry) or log.weight[row] <= dust:
            continue
        if not _is_first(seen, size, entry.neighbour):
            continue
        counts, last = last < 0 or not same_transaction(log, row, last), row
        if log.time[row] < since:
            old_payers += counts and not pays
            old_payees += counts and pays
        elif pays:
            payees, paid = payees + counts, paid + log.weight[row]
            in_order += counts * payers
        else:
            payers, received = payers + counts, received + log.weight[row]
    return (payers, payees), (old_payers, old_payees), (received, paid), in_order


@step
def _fits(shape: int, payers: int, payees: int, in_order: int, least: int) -> bool:
    if shape == FAN_IN:
        return payers >= least and payers >= FAN_LOPSIDED * payees
    if shape == FAN_OUT:
        return payees >= least and payees >= FAN_LOPSIDED * payers
    has_both = min(payers, payees) >= GATHER_SCATTER_SIDE and payers + payees > least + 1
    return has_both and in_order >= GATHER_SCATTER_IN_ORDER * payers * payees


@subroutine
def fan_shapes(window: Window, number: int, fans: Any, chance: float, median: float) -> int:
    """A bit for each shape of which the node is the centre. `chance` is its `fan_chance`."""
    node, shapes, counted_span = window.adjacency.nodes[number], 0, -1.0
    new, old, money, in_order = (0, 0), (0, 0), (0.0, 0.0), 0
    for shape in range(3):
        rule = fans.rules[shape]
        if chance > rule.max_chance:
            continue
        since = fans.now - rule.span
        if rule.span != counted_span:
            new, old, money, in_order = _count(window, node, since, FAN_DUST * median, fans.seen)
            counted_span = rule.span
        takes, pays = shape != FAN_OUT, shape != FAN_IN
        first_time = window.log.time[row_at(window.adjacency, node, max(node.size - READ, 0))]
        new_rate = (takes * new[0] + pays * new[1]) / rule.span
        old_rate = (takes * old[0] + pays * old[1]) / max(since - first_time, rule.span)
        if (
            _fits(shape, new[0], new[1], in_order, fans.least)
            and takes * money[0] + pays * money[1] >= FAN_SIZEABLE * fans.least * median
            and new_rate >= rule.min_rise * old_rate
        ):
            shapes |= 1 << shape
    return shapes
