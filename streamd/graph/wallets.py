"""Wallets: the addresses that spent together in the window, never through a CoinJoin.

They are read from the coins when asked for, so expiry and reorganisations need no bookkeeping.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, kernel, lean_kernel, place_of, root_of, step, widened
from streamd.graph.coins import (
    Coins,
    has_coins,
    input_count,
    input_node,
    is_coinjoin,
    output_count,
    output_node,
)
from streamd.graph.reading import Window, entry_at, is_outgoing, row_of
from streamd.graph.window import Graph

DEFAULT_LIMIT = 10_000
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


def wallet_of(graph: Graph, node: int, limit: int = DEFAULT_LIMIT) -> Wallet:
    """Up to `limit` addresses of the node's wallet; the node alone if it spent with no other."""
    return _wallet_of(graph, node, limit, graph.find_all(_KEYLESS))


def _wallet_of(graph: Graph, node: int, limit: int, keyless: Array) -> Wallet:
    if not graph.has_coins:
        return Wallet(np.array([node]), np.zeros(0, np.int64), False)
    wallet = Wallet(*search_wallet(graph.window, keyless, int(node), limit))
    if not wallet.truncated:
        graph.need(wallet.nodes)
    return wallet


def wallet_labels(graph: Graph, nodes: Array, limit: int = DEFAULT_LIMIT) -> Array:
    """For each node, the first place in `nodes` of one in its wallet.

    A wallet of more than `limit` addresses may come out as several.
    """
    labels, label_of = np.arange(len(nodes)), dict[int, int]()
    keyless = graph.find_all(_KEYLESS)
    for at, node in enumerate(np.asarray(nodes).tolist()):
        if node >= 0 and node not in label_of:
            members = _wallet_of(graph, node, limit, keyless).nodes.tolist()
            label = next((label_of[each] for each in members if each in label_of), at)
            label_of.update({each: label for each in members if each not in label_of})
        labels[at] = label_of.get(node, at)
    return labels


def all_wallets(graph: Graph) -> tuple[Array, Array]:
    """Every address of the window's transactions, and for each the same one of its wallet."""
    count = len(graph.adjacency.nodes)
    root, seen = np.arange(count, dtype=np.int32), np.zeros(count + 1, np.bool_)
    _join_all(graph.coins, graph.find_all(_KEYLESS), root, seen)
    return np.flatnonzero(seen[:-1]), root[seen[:-1]]


@step
def joins_addresses(coins: Coins, tx: int) -> bool:
    """Whether the transaction puts its payers into one wallet. `tx` may be -1."""
    return has_coins(coins, tx) and not is_coinjoin(coins, tx) and input_count(coins, tx) > 1


@kernel
def search_wallet(
    window: Window, keyless: Array, start: int, limit: int
) -> tuple[Array, Array, bool]:
    """The fields of the `Wallet` of `start`, breadth first."""
    adjacency, log, coins = window
    nodes, links, done = [start], [start][:0], 0
    found, read = {start}, {-1}
    while done < len(nodes) and place_of(keyless, start) < 0:
        node = adjacency.nodes[nodes[done]]
        done += 1
        for rank in range(node.size):
            entry = entry_at(adjacency, node, rank)
            tx = widened(log.payment[row_of(entry)])
            if not is_outgoing(entry) or not joins_addresses(coins, tx) or tx in read:
                continue
            read.add(tx)
            for index in range(input_count(coins, tx)):
                payer = input_node(coins, tx, index)
                if payer < 0 or payer in found or place_of(keyless, payer) >= 0:
                    continue
                if len(nodes) >= limit:
                    return np.array(nodes), np.array(links), True
                found.add(payer)
                nodes.append(payer)
                if not links or links[-1] != tx:
                    links.append(tx)
    return np.array(nodes), np.array(links), False


@lean_kernel
def _join_all(coins: Coins, keyless: Array, root: Array, seen: Array) -> None:
    """Union-find over the payers of each transaction. The last of `seen` takes the node -1."""
    for tx in range(coins.covered[0]):
        if not has_coins(coins, tx):
            continue
        first = -1
        for index in range(input_count(coins, tx)):
            payer = input_node(coins, tx, index)
            seen[payer] = True
            if payer >= 0 and place_of(keyless, payer) < 0 and not is_coinjoin(coins, tx):
                first = root_of(root, payer) if first < 0 else first
                root[root_of(root, payer)] = first
        for index in range(output_count(coins, tx)):
            seen[output_node(coins, tx, index)] = True
    for node in range(len(root)):
        root[node] = root_of(root, node)
