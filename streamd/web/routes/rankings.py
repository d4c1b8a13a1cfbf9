"""The routes that read the last recompute. None touches the live graph."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated
from weakref import WeakKeyDictionary

import msgspec
import numpy as np
import pyarrow.compute as pc
from fastapi import HTTPException, Query
from msgspec.structs import asdict

from connectors.arrays import to_numpy
from streamd.archive.coverage import Coverage
from streamd.compute.kernels import Array
from streamd.recompute.analysis import Analysis, Partition
from streamd.web.activity import largest_first
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, labeller
from streamd.web.routes.parameters import Download, Limit, Method, Offset, Page, T, csv_file

_BINS = 30
_SCATTER_POINTS = 600
_TREND_POINTS = 24
_LEADERS = 3
_ORDERS: WeakKeyDictionary[Partition, Array] = WeakKeyDictionary()


class RankedAddress(LabelledAddress, frozen=True):
    score: float
    rank: int  # ties share one
    trend: tuple[float, ...]  # its score at the latest recomputes that recorded it, oldest first


class ClusterMember(LabelledAddress, frozen=True):
    score: float | None  # by the first centrality


class Cluster(msgspec.Struct, frozen=True):
    id: int  # lasts from one recompute to the next
    number: int  # its place by size, as `streamd clusters` numbers it
    size: int
    leaders: tuple[ClusterMember, ...]  # the most central members


class ScatterPoint(msgspec.Struct, frozen=True):
    node: str
    score: float
    largest: float  # the probability of the likeliest end of its walk


class Distribution(msgspec.Struct, frozen=True):
    edges: tuple[float, ...] = ()  # of the bins, one more than `counts`
    counts: tuple[int, ...] = ()
    scatter: tuple[ScatterPoint, ...] = ()  # a sample across the ranking; Markov centrality only
    figures: Mapping[str, float] = {}


class RankingPage(Page[T], frozen=True):
    coverage: Coverage  # the window at the last recompute, never the archive


class ClusterPage(RankingPage[Cluster], frozen=True):
    addresses: int = 0  # in all clusters
    alone: int = 0  # those that are the only one in theirs


class MemberPage(RankingPage[ClusterMember], frozen=True):
    number: int  # of the cluster


class RankingRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context = context

    def centrality(
        self, method: Method = None, limit: Limit = 50, offset: Offset = 0
    ) -> RankingPage[RankedAddress]:
        """Addresses by centrality, highest first. Empty before the first recompute."""
        analysis = self._context.engine.analysis
        if analysis is None or not (method := _chosen(method, analysis.scores)):
            return self._page((), 0, offset, limit)
        ranking, label = analysis.ranking(method), labeller(self._context.engine.monitor)
        nodes, items = ranking[offset : offset + limit], []
        for node, name in zip(nodes.tolist(), analysis.names_of(nodes), strict=True):
            past = self._context.history.centrality(name, method)[-_TREND_POINTS:]
            score, rank = float(analysis.scores[method].values[node]), analysis.rank(method, node)
            trend = tuple(point.score for point in past)
            items.append(RankedAddress(**asdict(label(name)), score=score, rank=rank, trend=trend))
        return self._page(items, len(ranking), offset, limit)

    def centrality_file(self, method: Method = None) -> Download:
        """The whole ranking, as CSV."""
        analysis = self._analysis()
        if not (method := _chosen(method, analysis.scores)):
            raise HTTPException(404, "The last recompute has no centrality.")
        nodes = analysis.ranking(method)
        scores, names = analysis.scores[method].values[nodes], analysis.names_of(nodes)
        ranks = 1 + np.searchsorted(-scores, -scores)
        columns = {"rank": ranks, "node": names, "score": scores, "label": self._labels(names)}
        return csv_file(columns, f"streamd-centrality-{method}.csv")

    def clusters_file(
        self,
        method: Method = None,
        id: Annotated[int | None, Query(description="Only this cluster.")] = None,
    ) -> Download:
        """Every address with its cluster, as CSV, the largest cluster first."""
        analysis = self._analysis()
        if not (method := _chosen(method, analysis.clusters)):
            raise HTTPException(404, "The last recompute has no clustering.")
        partition = analysis.clusters[method]
        nodes = np.flatnonzero(partition.ids >= 0) if id is None else _members(partition, id)
        in_order = _in_order(analysis, partition)
        by_id = np.argsort(in_order)
        numbers = 1 + by_id[np.searchsorted(in_order, partition.ids[nodes], sorter=by_id)]
        nodes, numbers = nodes[np.argsort(numbers, kind="stable")], np.sort(numbers)
        names = analysis.names_of(nodes)
        columns = {"node": names, "cluster": numbers, "id": partition.ids[nodes]}
        return csv_file({**columns, "label": self._labels(names)}, f"streamd-clusters-{method}.csv")

    def distribution(self, method: Method = None) -> Distribution:
        """The histogram of a centrality, and the plot that says whether clustering suits."""
        analysis = self._context.engine.analysis
        if analysis is None or not (method := _chosen(method, analysis.scores)):
            return Distribution()
        scores, ranking = analysis.scores[method], analysis.ranking(method)
        edges, counts = histogram(scores.values, ranking[::-1])
        dots: Iterable[ScatterPoint] = ()
        if (largest := scores.columns.get("largest")) is not None:
            known = ranking[np.isfinite(largest)[ranking]]
            nodes = known[:: len(known) // _SCATTER_POINTS + 1]
            names, values = analysis.names_of(nodes), scores.values[nodes].tolist()
            dots = map(ScatterPoint, names, values, largest[nodes].tolist())
        figures = {key: float(value) for key, value in scores.figures.items()}
        return Distribution(edges, counts, tuple(dots), figures)

    def clusters(self, method: Method = None, limit: Limit = 50, offset: Offset = 0) -> ClusterPage:
        """Clusters, largest first. Empty before the first recompute."""
        analysis = self._context.engine.analysis
        if analysis is None or not (method := _chosen(method, analysis.clusters)):
            return ClusterPage(**asdict(self._page((), 0, offset, limit)))
        partition, items = analysis.clusters[method], []
        shown = _in_order(analysis, partition)[offset : offset + limit].tolist()
        for number, id in enumerate(shown, offset + 1):
            members = partition.members(id)
            leaders = self._best(analysis, members, _LEADERS, 0)
            items.append(Cluster(id, number, len(members), leaders))
        page, sizes = self._page(items, len(partition.sizes), offset, limit), partition.sizes
        return ClusterPage(
            **asdict(page), addresses=int(sizes.sum()), alone=int((sizes == 1).sum())
        )

    def cluster(
        self, id: int, method: Method = None, limit: Limit = 50, offset: Offset = 0
    ) -> MemberPage:
        """The members of one cluster, most central first."""
        analysis = self._context.engine.analysis
        if analysis is None or not (method := _chosen(method, analysis.clusters)):
            raise HTTPException(404, f"The last recompute has no cluster {id}.")
        members = _members(partition := analysis.clusters[method], id)
        page = self._page(self._best(analysis, members, limit, offset), len(members), offset, limit)
        number = 1 + int(np.argmax(_in_order(analysis, partition) == id))
        return MemberPage(page.items, page.total, offset, limit, page.coverage, number)

    def _analysis(self) -> Analysis:
        if (analysis := self._context.engine.analysis) is None:
            raise HTTPException(404, "The first recompute has not finished.")
        return analysis

    def _labels(self, names: Iterable[str]) -> list[str]:
        label = labeller(self._context.engine.monitor)
        return [label(name).label for name in names]

    def _page(self, items: Sequence[T], total: int, offset: int, limit: int) -> RankingPage[T]:
        analysis = self._context.engine.analysis
        coverage = self._context.past.window_coverage(None if analysis is None else analysis.time)
        return RankingPage(items, total, offset, limit, coverage)

    def _best(
        self, analysis: Analysis, members: Array, limit: int, offset: int
    ) -> tuple[ClusterMember, ...]:
        first = next(iter(analysis.scores.values()), None)
        values = np.zeros(len(members)) if first is None else np.nan_to_num(first.values[members])
        page = largest_first(values, offset + limit)[offset:]
        label, names = labeller(self._context.engine.monitor), analysis.names_of(members[page])
        return tuple(
            ClusterMember(**asdict(label(name)), score=None if first is None else score)
            for name, score in zip(names, values[page].tolist(), strict=True)
        )


def _members(partition: Partition, id: int) -> Array:
    if not len(members := partition.members(id)):
        raise HTTPException(404, f"The last recompute has no cluster {id}.")
    return members


def _in_order(analysis: Analysis, partition: Partition) -> Array:
    """The clusters' ids as `streamd clusters` orders them: by size, then by their first name."""
    if partition not in _ORDERS:
        ids = partition.ids[to_numpy(pc.sort_indices(analysis.names), np.int64)]
        ids, first, sizes = np.unique(ids[ids >= 0], return_index=True, return_counts=True)
        _ORDERS[partition] = ids[np.lexsort((first, -sizes))]
    return _ORDERS[partition]


def histogram(values: Array, ascending: Array) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """Equal bins over `values[ascending]`, by bisection: the cost does not grow with the graph."""
    if not len(ascending):
        return (), ()
    low, high = float(values[ascending[0]]), float(values[ascending[-1]])
    edges = np.linspace(low, high, _BINS + 1).tolist() if high > low else [low, low + 1]
    below = [bisect_left(ascending, edge, key=values.__getitem__) for edge in edges[:-1]]
    return tuple(edges), tuple(np.diff([*below, len(ascending)]).tolist())


def _chosen(method: str | None, computed: Mapping[str, object]) -> str | None:
    if method is not None and method not in computed:
        known = ", ".join(computed) or "none"
        raise HTTPException(404, f'The last recompute has no method "{method}"; it has {known}.')
    return method or next(iter(computed), None)
