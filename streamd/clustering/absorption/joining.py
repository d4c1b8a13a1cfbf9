"""The default in place of the paper's rounds: join pieces for as long as that explains the links.

A walk stops after about as many steps as a node has edges, so it sees only part of a large group in
which it could go round, and the first pass cuts such a group into pieces. Rounds of merges by
modularity, each at half the resolution of the last, give ever coarser partitions. The one kept is
that which describes the links most briefly under a planted-partition model.

That is a model of mutual links. On directed payments its choice flips between recomputes, which
would read as clusters merging, so it is not used there.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr, rel_entr

from streamd.centrality.markov.chain import Chain
from streamd.clustering.modularity import inside, merge_clusters, move_nodes
from streamd.compute.kernels import Array
from streamd.graph.snapshot import Snapshot

MOST_EDGES = 250_000  # in all; about a second's work
_LEAST_NODES = 16  # a walk crosses a smaller component
_LEAST_RESOLUTION = 0.5


def is_mutual(snapshot: Snapshot) -> bool:
    """Whether every edge has its reverse."""
    in_degree = np.bincount(snapshot.indices, minlength=len(snapshot))
    if not np.array_equal(np.diff(snapshot.indptr), in_degree):
        return False
    edges = snapshot.matrix()
    return not (edges != edges.T).nnz


def circulating_nodes(chain: Chain) -> tuple[Array, int]:
    """The nodes of the strong components to work on, ascending, and how many were too many.

    Components are taken smallest first, within `MOST_EDGES`.
    """
    sizes = np.bincount(chain.component)
    large = np.flatnonzero(sizes >= _LEAST_NODES)
    edges = np.bincount(chain.component, np.diff(chain.move.indptr))[large]
    order = np.argsort(edges, kind="stable")
    taken = np.zeros(len(sizes), np.bool_)
    taken[large[order[np.cumsum(edges[order]) <= MOST_EDGES]]] = True
    nodes = np.flatnonzero(taken[chain.component])
    return nodes, int(sizes[large].sum()) - len(nodes)


def join_pieces(chain: Chain, nodes: Array, labels: Array, seed: int) -> Array:
    """(n,) new labels, numbered like the chain; -1 stays -1.

    Only `nodes` are regrouped. Any other node goes with the first of them in its old cluster.
    """
    links, old = _links(chain, nodes), labels[nodes]
    # A relay is in no cluster, but joins its payers and payees: here it starts as one of its own.
    pieces = np.unique(np.where(old < 0, -1 - nodes, old), return_inverse=True)[1]
    count = int(labels.max()) + 1
    joined = count + _briefest(links, pieces, seed)
    heir = np.append(np.arange(count), -1)
    clusters, first = np.unique(old, return_index=True)
    heir[clusters[clusters >= 0]] = joined[first[clusters >= 0]]
    result = heir[labels]
    result[nodes[old >= 0]] = joined[old >= 0]
    return result


def _links(chain: Chain, nodes: Array) -> csr_array:
    """(k, k) symmetric, summing to 1. A node's edges weigh 1 on average, shared as its walk is."""
    move = chain.move.matrix(len(chain))[nodes]
    scale = np.diff(move.indptr) / move.sum(axis=1)
    pairs = move[:, nodes].tocoo()
    kept = chain.component[nodes[pairs.row]] == chain.component[nodes[pairs.col]]
    # Rounded, so that edges of equal weight tie exactly.
    weight = (pairs.data * scale[pairs.row]).astype(np.float32).astype(np.float64)
    links = csr_array((weight[kept], (pairs.row[kept], pairs.col[kept])), shape=pairs.shape)
    return (links + links.T).tocsr() / (2 * links.sum())


def _briefest(links: csr_array, labels: Array, seed: int) -> Array:
    degree, random = links.sum(axis=1), np.random.default_rng(seed)

    def shares(labels: Array) -> tuple[float, float]:
        """Of the links that lie inside clusters: as found, and by chance."""
        volume = np.bincount(labels, degree)
        return min(inside(links, labels), 1.0), min(float(volume @ volume), 1.0)

    def saving(labels: Array) -> float:
        """In nats: what the clusters save in describing the links, less the cost of naming them."""
        found, chance = shares(labels)
        fit = rel_entr(found, chance) + rel_entr(1 - found, 1 - chance) if found > chance else 0
        naming = entr(np.bincount(labels) / len(labels)).sum()
        return float(links.nnz / 2 * fit - len(labels) * naming) if chance < 1 - 1e-9 else 0.0

    partitions, resolution = [labels], _first_resolution(*shares(labels))
    while resolution >= _LEAST_RESOLUTION:
        labels = move_nodes(links, merge_clusters(links, labels, resolution, random))
        partitions.append(labels)
        resolution /= 2
    savings = [max(float(f"{saving(each):.10g}"), 0) for each in partitions]
    return partitions[savings.index(max(savings))]  # the pieces, if nothing explains the links


def _first_resolution(found: float, chance: float) -> float:
    """The power of two at or above the resolution that fits clusters with these shares inside.

    That is the logarithmic mean of how much denser than chance links are inside and outside.
    """
    if not chance < found < 1:
        return 1.0
    dense, sparse = found / chance, (1 - found) / (1 - chance)
    return 2.0 ** max(math.ceil(math.log2((dense - sparse) / math.log(dense / sparse))), 0)
