"""What an address has paid in fees, which make no edge."""

import numpy as np

from streamd.compute.kernels import Array, kernel
from streamd.graph import coins as read
from streamd.graph.coins import Coins
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph


def fees_of(graph: Graph, node: int, rows: Transfers) -> float:
    """A node's share of the fees of the transactions of `rows`, by the size of its inputs.

    It includes outputs that pay no address. A transaction without coins has no known fee.
    """
    return _fees(graph.coins, np.unique(rows.payment).astype(np.int64), node)


@kernel
def _fees(coins: Coins, transactions: Array, node: int) -> float:
    total = 0.0
    for tx in transactions:
        if not read.has_coins(coins, tx):
            continue
        own, lost = 0.0, read.fee(coins, tx)
        for index in range(read.input_count(coins, tx)):
            if read.input_node(coins, tx, index) == node:
                own += read.input_amount(coins, tx, index)
        for index in range(read.output_count(coins, tx) if own > 0 else 0):
            if read.output_node(coins, tx, index) < 0:
                lost += read.output_amount(coins, tx, index)
        if own > 0:
            total += lost * own / read.paid_in(coins, tx)
    return total
