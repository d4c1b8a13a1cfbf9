"""CDCE: seeds at the peaks of a centrality, a core around each, then label propagation.

Algorithms 1 and 2 of Zalik and Zalik, "Density-Based Entropy Centrality for Community Detection
in Complex Networks". docs/methods/density.md says how their ambiguities are read.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from streamd.centrality.density import link_strengths, strength_entropy
from streamd.centrality.options import Options
from streamd.centrality.settings import DensitySettings
from streamd.clustering.modularity import modularity
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.sparse import Rows
from streamd.findings.results import Clusters
from streamd.graph.snapshot import Snapshot

_CORE_SHARE = 0.9  # a link stronger than this share of a seed's strongest joins its core
_MAX_SWEEPS = 100  # relative votes are not symmetric, so labels could go round for ever


def cdce_clusters(snapshot: Snapshot, settings: DensitySettings, options: Options) -> Clusters:
    """(n,) labels from 0, grown from the peaks of a centrality; -1 for a relay."""
    strength, notes = link_strengths(snapshot, settings)
    n = len(snapshot)
    links = Rows.of(strength)
    source = links.spread(np.arange(n))
    strongest = np.zeros(n)
    np.maximum.at(strongest, source, links.data)

    importance = _importance(strength, settings)
    order = np.argsort(-importance, kind="stable")
    # A seed is a node that none of its strongest links ties to a more important one.
    upward = importance[links.indices] > importance[source]
    outranked = np.bincount(source[upward & (links.data == strongest[source])], minlength=n)
    seeds = order[outranked[order] == 0]
    start = np.full(n, -1, np.int64)
    if settings.cores:
        _grow_cores(links, strongest, seeds, start)
    else:
        start[seeds] = seeds

    votes = {"strength": links.data, "relative": links.data / strongest[links.indices]}
    plain = csr_array((np.ones(strength.nnz), strength.indices, strength.indptr), shape=(n, n))
    found = []
    for name in votes if settings.votes == "best" else [settings.votes]:
        labels = start.copy()
        _propagate(
            links._replace(data=votes[name]), order, labels, np.ones(n, np.bool_), np.zeros(n)
        )
        found.append((modularity(plain, labels), labels))
    quality, labels = max(found, key=lambda pair: pair[0])
    figures = {"modularity": quality, "seeds": float(len(seeds))}
    return Clusters(np.where(snapshot.relay, -1, labels), bool(notes), notes, figures)


def _importance(strength: csr_array, settings: DensitySettings) -> Array:
    if settings.seeds == "density":
        return strength_entropy(strength)
    return strength.sum(axis=1) if settings.seeds == "clique" else np.diff(strength.indptr)


@lean_kernel
def _grow_cores(links: Rows, strongest: Array, seeds: Array, labels: Array) -> None:
    """A seed whose closest neighbour is in a core joins it. Its strong links follow it."""
    for seed in seeds:
        label = seed
        for edge in range(links.indptr[seed], links.indptr[seed + 1]):
            if links.data[edge] == strongest[seed]:
                if labels[links.indices[edge]] >= 0:
                    label = labels[links.indices[edge]]
                break
        labels[seed] = label
        for edge in range(links.indptr[seed], links.indptr[seed + 1]):
            if links.data[edge] > _CORE_SHARE * strongest[seed]:
                labels[links.indices[edge]] = label


@lean_kernel
def _propagate(links: Rows, order: Array, labels: Array, stale: Array, votes_for: Array) -> None:
    """Each node in turn takes its neighbours' heaviest label, until none changes.

    A node that is no seed has a neighbour earlier in `order`, so one sweep labels them all.
    """
    for _ in range(_MAX_SWEEPS):
        changed = False
        for node in order:
            if not stale[node]:
                continue
            stale[node] = False
            first, last = links.indptr[node], links.indptr[node + 1]
            for edge in range(first, last):
                if labels[links.indices[edge]] >= 0:
                    votes_for[labels[links.indices[edge]]] += links.data[edge]
            best = labels[node]
            most = votes_for[best] if best >= 0 else 0.0
            for edge in range(first, last):
                label = labels[links.indices[edge]]
                if label >= 0:
                    if votes_for[label] > most:
                        best, most = label, votes_for[label]
                    votes_for[label] = 0.0
            if best != labels[node]:
                labels[node], changed = best, True
                for edge in range(first, last):
                    stale[links.indices[edge]] = True
        if not changed:
            return
