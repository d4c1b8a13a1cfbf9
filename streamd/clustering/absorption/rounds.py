"""A round of agglomeration: the same algorithm again, with clusters in the place of nodes."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from streamd.centrality.markov.chain import Chain, Rows
from streamd.centrality.markov.settings import AbsorptionSettings
from streamd.clustering.absorption.queries import highest, join_raw_clusters
from streamd.clustering.absorption.ward import raw_clusters
from streamd.compute.kernels import Array, lean_kernel

_LEAST, _MEAN, _GREATEST = range(3)
_LINKAGES = {"least": _LEAST, "mean": _MEAN, "greatest": _GREATEST}
_PAIRS_AT_ONCE = 16_384


def agglomerate(
    chain: Chain, rows: Rows, scores: Array, labels: Array, settings: AbsorptionSettings
) -> Array:
    """(n,) the labels after one round. All arrays are numbered like the chain."""
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(labels[members], kind="stable")]
    sizes = np.bincount(labels[members])
    linked = Rows(np.zeros(len(sizes) + 1, np.int64), *(np.empty_like(part) for part in rows[1:]))
    place = np.full(len(sizes), -1, np.int64)
    _link(rows, labels, members, sizes, _LINKAGES[settings.linkage], place, linked)
    raw = raw_clusters(linked, len(sizes))
    queries = np.repeat(np.arange(len(sizes)), np.diff(raw.indptr))
    near = _adjacent(chain, labels, queries, raw.indices)
    raw = Rows(np.append(0, np.cumsum(near))[raw.indptr], raw.indices[near], raw.data[near])
    entropy = np.bincount(labels[members], scores[members]) / sizes
    rising = np.argsort(entropy, kind="stable")
    joined = join_raw_clusters(raw, rising, highest(rising, settings.high_share))
    return np.where(labels >= 0, joined[labels], -1)


@lean_kernel
def _link(
    rows: Rows,
    labels: Array,
    members: Array,
    sizes: Array,
    linkage: int,
    place: Array,
    linked: Rows,
) -> None:
    """The probability from each cluster to each other, over their pairs of nodes."""
    size = done = 0
    for cluster in range(len(sizes)):
        for node in members[done : done + sizes[cluster]]:
            for at in range(rows.indptr[node], rows.indptr[node + 1]):
                other, share = labels[rows.indices[at]], rows.data[at]
                if other == cluster:
                    continue
                if linkage == _MEAN:
                    share /= sizes[cluster] * sizes[other]
                if place[other] < linked.indptr[cluster]:
                    place[other], linked.indices[size], linked.data[size] = size, other, share
                    size += 1
                elif linkage == _MEAN:
                    linked.data[place[other]] += share
                elif (share < linked.data[place[other]]) == (linkage == _LEAST):
                    linked.data[place[other]] = share
        done += sizes[cluster]
        linked.indptr[cluster + 1] = size


def _adjacent(chain: Chain, labels: Array, left: Array, right: Array) -> Array:
    """Whether each pair of clusters shares an edge or a relay."""
    if len(left) == 0:
        return np.zeros(0, np.bool_)
    clusters, relays = int(labels.max()) + 1, np.flatnonzero(labels < 0)
    groups = labels.copy()
    groups[relays] = clusters + np.arange(len(relays))
    ends = np.repeat(groups, np.diff(chain.move.indptr)), groups[chain.move.indices]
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
