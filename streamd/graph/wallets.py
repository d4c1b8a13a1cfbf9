"""Wallets: the addresses that spent together in the window, never through a CoinJoin.

They are read from the coins when asked for, so expiry and reorganisations need no bookkeeping.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, kernel, lean_kernel, step, widened
from streamd.graph.adjacency import place
from streamd.graph.coins import (
    Coins,
    has_coins,
    input_count,
    input_node,
    is_coinjoin,
    output_count,
    output_node,
)
from streamd.graph.layout import INDEX_SHIFT, OUTGOING, Adjacency
from streamd.graph.window import Graph

DEFAULT_LIMIT = 10_000


class Wallet(NamedTuple):
    """Numbers that hold until the graph next changes."""

    nodes: Array  # the node that was asked about, then the others, nearest first
    links: Array  # the transactions that join them: each brought in at least one node
    truncated: bool  # it has more nodes than these


def wallet_of(graph: Graph, node: int, limit: int = DEFAULT_LIMIT) -> Wallet:
    """Up to `limit` addresses of the node's wallet; the node alone if it spent with no other."""
    if not graph.has_coins:
        return Wallet(np.array([node]), np.zeros(0, np.int64), False)
    limit = min(limit, len(graph.adjacency.nodes))
    return Wallet(*_wallet(graph.coins, graph.adjacency, int(node), max(limit, 1)))


def wallet_labels(graph: Graph, nodes: Array, limit: int = DEFAULT_LIMIT) -> Array:
    """For each node, the first place in `nodes` of one in its wallet.

    A wallet of more than `limit` addresses may come out as several.
    """
    if not graph.has_coins:
        return np.arange(len(nodes))
    limit = min(limit, len(graph.adjacency.nodes))
    return _labels(graph.coins, graph.adjacency, np.asarray(nodes, np.int64), max(limit, 1))


def all_wallets(graph: Graph) -> tuple[Array, Array]:
    """Every address of the window's transactions, and for each the same one of its wallet."""
    root = np.full(len(graph.adjacency.nodes), -1, np.int32)
    _join_all(graph.coins, root)
    nodes = np.flatnonzero(root >= 0)
    return nodes, root[nodes]


@step
def joins_addresses(coins: Coins, tx: int) -> bool:
    """Whether the transaction puts its payers into one wallet. `tx` may be -1."""
    return has_coins(coins, tx) and not is_coinjoin(coins, tx) and input_count(coins, tx) > 1


@kernel
def _search(
    coins: Coins, adjacency: Adjacency, label: Any, nodes: Array, links: Array
) -> tuple[int, int, int]:
    """Fill `nodes` and `links` breadth first from `nodes[0]`, giving each node that one's label.

    Returns how many of each, and the node that ended it early, or -1: one for which there was no
    room, or that has another label.
    """
    own, found, linked, done = label[nodes[0]], 1, 0, 0
    read = {widened(-1)}
    while done < found:
        node = adjacency.nodes[nodes[done]]
        done += 1
        for rank in range(node.size):
            transfer = adjacency.entries[place(node, rank)].transfer
            if not transfer & OUTGOING:
                continue
            tx = widened(coins.log.payment[transfer >> INDEX_SHIFT])
            if not joins_addresses(coins, tx) or tx in read:
                continue
            read.add(tx)
            for index in range(input_count(coins, tx)):
                payer = input_node(coins, tx, index)
                if payer < 0 or label.get(payer, -1) == own:
                    continue
                if payer in label or found == len(nodes):
                    return found, linked, payer
                label[payer], nodes[found] = own, payer
                found += 1
                if linked == 0 or links[linked - 1] != tx:
                    links[linked] = tx
                    linked += 1
    return found, linked, -1


@kernel
def _wallet(coins: Coins, adjacency: Adjacency, node: int, limit: int) -> tuple[Array, Array, bool]:
    nodes, links = np.empty(limit, np.int64), np.empty(limit, np.int64)
    nodes[0] = node
    found, linked, beyond = _search(coins, adjacency, {node: widened(0)}, nodes, links)
    return nodes[:found].copy(), links[:linked].copy(), beyond >= 0


@kernel
def _labels(coins: Coins, adjacency: Adjacency, wanted: Array, limit: int) -> Array:
    nodes, links = np.empty(limit, np.int64), np.empty(limit, np.int64)
    labels, label = np.arange(len(wanted)), {widened(-1): widened(-1)}
    for at, node in enumerate(wanted):
        if node not in label:
            label[node], nodes[0] = at, node
            beyond = _search(coins, adjacency, label, nodes, links)[2]
            if beyond >= 0 and beyond in label:
                labels[at] = labels[label[beyond]]
        elif node >= 0:
            labels[at] = labels[label[node]]
    return labels


@step
def _root_of(root: Array, node: int) -> int:
    if root[node] < 0:
        root[node] = node
    while root[node] != node:
        root[node] = root[root[node]]
        node = widened(root[node])
    return node


@lean_kernel
def _join_all(coins: Coins, root: Array) -> None:
    for tx in range(coins.covered[0]):
        if not has_coins(coins, tx):
            continue
        first = -1
        for index in range(input_count(coins, tx)):
            payer = input_node(coins, tx, index)
            if payer >= 0:
                top = _root_of(root, payer)
                first = top if first < 0 or is_coinjoin(coins, tx) else first
                root[top] = first
        for index in range(output_count(coins, tx)):
            payee = output_node(coins, tx, index)
            if payee >= 0:
                _root_of(root, payee)
    for node in range(len(root)):
        if root[node] >= 0:
            root[node] = _root_of(root, node)
