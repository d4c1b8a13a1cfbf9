"""Clusters whose ids last from one recompute to the next."""

from __future__ import annotations

from collections.abc import Mapping

import msgspec
import numpy as np

from streamd.compute.kernels import Array
from streamd.findings.results import Clusters
from streamd.graph.name_index import stable_order

_MOST_MERGES = 100
_MOST_PARTS = 20


class Merge(msgspec.Struct, frozen=True):
    """A cluster that took in most of what was left of two or more earlier ones."""

    cluster: int
    size: int
    parts: tuple[int, ...]  # their ids, largest first; at most 20
    part_sizes: tuple[int, ...]  # the members that each brought


class Partition:
    """`ids` holds each node's cluster, from 1, and -1 for a relay. An id is never used twice."""

    def __init__(
        self,
        ids: Array,
        merges: tuple[Merge, ...] = (),
        truncated: bool = False,
        notes: tuple[str, ...] = (),
        figures: Mapping[str, float] | None = None,
    ) -> None:
        self.ids, self.merges = ids, merges
        self.truncated, self.notes, self.figures = truncated, notes, figures or {}
        self._members = stable_order((ids + 1).view(np.uint64))[np.count_nonzero(ids < 0) :]
        self._sorted_ids = ids[self._members]
        starts = np.flatnonzero(np.diff(self._sorted_ids, prepend=-1, append=-2))
        largest_first = np.argsort(-np.diff(starts), kind="stable")
        self.by_size: Array = self._sorted_ids[starts[:-1]][largest_first]
        self.sizes: Array = np.diff(starts)[largest_first]

    def members(self, cluster: int) -> Array:
        """The indices of its nodes; none for an unknown id."""
        if not 0 < cluster < 2**62:
            return self._members[:0]
        start, stop = np.searchsorted(self._sorted_ids, [cluster, cluster + 1])
        return self._members[start:stop]

    def size(self, cluster: int) -> int:
        return len(self.members(cluster))


def identify(clusters: Clusters, earlier_ids: Array, next_id: int) -> tuple[Partition, int]:
    """Name new clusters after old ones. `earlier_ids` holds each node's last cluster, or -1.

    An old cluster leaves its id to the new one that got most of its members, and a new cluster
    that is left several takes that of the largest. Also returns the first id still unused.
    """
    labels = clusters.labels
    sizes = np.bincount(labels[labels >= 0])
    both = (labels >= 0) & (earlier_ids >= 0)
    pairs, shared = np.unique(earlier_ids[both] * len(sizes) + labels[both], return_counts=True)
    old, new = np.divmod(pairs, max(len(sizes), 1))
    survivors = np.add.reduceat(shared, _starts(old)) if len(old) else shared
    heirs = np.lexsort((-shared, old))[_starts(old)]
    order = np.lexsort((-shared[heirs], new[heirs]))
    heirs, survivors = heirs[order], survivors[order]
    old, new, shared = old[heirs], new[heirs], shared[heirs]
    ids = np.full(len(sizes) + 1, -1, np.int64)
    ids[new[_starts(new)]] = old[_starts(new)]
    fresh = np.flatnonzero((ids[:-1] < 0) & (sizes > 0))
    ids[fresh] = next_id + np.arange(len(fresh))
    mostly = 2 * shared > survivors
    merges = _merges(old[mostly], new[mostly], shared[mostly], ids, sizes)
    partition = Partition(ids[labels], merges, clusters.truncated, clusters.notes, clusters.figures)
    return partition, next_id + len(fresh)


def _starts(ascending: Array) -> Array:
    return np.flatnonzero(np.diff(ascending, prepend=-1))


def _merges(old: Array, new: Array, shared: Array, ids: Array, sizes: Array) -> tuple[Merge, ...]:
    """A merge is as large as its second largest part."""
    starts = _starts(new)
    parts = np.diff(starts, append=len(new))
    starts, parts = starts[parts > 1], np.minimum(parts[parts > 1], _MOST_PARTS)
    largest = np.argsort(-shared[starts + 1], kind="stable")[:_MOST_MERGES]
    return tuple(
        Merge(
            cluster=int(ids[new[start]]),
            size=int(sizes[new[start]]),
            parts=tuple(old[start : start + count].tolist()),
            part_sizes=tuple(shared[start : start + count].tolist()),
        )
        for start, count in zip(starts[largest], parts[largest], strict=True)
    )
