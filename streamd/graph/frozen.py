"""The graph at one moment, readable from any thread while the live one moves on."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, prefetch
from streamd.graph.blocks import Chain
from streamd.graph.layout import Log, Payments
from streamd.graph.names import NUMBERS
from streamd.graph.storage import Storage
from streamd.graph.taking_back import TakenBack


class FrozenGraph:
    """Made in a moment: it copies only the few columns that the live graph overwrites."""

    def __init__(
        self, storage: Storage, chain: Chain, unit: str, taken_back: list[TakenBack]
    ) -> None:
        self.scalars = scalars = storage.scalars.copy()
        self.chain, self.unit, self.taken_back = chain.copy(), unit, list(taken_back)
        self.assets, self.former_names = storage.assets.saved(), storage.former_names
        log = Log(*(column[: scalars["end"]] for column in storage.arrays.log))
        self.log = log._replace(state=log.state.copy())
        self.attributes = {n: c[: scalars["end"]] for n, c in storage.edge_attributes.items()}
        numbers = storage.names.used[NUMBERS]
        self.spans, self.text = storage.names.spans[:numbers].copy(), storage.names.text
        self.flags = storage.arrays.adjacency.nodes["flags"][:numbers].copy()
        payments = Payments(
            *(column[: scalars["payments"]] for column in storage.payment_table.payments)
        )
        self.payments = payments._replace(
            key=payments.key.copy(), block=payments.block.copy(), rival=payments.rival.copy()
        )
        self.id_text = storage.payment_table.text
        coins = storage.coins
        self.coins = coins._replace(
            form=coins.form[: coins.covered[0]].copy(), covered=coins.covered.copy()
        )
        self.spends = {name: table.entries() for name, table in storage.spends._asdict().items()}

    def numbering(self, rows: Array) -> tuple[Array, Array]:
        """Number the nodes of the marked rows by first appearance, as no result depends on theirs.

        Returns each node's new number, or -1, and the node that has each new number.
        """
        new_number = np.full(len(self.spans), -1, np.int32)
        old_number = np.empty(len(self.spans), np.int32)
        count = _number_nodes(self.log.source, self.log.target, rows, new_number, old_number)
        return new_number, old_number[:count]


@lean_kernel
def _number_nodes(
    source: Array, target: Array, rows: Array, new_number: Array, old_number: Array
) -> int:
    count = 0
    for row in range(len(rows)):
        if rows[row]:
            for column in (source, target):
                prefetch(new_number, column[min(row + 16, len(column) - 1)])
                node = column[row]
                if new_number[node] < 0:
                    new_number[node], old_number[count] = count, node
                    count += 1
    return count
