"""Which input spends an outpoint, for the latest inputs that were entered.

An output in the window knows its spender. This table is for the others: it shows that two
transactions spend one coin, and finds the spender of a parent that arrives late.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step, widened
from streamd.compute.randomness import draw
from streamd.graph.memory import zeros
from streamd.graph.slots import place_of_key, row_in, slot_for, vacate


class Outpoints(NamedTuple):
    """A ring of entries, in which the newest takes the place of the oldest."""

    key: Array  # uint64, see `outpoint_key`
    serial: Array  # int64 of the spender
    input: Array  # int32 index of the input in it
    slots: Array  # uint64, see slots.py; of equal keys it holds the newest
    entered: Array  # (1,) int64: entries ever made

    @classmethod
    def for_entries(cls, capacity: int) -> Outpoints:
        """An empty table."""
        key, serial, input = (zeros(capacity, dtype) for dtype in (np.uint64, np.int64, np.int32))
        return cls(key, serial, input, zeros(2 * capacity + 1, np.uint64), np.zeros(1, np.int64))

    def entries(self) -> dict[str, Array]:
        """A copy of its columns, oldest entry first."""
        entered, capacity = int(self.entered[0]), max(len(self.key), 1)
        order = np.arange(max(entered - capacity, 0), entered) % capacity
        return {name: getattr(self, name)[order] for name in ("key", "serial", "input")}


@step
def outpoint_key(transaction_key: Any, index: int) -> Any:
    """The uint64 that stands for an output, given the key of its transaction."""
    return draw(transaction_key, index)


@step
def entry_of(table: Outpoints, key: Any) -> int:
    """The newest entry with this key, or -1."""
    return row_in(table.slots[place_of_key(table.slots, table.key, key)])


@lean_kernel
def enter_outpoint(table: Outpoints, key: Any, serial: int, index: int) -> None:
    """Note that input `index` of the transaction with this serial spends the outpoint."""
    entry = table.entered[0] % len(table.key)
    if table.entered[0] >= len(table.key):
        oldest = place_of_key(table.slots, table.key, table.key[entry])
        if row_in(table.slots[oldest]) == entry:
            vacate(table.slots, oldest)
    table.key[entry], table.serial[entry], table.input[entry] = key, serial, index
    table.slots[place_of_key(table.slots, table.key, key)] = slot_for(key, entry)
    table.entered[0] += 1


@lean_kernel
def enter_outpoints(table: Outpoints, key: Array, serial: Array, index: Array) -> None:
    """Enter the columns that `Outpoints.entries` gave."""
    for entry in range(len(key)):
        enter_outpoint(table, key[entry], serial[entry], widened(index[entry]))
