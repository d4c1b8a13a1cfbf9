"""How money moves inside a community: by its transfers in time order, or by their coins.

These are measures of a group, for its score. They see only the transfers between members, and give
no address an amount. Where money went is a question for `streamd.tracing`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.communities.interior import Interior
from streamd.compute.kernels import Array, lean_kernel, place_of, step
from streamd.graph.coins import (
    Coins,
    fee,
    has_outpoints,
    input_amount,
    input_count,
    input_node,
    output_amount,
    output_count,
    output_node,
    paid_in,
    parent_of,
)
from streamd.graph.reading import Adjacency, entry_at, is_outgoing, row_of
from streamd.graph.window import Graph

_LOOK_AHEAD = 64  # simultaneous transfers that are searched for the next link of a chain
_LEAST_RETURNED = 0.01  # dust that comes back is no circulation

_READ = 256  # of each member's latest transfers

# How far a member's money has come when a transaction spends it.
_OWN, _ONE_HOP, _FURTHER, _CAME_BACK = range(4)
_PAYS = 4  # a last row, which marks the members that pay into the transaction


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


def follow_coins(
    graph: Graph, members: Array, services: Array
) -> tuple[float, float, float, float, float] | None:
    """By the coins really spent: the principal, what members sent out, what came back to them,
    the part of that which made three hops or more, and the fees.

    `members` is (n,) node numbers, and `services` marks those at which money is lost from sight.
    None if some of their spending names no coins.
    """
    transactions = np.empty(len(members) * _READ, np.int32)
    count = _list_spending(graph.adjacency, graph.coins, members, transactions)
    if count < 0:
        return None
    transactions = np.unique(transactions[:count])  # a parent's number is below its spender's
    shares = np.zeros((len(transactions), 5, len(members)))
    return _follow(graph.coins, members, services, transactions, shares)


@lean_kernel
def _list_spending(adjacency: Adjacency, coins: Coins, members: Array, transactions: Array) -> int:
    count = 0
    for number in members:
        node = adjacency.nodes[max(number, 0)]
        for rank in range(max(node.size - _READ, 0), node.size if number >= 0 else 0):
            entry = entry_at(adjacency, node, rank)
            if is_outgoing(entry):
                transactions[count] = coins.log.payment[row_of(entry)]
                if not has_outpoints(coins, transactions[count]):
                    return -1
                count += 1
    return count


@step
def _spend(spent: Array, payer: int, share: float, parent: Array) -> None:
    """An input of `payer`, which is `share` of the transaction, spends an output of `parent`."""
    own = 1.0 - parent[_OWN, payer]
    for origin in range(spent.shape[1]):
        for stage in range(_PAYS):
            if origin == payer:
                onward = _OWN if stage == _OWN else _CAME_BACK
            elif stage in (_OWN, _CAME_BACK):
                onward = _ONE_HOP
            else:
                onward = stage if parent[_PAYS, payer] else _FURTHER  # change makes no hop
            spent[onward, origin] += share * parent[stage, origin]
            own -= parent[stage, origin] * (origin != payer or stage != _OWN)
    spent[_OWN, payer] += share * max(own, 0.0)


@lean_kernel
def _follow(
    coins: Coins, members: Array, services: Array, transactions: Array, shares: Array
) -> tuple[float, float, float, float, float]:
    """`shares[t, stage, m]` is the share of a transaction's inputs that member m put in."""
    principal = sent = returned = came_round = fees = 0.0
    for at in range(len(transactions)):
        tx, spent = transactions[at], shares[at]
        total = paid_in(coins, tx)
        for index in range(input_count(coins, tx) if total > 0 else 0):
            payer = place_of(members, input_node(coins, tx, index))
            if payer >= 0:
                share = input_amount(coins, tx, index) / total
                parent = place_of(transactions[:at], parent_of(coins, tx, index)[0])
                spent[_PAYS, payer] = 1.0
                if parent >= 0 and not services[payer]:
                    _spend(spent, payer, share, shares[parent])
                else:
                    spent[_OWN, payer] += share
        inside = 0.0
        for index in range(output_count(coins, tx)):
            payee = place_of(members, output_node(coins, tx, index))
            if payee < 0:
                continue
            value = output_amount(coins, tx, index)
            for origin in range(len(members)):
                if origin != payee:
                    inside += value * spent[_PAYS, origin]
                    principal += value * spent[_OWN, origin]
                    sent += value * (spent[_OWN, origin] + spent[_CAME_BACK, origin])
            if not (spent[_PAYS, payee] or services[payee]):
                returned += value * (spent[_ONE_HOP, payee] + spent[_FURTHER, payee])
                came_round += value * spent[_FURTHER, payee]
        fees += fee(coins, tx) if inside else 0.0
    return principal, sent, returned, came_round, fees
