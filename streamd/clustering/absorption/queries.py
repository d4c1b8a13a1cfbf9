"""The paper's Algorithms 1 and 2: raw clusters are pruned and joined, one query at a time.

A query is a node together with its raw cluster, and queries are taken in order of rising entropy.
A round of agglomeration is the same algorithm again, with clusters in the place of nodes.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from streamd.centrality.markov.chain import Chain
from streamd.centrality.settings import AbsorptionSettings, Linkage
from streamd.clustering.absorption.raw_clusters import TIE, raw_clusters
from streamd.compute.kernels import Array, lean_kernel, prefetch, root_of, step
from streamd.compute.sparse import Rows
from streamd.graph.memory import new_rows

_PAIRS_AT_ONCE = 16_384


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
    number = new_rows(parent == np.arange(size, dtype=np.int32))
    parent[:] = number[parent]
    return parent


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
            elif not wary or root_of(parent, node) == chosen:
                parent[root_of(parent, node)] = query
    for node in range(len(parent)):
        if parent[node] >= 0:
            parent[node] = root_of(parent, node)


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
            overlap[root_of(parent, node)] += 1
    chosen, most = -1, 0
    for node in nodes:
        if parent[node] >= 0:
            cluster = root_of(parent, node)
            if overlap[cluster] > most:
                chosen, most = cluster, overlap[cluster]
            overlap[cluster] = 0
    return chosen


def agglomerate(
    chain: Chain, rows: Rows, scores: Array, labels: Array, settings: AbsorptionSettings
) -> Array:
    """(n,) the labels after one round. All arrays are numbered like the chain."""
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(labels[members], kind="stable")]
    sizes = np.bincount(labels[members])
    raw = raw_clusters(_link(rows, labels, members, sizes, settings.linkage), len(sizes))
    raw = raw.where(_adjacent(chain, labels, raw.spread(np.arange(len(sizes))), raw.indices))
    entropy = np.bincount(labels[members], scores[members]) / sizes
    rising = np.argsort(entropy, kind="stable")
    joined = join_raw_clusters(raw, rising, highest(rising, settings.high_share))
    return np.where(labels >= 0, joined[labels], -1)


def _link(rows: Rows, labels: Array, members: Array, sizes: Array, linkage: Linkage) -> Rows:
    """The probability from each cluster to each other, over their pairs of nodes."""
    rows = rows.take(members)
    own, other = rows.spread(labels[members]), labels[rows.indices]
    own, other, share = (column[own != other] for column in (own, other, rows.data))
    _, first, pair = np.unique(own * len(sizes) + other, return_index=True, return_inverse=True)
    if linkage == "mean":
        linked = np.bincount(pair, share / (sizes[own] * sizes[other])).astype(np.float64)
    else:
        linked = share[first]
        (np.minimum if linkage == "least" else np.maximum).at(linked, pair, share)
    met = np.argsort(first)  # the order in which pairs were met decides ties later
    indptr = np.searchsorted(own[first], np.arange(len(sizes) + 1))
    return Rows(indptr, other[first[met]].astype(np.int32), linked[met])


def _adjacent(chain: Chain, labels: Array, left: Array, right: Array) -> Array:
    """Whether each pair of clusters shares an edge or a relay."""
    if len(left) == 0:
        return np.zeros(0, np.bool_)
    clusters, relays = int(labels.max()) + 1, np.flatnonzero(labels < 0)
    groups = labels.copy()
    groups[relays] = clusters + np.arange(len(relays))
    ends = chain.move.spread(groups), groups[chain.move.indices]
    size = clusters + len(relays)
    links = csr_array((np.ones(len(ends[0]), np.bool_), ends), shape=(size, size))
    links = links + links.T
    adjacent = np.asarray(links[left, right]).ravel()
    to_relays = links[:clusters, clusters:]
    has_relay = np.diff(to_relays.indptr) > 0
    doubtful = np.flatnonzero(~adjacent & has_relay[left] & has_relay[right])
    for start in range(0, len(doubtful), _PAIRS_AT_ONCE):
        pairs = doubtful[start : start + _PAIRS_AT_ONCE]
        shared = to_relays[left[pairs]].multiply(to_relays[right[pairs]])
        adjacent[pairs] = np.diff(shared.indptr) > 0
    return adjacent
