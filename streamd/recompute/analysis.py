"""What one recompute found. It never changes, so any thread may read it."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import compute

from connectors.arrays import string_buffers, string_column, strings, to_numpy
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.findings.results import Scores
from streamd.graph.name_index import NameIndex, name_keys, rising_order
from streamd.graph.text import LENGTH_BITS, as_column, as_list
from streamd.recompute.partition import Merge, Partition

__all__ = ["Analysis", "Merge", "Partition"]

_SORTED_BY_NAME = 50_000  # further down a ranking, ties stay in order of first appearance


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
    names: pa.LargeStringArray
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
        index = self.known_index or NameIndex.of(name_keys(self.names))
        rankings = {name: _ranking(s.values, self.names) for name, s in self.scores.items()}
        object.__setattr__(self, "index", index)
        object.__setattr__(self, "_rankings", rankings)

    def __len__(self) -> int:
        return len(self.names)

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
        return as_list(*_spans(self.names, nodes))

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

    def saved(self) -> StateArrays:
        offsets, text = string_buffers(self.names)
        header = _Header(
            self.time,
            tuple(_Remarks.on(*item) for item in self.scores.items()),
            {method: tuple(scores.columns) for method, scores in self.scores.items()},
            tuple(_Remarks.on(*item) for item in self.clusters.items()),
            dict(self.failures),
            self.next_cluster,
            self.scope,
        )
        saved: dict[str, Array] = {
            "header": pack(header),
            "name_offsets": offsets,
            "name_text": text,
        }
        for method, scores in self.scores.items():
            saved |= {f"scores/{method}": scores.values} | nest(f"columns/{method}", scores.columns)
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
        names = string_column(saved["name_offsets"], saved["name_text"])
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


def _spans(names: pa.LargeStringArray, nodes: Iterable[int] | Array) -> tuple[Array, Array]:
    offsets, text = string_buffers(names)
    nodes = nodes if isinstance(nodes, np.ndarray) else np.fromiter(nodes, np.int64)
    return offsets[nodes] << LENGTH_BITS | (offsets[nodes + 1] - offsets[nodes]), text


def _ranking(values: Array, names: pa.LargeStringArray) -> Array:
    order = rising_order(-values)
    head = order[:_SORTED_BY_NAME]
    by_name = head[to_numpy(compute.sort_indices(as_column(*_spans(names, head))), np.int64)]
    order[:_SORTED_BY_NAME] = by_name[np.argsort(-values[by_name], kind="stable")]
    return order.astype(np.int32)
