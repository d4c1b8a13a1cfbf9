"""An immutable graph in compressed sparse rows: what whole-graph methods read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamd.graph.name_text import NameList
from streamd.graph.view import Direction, Weighting

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Snapshot:
    """`n` nodes and `m` ordered pairs. There are no self-loops, and each row is sorted."""

    name_list: NameList  # (n,)
    indptr: NDArray[np.int64]  # (n + 1,)
    indices: NDArray[np.int32]  # (m,)
    weight: NDArray[np.float64]  # (m,) summed amounts; negative for distrust
    count: NDArray[np.int32]  # (m,) transfers behind the pair
    retained: NDArray[np.float64]  # (n,) what the node paid to itself
    relay: NDArray[np.bool_]  # (n,) passes all flow on; never ranked or listed
    service: NDArray[np.bool_]  # (n,) flows and walks end here
    node_attributes: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # NaN if unset
    edge_attributes: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # NaN if unset

    def __len__(self) -> int:
        return len(self.name_list)

    @property
    def names(self) -> pa.LargeStringArray:
        """(n,) a copy, made anew each time."""
        return self.name_list.column()

    def without_pairs(self) -> Snapshot:
        """The same nodes, with no edge and nothing retained."""
        return replace(
            self,
            indptr=np.zeros(len(self) + 1, np.int64),
            indices=np.zeros(0, np.int32),
            weight=np.zeros(0),
            count=np.zeros(0, np.int32),
            retained=np.zeros(len(self)),
            edge_attributes={},
        )

    def sources(self) -> NDArray[np.int32]:
        """The source of each pair; `indices` holds the targets."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.indptr))

    def matrix(self, direction: Direction = "directed", weighting: Weighting = "none") -> csr_array:
        """The adjacency matrix that unsigned methods read: no distrust, and no stored zeros.

        Undirected, the two directions of a pair add up, except that unweighted entries stay 1.
        """
        from scipy.sparse import csr_array

        values = self.count if weighting == "count" else self.weight
        data = np.where(self.weight >= 0, 1.0 if weighting == "none" else values, 0.0)
        indptr = self.indptr.astype(np.int32)
        matrix = csr_array((data, self.indices.copy(), indptr), shape=(len(self), len(self)))
        matrix.eliminate_zeros()
        if direction == "reversed":
            matrix = matrix.T.tocsr()
        elif direction == "undirected":
            matrix = (matrix + matrix.T).tocsr()
            if weighting == "none":
                matrix.data[:] = 1.0
        matrix.sort_indices()
        return matrix
