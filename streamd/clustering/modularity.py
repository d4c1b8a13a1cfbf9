"""Modularity of a sampled graph, and the partitional-hierarchical search for its maximum.

A sampled graph is a matrix `p` of how often each ordered pair is drawn. Two nodes covary by
`p(u, w) - p(u, any) p(any, w)`, and modularity is the covariance inside clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.sparse import Rows

_TIE = 1e-10  # a gain below this share of a node's own links is rounding error
_MAX_PASSES = 32  # over the links of one level
_RESTART_LINKS = 2_000_000  # small graphs are searched from several orders, within this much work
_MAX_RESTARTS = 20


class _Level(NamedTuple):
    """The graph at one level of the search. Its nodes are the clusters of the level below."""

    links: Rows  # `p + p.T`
    chance: Array  # (n, 2) how often each node is drawn first, and how often second


class _Moves(NamedTuple):
    labels: Array
    totals: Array  # (n, 2) the summed `chance` of each cluster
    sizes: Array
    empty: Array  # a stack of unused labels
    queue: Array  # a ring of the nodes to look at
    queued: Array
    pull: Array  # the current node's links to each cluster


def modularity(pairs: csr_array, labels: Array) -> float:
    """Equation 12. `pairs` need not be normalised."""
    total = pairs.data.sum()
    if total == 0:
        return 0.0
    out, into = (np.bincount(labels, pairs.sum(axis=axis)) / total for axis in (1, 0))
    return float(inside(pairs, labels) / total - out @ into)


def inside(pairs: csr_array, labels: Array) -> float:
    """The sum of the entries whose two nodes share a cluster."""
    same = np.repeat(labels, np.diff(pairs.indptr)) == labels[pairs.indices]
    return float(pairs.data[same].sum())


def maximise(pairs: csr_array, seed: int, *, centred: bool = False) -> list[Array]:
    """Partitions, finest first: after the nodes have moved, and after each round of merges.

    A `centred` matrix holds covariances already. In the last partition no two clusters covary
    positively.
    """
    chance = np.zeros((pairs.shape[0], 2))
    if not centred and pairs.nnz:
        pairs = pairs / pairs.data.sum()
        chance = np.column_stack([pairs.sum(axis=1), pairs.sum(axis=0)])
    links, random = (pairs + pairs.T).tocsr(), np.random.default_rng(seed)
    restarts = min(max(_RESTART_LINKS // max(links.nnz, len(chance), 1), 1), _MAX_RESTARTS)
    quality = inside if centred else modularity
    searches = (_search(links, chance, random) for _ in range(restarts))
    return max(searches, key=lambda levels: float(f"{quality(pairs, levels[-1]):.10g}"))


def merge_clusters(
    links: csr_array, labels: Array, resolution: float, random: np.random.Generator
) -> Array:
    """(n,) labels after merges of whole clusters, with what chance expects times `resolution`.

    `links` is symmetric and sums to 1.
    """
    labels = np.unique(labels, return_inverse=True)[1]
    member = _membership(labels)
    links = member.T.tocsr() @ links @ member
    return _search(links, _even_chance(links, resolution), random)[-1][labels]


def move_nodes(links: csr_array, labels: Array) -> Array:
    """(n,) labels after each node has moved to its best cluster. `links` is as above."""
    return _moved(links, _even_chance(links, 1.0), labels, np.arange(len(labels)))


def _even_chance(links: csr_array, resolution: float) -> Array:
    return np.column_stack([links.sum(axis=1) * np.sqrt(resolution / 2)] * 2)


def _membership(labels: Array) -> csr_array:
    starts = np.arange(len(labels) + 1, dtype=np.int32)
    return csr_array((np.ones(len(labels)), labels.astype(np.int32), starts))


def _moved(links: csr_array, chance: Array, labels: Array, order: Array) -> Array:
    n = len(labels)
    level = _Level(Rows.of(links), chance)
    sizes = np.bincount(labels, minlength=n)
    moves = _Moves(
        labels=labels.copy(),
        totals=np.column_stack([np.bincount(labels, end, n) for end in chance.T]),
        sizes=sizes,
        empty=np.argsort(sizes > 0, kind="stable"),
        queue=order,
        queued=np.ones(n, np.bool_),
        pull=np.zeros(n),
    )
    _move_nodes(level, moves, int(np.count_nonzero(sizes == 0)))
    return moves.labels


def _search(links: csr_array, chance: Array, random: np.random.Generator) -> list[Array]:
    levels: list[Array] = []
    while True:
        n = len(chance)
        moved = _moved(links, chance, np.arange(n), random.permutation(n))
        used, labels = np.unique(moved, return_inverse=True)
        if len(used) == n:
            return levels or [labels]
        levels.append(labels[levels[-1]] if levels else labels)
        member = _membership(labels)
        members = member.T.tocsr()
        links, chance = members @ links @ member, members @ chance


@step
def _gain(level: _Level, moves: _Moves, node: int, cluster: int) -> float:
    chance, totals = level.chance, moves.totals
    expected = chance[node, 0] * totals[cluster, 1] + chance[node, 1] * totals[cluster, 0]
    return moves.pull[cluster] - expected


@step
def _join(level: _Level, moves: _Moves, node: int, cluster: int, sign: int) -> None:
    moves.sizes[cluster] += sign
    for end in range(2):
        total = moves.totals[cluster, end] + sign * level.chance[node, end]
        moves.totals[cluster, end] = total if moves.sizes[cluster] else 0.0


@step
def _best_cluster(level: _Level, moves: _Moves, node: int) -> int:
    """Where a node that has been taken out of its cluster does best; -1 for alone."""
    links = level.links
    first, last, scale = links.indptr[node], links.indptr[node + 1], 0.0
    for edge in range(first, last):
        if links.indices[edge] != node:
            moves.pull[moves.labels[links.indices[edge]]] += links.data[edge]
            scale += abs(links.data[edge])
    best = moves.labels[node]
    most = _gain(level, moves, node, best)
    if most < -_TIE * scale:
        best, most = -1, 0.0
    for edge in range(first, last):
        cluster = moves.labels[links.indices[edge]]
        if moves.pull[cluster] != 0:
            gain = _gain(level, moves, node, cluster)
            if gain > most + _TIE * scale:
                best, most = cluster, gain
            moves.pull[cluster] = 0.0
    return best


@lean_kernel
def _move_nodes(level: _Level, moves: _Moves, empty: int) -> None:
    """Move each node to its best cluster, and look again at the neighbours of those that moved."""
    n, links = len(moves.labels), level.links
    head, waiting = 0, n
    work = _MAX_PASSES * (len(links.data) + n)
    while waiting and work > 0:
        node = moves.queue[head]
        head, waiting, moves.queued[node] = (head + 1) % n, waiting - 1, False
        work -= links.indptr[node + 1] - links.indptr[node] + 1
        old = moves.labels[node]
        _join(level, moves, node, old, -1)
        new = _best_cluster(level, moves, node)
        if new < 0:
            empty -= 1
            new = moves.empty[empty]
        _join(level, moves, node, new, 1)
        if new == old:
            continue
        moves.labels[node] = new
        if moves.sizes[old] == 0:
            moves.empty[empty] = old
            empty += 1
        for edge in range(links.indptr[node], links.indptr[node + 1]):
            other = links.indices[edge]
            if not moves.queued[other] and moves.labels[other] != new:
                moves.queue[(head + waiting) % n], moves.queued[other] = other, True
                waiting += 1
