"""Transfers read out of the live graph, as columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamd.compute.kernels import Array, lean_kernel
from streamd.graph.reading import Adjacency, Log, entry_at, row_of


@dataclass(frozen=True, slots=True)
class Transfers:
    """Node numbers and indices hold only until the graph next changes."""

    index: Array  # in the log: order of arrival
    source: Array
    target: Array  # the source again for a retained amount
    weight: Array
    time: Array
    payment: Array  # equal for the rows of one record

    @classmethod
    def at(cls, log: Log, index: Array) -> Transfers:
        """The log's rows with these indices."""
        payment = log.payment[index]
        return cls(
            index,
            log.source[index],
            log.target[index],
            log.weight[index],
            log.time[index],
            np.where(payment < 0, -1 - index, payment),
        )

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: Any) -> Transfers:
        return Transfers(
            self.index[rows],
            self.source[rows],
            self.target[rows],
            self.weight[rows],
            self.time[rows],
            self.payment[rows],
        )


@lean_kernel
def latest_rows(adjacency: Adjacency, number: int, rows: Array) -> None:
    """Fill `rows` with the log indices of the node's latest entries, oldest first."""
    node = adjacency.nodes[number]
    for at in range(len(rows)):
        entry = entry_at(adjacency, node, node.size - len(rows) + at)
        rows[at] = row_of(entry)
