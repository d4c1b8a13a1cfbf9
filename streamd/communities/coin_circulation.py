"""How much came back inside a community, by the coins that its members really spent."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step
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

_READ = 256  # of each member's latest transfers

# How far a member's money has come when a transaction spends it.
_OWN, _ONE_HOP, _FURTHER, _CAME_BACK = range(4)
_PAYS = 4  # a last row, which marks the members that pay into the transaction


def follow_coins(
    graph: Graph, members: Array, services: Array
) -> tuple[float, float, float, float, float] | None:
    """The principal, what members sent out, what came back, that by a longer way, and the fees.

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
def _place_of(values: Array, value: int) -> int:
    for at in range(len(values) - 1, -1, -1):
        if values[at] == value and value >= 0:
            return at
    return -1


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
            payer = _place_of(members, input_node(coins, tx, index))
            if payer >= 0:
                share = input_amount(coins, tx, index) / total
                parent = _place_of(transactions[:at], parent_of(coins, tx, index)[0])
                spent[_PAYS, payer] = 1.0
                if parent >= 0 and not services[payer]:
                    _spend(spent, payer, share, shares[parent])
                else:
                    spent[_OWN, payer] += share
        inside = 0.0
        for index in range(output_count(coins, tx)):
            payee = _place_of(members, output_node(coins, tx, index))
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
