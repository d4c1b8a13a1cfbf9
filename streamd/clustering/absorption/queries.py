"""The paper's Algorithms 1 and 2: raw clusters, pruned and joined in order of rising entropy."""

from __future__ import annotations

import numpy as np

from streamd.centrality.markov.chain import Rows
from streamd.clustering.absorption.ward import TIE
from streamd.compute.kernels import Array, lean_kernel, prefetch, step


def highest(queries: Array, share: float) -> Array:
    """This share of `queries`, which rise in entropy, from their end."""
    return queries[len(queries) - int(share * len(queries) + 1e-9) :]


def join_raw_clusters(raw: Rows, queries: Array, high_nodes: Array) -> Array:
    """A label from 0 for each of `queries`, which rise in entropy; -1 for any other node."""
    size = len(raw.indptr) - 1
    high = np.zeros(size, np.bool_)
    high[high_nodes] = True
    parent = np.full(size, -1, np.int64)
    _join(raw, queries.astype(np.int64), high, parent, np.zeros(size, np.int64))
    number = np.cumsum(parent == np.arange(size)) - 1
    return np.where(parent >= 0, number[parent], -1)


@lean_kernel
def _join(raw: Rows, queries: Array, high: Array, parent: Array, overlap: Array) -> None:
    """`parent` is a union-find forest, in which -1 means in no cluster yet."""
    for turn, query in enumerate(queries):
        _prefetch_queries(raw, queries, turn, high, parent)
        if parent[query] >= 0:
            continue
        start, stop = raw.indptr[query], raw.indptr[query + 1]
        likeliest_high, all_high = 0.0, True
        for at in range(start, stop):
            if high[raw.indices[at]]:
                likeliest_high = max(likeliest_high, raw.data[at])
            else:
                all_high = False
        # Near high entropy a query is probably on a border, and so joins one cluster at most.
        wary = high[query] or all_high
        chosen = _most_shared(raw.indices[start:stop], parent, overlap) if wary else -1
        parent[query] = query
        for at in range(start, stop):
            node = raw.indices[at]
            if high[node] and not all_high and raw.data[at] < likeliest_high * (1 - TIE):
                continue
            if parent[node] < 0:
                parent[node] = query
            elif not wary or _root(parent, node) == chosen:
                parent[_root(parent, node)] = query
    for node in range(len(parent)):
        if parent[node] >= 0:
            parent[node] = _root(parent, node)


@step
def _prefetch_queries(raw: Rows, queries: Array, turn: int, high: Array, parent: Array) -> None:
    """Ask for where a far query's row is, for a nearer one's row, and for the nearest's nodes."""
    last = len(queries) - 1
    far, near = queries[min(turn + 24, last)], raw.indptr[queries[min(turn + 16, last)]]
    prefetch(raw.indptr, far)
    prefetch(parent, far)
    prefetch(high, far)
    prefetch(raw.indices, near)
    prefetch(raw.data, near)
    nearest = queries[min(turn + 8, last)]
    for at in range(raw.indptr[nearest], min(raw.indptr[nearest + 1], raw.indptr[nearest] + 4)):
        prefetch(parent, raw.indices[at])
        prefetch(high, raw.indices[at])


@step
def _most_shared(nodes: Array, parent: Array, overlap: Array) -> int:
    """The cluster that holds most of `nodes`. The paper draws lots; here the likelier node wins."""
    for node in nodes:
        if parent[node] >= 0:
            overlap[_root(parent, node)] += 1
    chosen, most = -1, 0
    for node in nodes:
        if parent[node] >= 0:
            cluster = _root(parent, node)
            if overlap[cluster] > most:
                chosen, most = cluster, overlap[cluster]
            overlap[cluster] = 0
    return chosen


@step
def _root(parent: Array, start: int) -> int:
    node = int(start)
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
