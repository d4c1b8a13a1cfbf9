"""What one recompute found: scores, and clusters whose ids last from one recompute to the next.

An analysis never changes, so any thread may read it.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import compute

from connectors.arrays import string_column, strings, to_numpy
from streamd.compute.kernels import Array
from streamd.compute.serialization import (
    LazyStateArrays,
    Pieces,
    StateArrays,
    nest,
    pack,
    unnest,
    unpack,
)
from streamd.findings.results import Clusters, Scores
from streamd.graph.name_index import NameIndex, name_keys, rising_order, stable_order
from streamd.graph.name_text import NameList
from streamd.graph.saving import saved_names

_MOST_MERGES = 100
_MOST_PARTS = 20

_SORTED_BY_NAME = 50_000  # further down a ranking, ties stay in order of first appearance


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
        members = stable_order((ids + 1).view(np.uint64))[np.count_nonzero(ids < 0) :]
        self._members = members.astype(np.int32)
        del members
        sorted_ids, is_start = ids[self._members], np.ones(len(self._members) + 1, np.bool_)
        is_start[1:-1] = sorted_ids[1:] != sorted_ids[:-1]
        self._starts = starts = np.flatnonzero(is_start).astype(np.int32)
        self._rising_ids = sorted_ids[starts[:-1]]
        largest_first = np.argsort(-np.diff(starts), kind="stable")
        self.by_size: Array = self._rising_ids[largest_first]
        self.sizes: Array = np.diff(starts)[largest_first]

    def members(self, cluster: int) -> Array:
        """The indices of its nodes; none for an unknown id."""
        if not 0 < cluster < 2**62:
            return self._members[:0]
        start, stop = self._starts[np.searchsorted(self._rising_ids, [cluster, cluster + 1])]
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


class _Remarks(msgspec.Struct, frozen=True):
    method: str
    truncated: bool
    notes: tuple[str, ...]
    figures: dict[str, float]
    merges: tuple[Merge, ...] = ()

    @classmethod
    def on(cls, method: str, result: Scores | Partition) -> _Remarks:
        figures = {name: float(value) for name, value in result.figures.items()}
        merges = result.merges if isinstance(result, Partition) else ()
        return cls(method, bool(result.truncated), result.notes, figures, merges)


class _Header(msgspec.Struct, frozen=True):
    time: float
    scores: tuple[_Remarks, ...]
    columns: dict[str, tuple[str, ...]]
    clusters: tuple[_Remarks, ...]
    failures: dict[str, str]
    next_cluster: int
    scope: str


@dataclass(frozen=True, eq=False)
class Analysis:
    """Every array is indexed like `names`. Methods come in the order of the config."""

    time: float  # the event time of its snapshot
    name_list: NameList
    scores: Mapping[str, Scores]
    clusters: Mapping[str, Partition]
    failures: Mapping[str, str] = field(default_factory=dict)  # why a method gave nothing
    next_cluster: int = 1  # the first cluster id never used
    reusable: StateArrays = field(default_factory=dict)  # what spares the next recompute work
    known_index: NameIndex | None = None
    scope: str = ""  # a sentence, if it covers only part of the window
    index: NameIndex = field(init=False)
    _rankings: Mapping[str, Array] = field(init=False)

    def __post_init__(self) -> None:
        index = self.known_index or NameIndex.of(self.name_list.hashes())
        rankings = {name: _ranking(s.values, self.name_list) for name, s in self.scores.items()}
        object.__setattr__(self, "index", index)
        object.__setattr__(self, "_rankings", rankings)

    def __len__(self) -> int:
        return len(self.name_list)

    @property
    def names(self) -> pa.LargeStringArray:
        """A copy, made anew each time."""
        return self.name_list.column()

    def __bool__(self) -> bool:
        """The analysis of an empty window is still an analysis."""
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was estimated, left out or refused."""
        results: list[tuple[str, Scores | Partition]] = [*self.scores.items()]
        results += self.clusters.items()
        notes = [(method, note) for method, result in results for note in result.notes]
        lines = [f"{method}: {note}" for method, note in [*notes, *self.failures.items()]]
        return tuple(filter(None, [self.scope, *lines]))

    def find(self, name: str) -> int:
        """The node's index, or -1."""
        node = int(self.find_all([name.encode(errors="replace").decode()])[0])
        return node if node >= 0 and self.names_of([node]) == [name] else -1

    def find_all(self, names: Iterable[str]) -> Array:
        """Each name's index, or -1."""
        return self.index.find(name_keys(strings(names)))

    def positions_in(self, other: Analysis) -> Array:
        """Each node's index in `other`, or -1."""
        return self.index.positions_in(other.index)

    def names_of(self, nodes: Iterable[int] | Array) -> list[str]:
        return self.name_list[np.fromiter(nodes, np.int64)].column().to_pylist()

    def ranking(self, method: str) -> Array:
        """Node indices, highest score first and ties by name, without relays."""
        return self._rankings[method]

    def rank(self, method: str, node: int) -> int:
        """1 for the highest score; ties share a rank; 0 for a relay."""
        values = self.scores[method].values
        if np.isnan(values[node]):
            return 0
        return 1 + bisect_left(self._rankings[method], -values[node], key=lambda n: -values[n])

    def top(self, method: str, limit: int, offset: int = 0) -> list[tuple[str, float]]:
        """A page of the ranking, as names and scores."""
        nodes = self._rankings[method][offset : offset + limit]
        scores = self.scores[method].values[nodes].tolist()
        return list(zip(self.names_of(nodes), scores, strict=True))

    def saved(self) -> LazyStateArrays:
        header = _Header(
            self.time,
            tuple(_Remarks.on(*item) for item in self.scores.items()),
            {method: tuple(scores.columns) for method, scores in self.scores.items()},
            tuple(_Remarks.on(*item) for item in self.clusters.items()),
            dict(self.failures),
            self.next_cluster,
            self.scope,
        )
        saved: dict[str, Array | Pieces] = {"header": pack(header), **saved_names(self.name_list)}
        for method, scores in self.scores.items():
            saved[f"scores/{method}"] = scores.values
            for name in scores.columns:
                saved[f"columns/{method}/{name}"] = _when_written(scores.columns, name)
        saved |= {f"clusters/{method}": clusters.ids for method, clusters in self.clusters.items()}
        return saved | nest("reusable", self.reusable)

    @classmethod
    def restore(cls, saved: StateArrays) -> Analysis:
        header = unpack(saved["header"], _Header)
        scores = {
            r.method: Scores(
                saved[f"scores/{r.method}"],
                r.truncated,
                r.notes,
                r.figures,
                {name: saved[f"columns/{r.method}/{name}"] for name in header.columns[r.method]},
            )
            for r in header.scores
        }
        clusters = {
            r.method: Partition(
                saved[f"clusters/{r.method}"], r.merges, r.truncated, r.notes, r.figures
            )
            for r in header.clusters
        }
        names = NameList.of(string_column(saved["name_offsets"], saved["name_text"]))
        reusable = unnest("reusable", saved)
        return cls(
            header.time,
            names,
            scores,
            clusters,
            header.failures,
            header.next_cluster,
            reusable,
            scope=header.scope,
        )


def _when_written(columns: Mapping[str, Array], name: str) -> Pieces:
    """A method may make a column only when it is asked for."""
    return Pieces(lambda: iter([columns[name]]))


def _ranking(values: Array, names: NameList) -> Array:
    order = rising_order(-values)
    head = order[:_SORTED_BY_NAME]
    by_name = head[to_numpy(compute.sort_indices(names[head].column()), np.int64)]
    order[:_SORTED_BY_NAME] = by_name[np.argsort(-values[by_name], kind="stable")]
    return order.astype(np.int32)
