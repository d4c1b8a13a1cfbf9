"""From the numbers of nodes and payments to their names and ids."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.ids import read_ids
from streamd.graph.storage import Storage
from streamd.graph.text import as_list
from streamd.graph.transfers import Transfers


def names_of(storage: Storage, nodes: Array) -> list[str]:
    """The name of each node number."""
    return as_list(storage.names.spans[nodes], storage.names.text)


def ids_of(
    storage: Storage, payments: Array, read: Callable[[Array, Array], list[str]] = read_ids
) -> list[str]:
    """The id of each record, or what else `read` makes of it; "" for a negative number."""
    if not storage.scalars["payments"]:
        return [""] * len(payments)
    table = storage.payment_table
    spans = np.where(payments >= 0, table.payments.span[np.maximum(payments, 0)], 0)
    return read(spans, table.text)


def described(storage: Storage, transfers: Transfers) -> tuple[Transfer, ...]:
    """The transfers with their names and ids."""
    return tuple(
        map(
            Transfer,
            names_of(storage, transfers.source),
            names_of(storage, transfers.target),
            transfers.weight.tolist(),
            transfers.time.tolist(),
            ids_of(storage, transfers.payment),
        )
    )
