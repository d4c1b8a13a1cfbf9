"""Wallets: the addresses that spent together in the window, never through a CoinJoin.

They are read from the coins when asked for, so expiry and reorganisations need no bookkeeping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step, widened
from streamd.compute.randomness import below, mix
from streamd.graph.coins import (
    Coins,
    has_coins,
    input_count,
    input_node,
    is_coinjoin,
    output_count,
    output_node,
)
from streamd.graph.reading import Adjacency, entry_at, is_outgoing, row_of
from streamd.graph.window import Graph

DEFAULT_LIMIT = 10_000
_READ = 1 << 14
# Anyone can spend from these, so doing so says nothing of an owner.
_KEYLESS = (
    *("bc1pfeessrawgf", "tb1pfees9rn5nz", "bcrt1pfeesnyr2tx"),  # pay-to-anchor, on each network
    "script:4ae81572f06e1b88fd5ced7a1a000945432e83e1",  # the script OP_TRUE: bare,
    "3MaB7QVq3k4pQx3BhsvEADgzQonLSBwMdj",  # as P2SH,
    "bc1qft5p2uhsdcdc3l2ua4ap5qqfg4pjaqlp250x7us7a8qqhrxrxfsq2gp3gp",  # and as P2WSH
)


class Wallet(NamedTuple):
    """Numbers that hold until the graph next changes."""

    nodes: Array  # the node that was asked about, then the others, nearest first
    links: Array  # the transactions that join them: each brought in at least one node
    truncated: bool  # it has more nodes than these


class _Search(NamedTuple):
    nodes: Array
    links: Array
    labelled: Array  # a hash table with rows of a node and its label; -1 where empty
    read: Array  # some of the transactions that have been read, each at its remainder
    keyless: Array  # the nodes that are in no wallet but their own

    @classmethod
    def of(cls, graph: Graph, limit: int, wallets: int) -> _Search:
        most = len(graph.adjacency.nodes)
        limit = max(min(limit, most), 1)
        labelled = np.full((2 * min(limit * wallets, most) + 1, 2), -1, np.int32)
        nodes, links = np.empty((2, limit), np.int64)
        return cls(nodes, links, labelled, np.full(_READ, -1, np.int32), graph.find_all(_KEYLESS))


def wallet_of(graph: Graph, node: int, limit: int = DEFAULT_LIMIT) -> Wallet:
    """Up to `limit` addresses of the node's wallet; the node alone if it spent with no other."""
    if not graph.has_coins:
        return Wallet(np.array([node]), np.zeros(0, np.int64), False)
    search = _Search.of(graph, limit, 1)
    found, linked, label = _fill(graph.coins, graph.adjacency, search, int(node), 0)
    return Wallet(search.nodes[:found].copy(), search.links[:linked].copy(), label < 0)


def wallet_labels(graph: Graph, nodes: Array, limit: int = DEFAULT_LIMIT) -> Array:
    """For each node, the first place in `nodes` of one in its wallet.

    A wallet of more than `limit` addresses may come out as several.
    """
    labels = np.arange(len(nodes))
    if graph.has_coins:
        search, coins = _Search.of(graph, limit, len(nodes)), graph.coins
        for at, node in enumerate(np.asarray(nodes).tolist()):
            if node >= 0:
                search.read.fill(-1)
                label = _fill(coins, graph.adjacency, search, node, at)[2]
                labels[at] = labels[label] if label >= 0 else at
    return labels


def all_wallets(graph: Graph) -> tuple[Array, Array]:
    """Every address of the window's transactions, and for each the same one of its wallet."""
    root = np.full(len(graph.adjacency.nodes), -1, np.int32)
    _join_all(graph.coins, root, graph.find_all(_KEYLESS))
    nodes = np.flatnonzero(root >= 0)
    return nodes, root[nodes]


@step
def joins_addresses(coins: Coins, tx: int) -> bool:
    """Whether the transaction puts its payers into one wallet. `tx` may be -1."""
    return has_coins(coins, tx) and not is_coinjoin(coins, tx) and input_count(coins, tx) > 1


@step
def _is_among(nodes: Array, node: int) -> bool:
    found = False
    for each in nodes:
        found |= each == node
    return found


@step
def _slot(labelled: Array, node: int) -> int:
    slot = below(mix(node), len(labelled))
    while labelled[slot, 0] >= 0 and labelled[slot, 0] != node:
        slot = (slot + 1) % len(labelled)
    return slot


@lean_kernel
def _fill(
    coins: Coins, adjacency: Adjacency, search: _Search, start: int, own: int
) -> tuple[int, int, int]:
    """Give the label `own` to the wallet of `start`, breadth first, unless that has a label.

    Returns how many nodes and links it listed, and the label of a node that it met, or `own`, or
    -1 if it ran out of room.
    """
    nodes, links, labelled, read, keyless = search
    slot = _slot(labelled, start)
    if labelled[slot, 0] >= 0:
        return 0, 0, widened(labelled[slot, 1])
    nodes[0], labelled[slot, 0], labelled[slot, 1] = start, start, own
    found, linked, done = 1, 0, 0
    while done < found and not _is_among(keyless, start):
        node = adjacency.nodes[nodes[done]]
        done += 1
        for rank in range(node.size):
            entry = entry_at(adjacency, node, rank)
            if not is_outgoing(entry):
                continue
            tx = widened(coins.log.payment[row_of(entry)])
            if not joins_addresses(coins, tx) or read[tx % len(read)] == tx:
                continue
            read[tx % len(read)] = tx
            for index in range(input_count(coins, tx)):
                payer = widened(input_node(coins, tx, index))
                slot = _slot(labelled, max(payer, 0))
                if payer < 0 or labelled[slot, 1] == own or _is_among(keyless, payer):
                    continue
                if labelled[slot, 0] >= 0 or found == len(nodes):
                    return found, linked, widened(labelled[slot, 1])
                labelled[slot, 0], labelled[slot, 1], nodes[found] = payer, own, payer
                found += 1
                if linked == 0 or links[linked - 1] != tx:
                    links[linked] = tx
                    linked += 1
    return found, linked, own


@step
def _root_of(root: Array, node: int) -> int:
    if root[node] < 0:
        root[node] = node
    while root[node] != node:
        root[node] = root[root[node]]
        node = widened(root[node])
    return node


@lean_kernel
def _join_all(coins: Coins, root: Array, keyless: Array) -> None:
    for tx in range(coins.covered[0]):
        if not has_coins(coins, tx):
            continue
        first = -1
        for index in range(input_count(coins, tx)):
            payer = input_node(coins, tx, index)
            if payer >= 0:
                top = _root_of(root, payer)
                if _is_among(keyless, payer):
                    continue
                first = top if first < 0 or is_coinjoin(coins, tx) else first
                root[top] = first
        for index in range(output_count(coins, tx)):
            payee = output_node(coins, tx, index)
            if payee >= 0:
                _root_of(root, payee)
    for node in range(len(root)):
        if root[node] >= 0:
            root[node] = _root_of(root, node)
