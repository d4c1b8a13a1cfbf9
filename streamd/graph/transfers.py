"""Transfers read out of the live graph, as columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.compute.kernels import Array, lean_kernel
from streamd.graph.coins import Coins
from streamd.graph.reading import Adjacency, Log, deals_in_coins, entry_at, row_of


@dataclass(frozen=True, slots=True)
class Transfers:
    """Node numbers and indices hold only until the graph next changes."""

    index: Array  # in the log: order of arrival
    source: Array
    target: Array  # the source again for a retained amount
    weight: Array
    time: Array
    payment: Array  # equal for the rows of one record
    transaction: Array  # equal for the rows of one transaction; negative for a row that has none

    @classmethod
    def at(cls, log: Log, index: Array) -> Transfers:
        """The log's rows with these indices."""
        payment, transaction, alone = log.payment[index], log.transaction[index], -1 - index
        return cls(
            index,
            log.source[index],
            log.target[index],
            log.weight[index],
            log.time[index],
            np.where(payment < 0, alone, payment),
            np.where(transaction == 0, alone, transaction),
        )

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Transfers:
        return Transfers(*[getattr(self, column)[rows] for column in self.__slots__])


@lean_kernel
def latest_rows(adjacency: Adjacency, number: int, rows: Array) -> None:
    """Fill `rows` with the log indices of the node's latest entries, oldest first."""
    node = adjacency.nodes[number]
    for at in range(len(rows)):
        entry = entry_at(adjacency, node, node.size - len(rows) + at)
        rows[at] = row_of(entry)


@lean_kernel
def any_with_coins(adjacency: Adjacency, coins: Coins, nodes: Array) -> bool:
    """Whether `deals_in_coins` holds for any of the nodes. The number -1 is passed over."""
    found = False
    for number in nodes:
        found = found or (number >= 0 and deals_in_coins(adjacency, coins, number))
    return found
