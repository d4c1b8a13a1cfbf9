"""Finding the rows of a few transactions without reading the whole log.

Each full stretch of the log has a Bloom filter of its transactions, made when someone first asks.
So it costs nothing where nobody does, and otherwise two bytes for each row.
"""

from __future__ import annotations

import weakref

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step

_STRETCH = 1 << 14  # rows
_WORDS = _STRETCH // 4  # of 64 bits, in a stretch's filter
_FEW = 16  # transactions; for more, one pass over the log is quicker


class TransactionFilter:
    """Use it under the graph's lock. A compaction makes a new log, and it then starts again."""

    def __init__(self) -> None:
        self._column: weakref.ref[Array] | None = None
        self._filters, self._made = np.zeros((0, _WORDS), np.uint64), 0

    def rows_of(self, column: Array, wanted: Array, start: int, stop: int) -> Array:
        """The places in `start:stop` where the log's `column` has one of the `wanted` numbers."""
        full = stop // _STRETCH
        if len(wanted) > _FEW or stop - start < 2 * _STRETCH:
            return start + np.flatnonzero(np.isin(column[start:stop], wanted))
        if self._column is None or self._column() is not column:
            self._column, self._made = weakref.ref(column), 0
            self._filters = np.zeros((len(column) // _STRETCH, _WORDS), np.uint64)
        _fill(column, self._filters, self._made, full)
        self._made, may_hold = full, np.ones(full + 1, np.bool_)
        _sift(self._filters, wanted, may_hold)
        found = [np.zeros(0, np.int64)]
        for first in (_STRETCH * np.flatnonzero(may_hold)).tolist():
            part = column[first : min(first + _STRETCH, stop)]
            found += [first + np.flatnonzero(part == number) for number in wanted.tolist()]
        rows = np.unique(np.concatenate(found))
        return rows[rows >= start]


@step
def _place(number: int) -> tuple[int, np.uint64]:
    """A transaction's word of a filter, and its four bits in that. Its number is a hash already."""
    bits = np.uint64(0)
    for shift in range(20, 44, 6):
        bits |= np.uint64(1) << np.uint64((number >> shift) & 63)
    return (number >> 1) % _WORDS, bits


@lean_kernel
def _fill(column: Array, filters: Array, first: int, stop: int) -> None:
    for row in range(first * _STRETCH, stop * _STRETCH):
        word, bits = _place(column[row])
        filters[row // _STRETCH, word] |= bits


@lean_kernel
def _sift(filters: Array, wanted: Array, may_hold: Array) -> None:
    """The last stretch is not full and has no filter, so it stays as it is."""
    for stretch in range(len(may_hold) - 1):
        may_hold[stretch] = False
        for number in wanted:
            word, bits = _place(number)
            may_hold[stretch] |= filters[stretch, word] & bits == bits
