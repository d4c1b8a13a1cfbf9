"""A sparse matrix in the one form that kernels take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from connectors.arrays import offsets_of
from streamd.compute.kernels import Array, lean_kernel, prefetch


class Rows(NamedTuple):
    """Row `i` has the values `data[indptr[i]:indptr[i + 1]]`, in the columns that `indices` names.

    SciPy picks its index types by the size of the matrix. These are fixed, so that each kernel is
    compiled once.
    """

    indptr: Array  # (rows + 1,) int64
    indices: Array  # (entries,) int32
    data: Array  # (entries,) float64

    @classmethod
    def of(cls, matrix: csr_array) -> Rows:
        """The same matrix. Its values are shared, not copied."""
        return cls(
            matrix.indptr.astype(np.int64, copy=False),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data.astype(np.float64, copy=False),
        )

    @classmethod
    def empty(cls, rows: int, room: int) -> Rows:
        """Rows for a kernel to fill, with room for this many entries in all."""
        return cls(np.zeros(rows + 1, np.int64), np.empty(room, np.int32), np.empty(room))

    @classmethod
    def stacked(cls, parts: Sequence[Rows]) -> Rows:
        """The rows of all the parts, in order."""
        return cls(
            offsets_of(np.concatenate([np.diff(part.indptr) for part in parts])),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.data for part in parts]),
        )

    def matrix(self, columns: int) -> csr_array:
        """The (rows, columns) matrix for SciPy."""
        narrow = self.indptr.astype(np.int32) if len(self.data) < 2**31 else self.indptr
        return csr_array((self.data, self.indices, narrow), shape=(len(narrow) - 1, columns))

    def spread(self, values: Array) -> Array:
        """(entries,) for each entry, the one of the (rows,) `values` that belongs to its row."""
        return np.repeat(values, np.diff(self.indptr))

    def trimmed(self) -> Rows:
        """A copy without the room that a kernel left unused."""
        used = self.indptr[-1]
        return Rows(self.indptr, self.indices[:used].copy(), self.data[:used].copy())

    def where(self, keep: Array) -> Rows:
        """A copy with only the entries that the (entries,) mask marks."""
        return Rows(offsets_of(keep)[self.indptr], self.indices[keep], self.data[keep])

    def take(self, rows: Array) -> Rows:
        """A copy of the given rows, in that order. Each keeps the order of its entries."""
        indptr = offsets_of(np.diff(self.indptr)[rows])
        taken = Rows(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1]))
        _copy_rows(self, self.indptr[rows], taken)
        return taken


@lean_kernel
def _copy_rows(rows: Rows, starts: Array, into: Rows) -> None:
    for row in range(len(starts)):
        ahead = starts[min(row + 16, len(starts) - 1)]
        prefetch(rows.indices, ahead)
        prefetch(rows.data, ahead)
        shift = starts[row] - into.indptr[row]
        for at in range(into.indptr[row], into.indptr[row + 1]):
            into.indices[at], into.data[at] = rows.indices[at + shift], rows.data[at + shift]
