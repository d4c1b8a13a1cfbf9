"""How money moves inside a community, from its transfers in time order."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.communities.coin_circulation import follow_coins
from streamd.communities.interior import Interior
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.window import Graph

_LOOK_AHEAD = 64  # simultaneous transfers that are searched for the next link of a chain
_LEAST_RETURNED = 0.01  # dust that comes back is no circulation


class Circulation(NamedTuple):
    volume: float
    principal: float  # the money that members put in, counted once
    returned: float  # share of the money that members put in which came back to them
    circulates: bool
    hold_seconds: float  # typical wait before a member passes money on; infinite if none does
    joint_share: float  # of the transfers: change, or paid jointly with another member
    largest_payment_share: float  # of the transfers: made by one transaction
    service_share: float  # of the transfers: to or from a member that is a likely service
    fees: float  # of the transactions inside, where their coins are known


def circulation_of(graph: Graph, interior: Interior, services: Array) -> Circulation:
    """Money is followed by its coins where known, and never through the (n,) `services`."""
    size, transfers = len(interior.names), interior.transfers
    scratch = np.zeros((size + 2, size + 2))
    volume, principal, returned, looped, hold, joint, largest, at_services = _measure(
        transfers, services, np.empty(len(transfers), np.int64), scratch[:size], scratch[size:]
    )
    fees = 0.0
    by_coins = graph.have_coins(interior.nodes) and follow_coins(graph, interior.nodes, services)
    if by_coins and by_coins[1] > 0:
        principal, sent, came_back, came_round, fees = by_coins
        returned, looped = min(came_back / sent, 1.0), came_round >= _LEAST_RETURNED * sent
    circulates = looped and returned >= _LEAST_RETURNED
    return Circulation(
        volume, principal, returned, circulates, hold, joint, largest, at_services, fees
    )


@step
def _chain(transfers: Array, order: Array) -> int:
    """List the transfers that are not change, simultaneous ones so that each feeds the next.

    The transactions of a block share one time, and seldom come in the order of their spending.
    """
    count = 0
    for at in range(len(transfers)):
        if not transfers[at].change:
            order[count] = at
            count += 1
    for at in range(1, count):
        for other in range(at, min(at + _LOOK_AHEAD, count)):
            if transfers[order[other]].time != transfers[order[at]].time:
                break
            if transfers[order[other]].source == transfers[order[at - 1]].target:
                order[at], order[other] = order[other], order[at]
                break
    return count


@step
def _principal(transfers: Array, order: Array, balance: Array) -> float:
    """What members paid beyond what they had got from one another by then."""
    principal = 0.0
    for at in order:
        payer, amount = transfers[at].source, transfers[at].weight
        principal += max(amount - balance[payer], 0.0)
        balance[payer] = max(balance[payer] - amount, 0.0)
        balance[transfers[at].target] += amount
    return principal


@step
def _avoiding(transfers: Array, order: Array, services: Array) -> int:
    """Keep in `order` the transfers between members that are no services; returns how many."""
    count = 0
    for at in order:
        if not (services[transfers[at].source] or services[transfers[at].target]):
            order[count] = at
            count += 1
    return count


@step
def _returned(transfers: Array, order: Array, held: Array) -> float:
    """`held[a, b]` is what member a holds of the money that b put in. Payments mix it evenly."""
    put_in = returned = 0.0
    for at in order:
        payer, payee, amount = transfers[at].source, transfers[at].target, transfers[at].weight
        balance = 0.0
        for origin in range(len(held)):
            balance += held[payer, origin]
        share = min(amount / balance, 1.0) if balance > 0 else 0.0
        for origin in range(len(held)):
            moved = share * held[payer, origin]
            held[payer, origin] -= moved
            if origin == payee:
                returned += moved
            else:
                held[payee, origin] += moved
        held[payee, payer] += max(amount - balance, 0.0)
        put_in += max(amount - balance, 0.0)
    return min(returned / put_in, 1.0) if put_in > 0 else 0.0


@step
def _note(via: Array, member: int, first_hop: float) -> bool:
    """Keep up to two first hops by which a member was reached: one differs from the member."""
    for slot in range(2):
        if first_hop < 0 or via[slot, member] == first_hop:
            return False
        if via[slot, member] < 0:
            via[slot, member] = first_hop
            return True
    return False


@step
def _comes_round(transfers: Array, order: Array, origin: int, via: Array) -> bool:
    """Whether a cycle of three or more members leads from `origin` back, forward in time."""
    for member in range(via.shape[1]):
        via[0, member] = via[1, member] = -1
    at = moment = 0
    spread = False
    while at < len(order):
        payer, payee = transfers[order[at]].source, transfers[order[at]].target
        if payee == origin:
            if via[1, payer] >= 0 or (via[0, payer] >= 0 and via[0, payer] != payer):
                return True
        else:
            for slot in range(2):
                spread |= _note(via, payee, payee if payer == origin else via[slot, payer])
        at += 1
        if at == len(order) or transfers[order[at]].time != transfers[order[moment]].time:
            # Simultaneous transfers may follow one another in any order: repeat until stable.
            at = moment if spread else at
            moment, spread = at, False
    return False


@step
def _hold_seconds(transfers: Array, order: Array, paid_at: Array) -> float:
    """The geometric mean of the waits between a member's receipt and its next payment."""
    for member in range(len(paid_at)):
        paid_at[member] = math.inf
    total, waits = 0.0, 0
    for at in order:
        transfer = transfers[at]
        if paid_at[transfer.source] <= transfer.time:
            total += math.log1p(transfer.time - paid_at[transfer.source])
            waits += 1
            paid_at[transfer.source] = math.inf
        paid_at[transfer.target] = transfer.time
    return math.expm1(total / waits) if waits else math.inf


@step
def _payment_shares(transfers: Array) -> tuple[float, float]:
    joint_rows = largest = first = 0
    while first < len(transfers):
        end, joint = first, False
        while end < len(transfers) and transfers[end].transaction == transfers[first].transaction:
            joint |= transfers[end].change or transfers[end].source != transfers[first].source
            end += 1
        joint_rows += joint * (end - first)
        largest, first = max(largest, end - first), end
    return joint_rows / len(transfers), largest / len(transfers)


@lean_kernel
def _measure(
    transfers: Array, services: Array, order: Array, held: Array, via: Array
) -> tuple[float, float, float, bool, float, float, float, float]:
    volume = 0.0
    for at in range(len(transfers)):
        volume += transfers[at].weight
    order = order[: _chain(transfers, order)]
    principal, listed = _principal(transfers, order, via[0]), len(order)
    order = order[: _avoiding(transfers, order, services)]
    at_services = (listed - len(order)) / len(transfers)
    returned, looped = _returned(transfers, order, held), False
    for origin in range(len(held)):
        looped = looped or (returned > 0 and _comes_round(transfers, order, origin, via))
    joint, largest = _payment_shares(transfers)
    hold = _hold_seconds(transfers, order, via[0])
    return volume, principal or volume, returned, looped, hold, joint, largest, at_services
