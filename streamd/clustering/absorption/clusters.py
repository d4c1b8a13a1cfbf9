"""Absorption clustering: a node belongs with the nodes where its walks most often end.

Oggier, Phetsouvanh and Datta, "A Modular Framework for Centrality and Clustering in Complex
Networks", section 4.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace
from scipy.sparse import csr_array

from connectors.errors import InputError
from connectors.wording import percent
from streamd.centrality.markov.centrality import PEAKED_PROBABILITY, markov_centrality
from streamd.centrality.markov.chain import Chain, build_chain
from streamd.centrality.options import Options
from streamd.centrality.settings import AbsorptionSettings, MarkovSettings
from streamd.clustering.absorption.joining import (
    MOST_EDGES,
    circulating_nodes,
    is_mutual,
    join_pieces,
)
from streamd.clustering.absorption.queries import agglomerate, highest, join_raw_clusters
from streamd.clustering.absorption.raw_clusters import push_budget, rows_and_raw_clusters
from streamd.compute.kernels import Array, beside
from streamd.compute.pool import LocalPool
from streamd.compute.sparse import Rows
from streamd.findings.results import Clusters, Scores
from streamd.graph.name_index import rising_order
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

WHOLE_ROWS, MOST_WHOLE_ROWS = 2048, 12_000  # nodes: by default, and on request
# Pieces can be joined later and never parted, so where they will be, the first pass is wary.
_CIRCULATING_TOP = 0.8
_LEAST_CLUSTERABILITY = 0.05


def absorption_clusters(
    snapshot: Snapshot,
    settings: AbsorptionSettings,
    markov: MarkovSettings,
    options: Options,
    *,
    scores: Scores | None = None,
    chain: Chain | None = None,
    pushed: Callable[[], tuple[Rows, Rows]] | None = None,
    joins: bool | None = None,
) -> Clusters:
    """Labels count from 0, largest cluster first.

    Pass `scores`, `chain` and the answer of `joins_pieces` if they are at hand, and `pushed` if
    `begin_pushing` was called. Given those three, it reads the snapshot's pairs only for
    `split_largest` and for a limit of steps.
    """
    direction, exact = options.direction, options.exact
    if snapshot.relay.all():
        return Clusters(np.full(len(snapshot), -1, np.int64))
    if exact and len(snapshot) > MOST_WHOLE_ROWS:
        raise InputError(
            f"exact absorption clustering takes at most {MOST_WHOLE_ROWS:,} nodes, and this graph "
            f"has {len(snapshot):,}; leave out --exact"
        )
    if scores is None:
        scores = markov_centrality(snapshot, markov, options)
    whole = exact or len(snapshot) <= WHOLE_ROWS
    notes = _advice(scores.figures.get("clusterability", 1.0))
    if not whole:
        notes += (
            f"Each node's likeliest ends were sought within {push_budget(len(snapshot)):,} edges "
            f"of it{', whatever markov.steps is' if markov.steps else ''}.",
        )
    if markov.steps and not whole:
        chain = build_chain(snapshot, replace(markov, steps=0), direction)
    elif chain is None:
        chain = build_chain(snapshot, markov, direction)
    if joins is None:
        joins = joins_pieces(snapshot, settings, direction)
    circulating, left = circulating_nodes(chain) if joins else (chain.order[:0], 0)
    if left:
        notes += (
            f"{left:,} nodes lie in components too large to join clusters in (over "
            f"{MOST_EDGES:,} edges), so large groups among them are in pieces; absorption.rounds "
            "joins them.",
        )
    local = options.pool or LocalPool(options.threads)
    rows = pushed() if pushed else rows_and_raw_clusters(chain, whole, bool(settings.rounds), local)
    levels = _levels(chain, scores.values, settings, circulating, *rows, options.seed)
    if settings.split_largest:
        once = AbsorptionSettings(top=settings.high_share)
        parts = np.zeros(len(snapshot), np.int64)
        unwatched = dataclasses.replace(options, watched=())  # a part numbers its nodes anew
        for cluster in range(min(settings.split_largest, levels[-1].max() + 1)):
            nodes = _with_relays(snapshot, levels[-1] == cluster)
            part = _induced(snapshot, nodes)
            parts[nodes] = absorption_clusters(part, once, markov, unwatched).labels
        levels = [_subdivided(level, parts) for level in levels]
    return Clusters(
        labels=levels[-1],
        truncated=scores.truncated,
        notes=notes + (scores.notes if scores.truncated else ()),
        figures={"clusterability": scores.figures.get("clusterability", 1.0)},
        levels=tuple(levels[:-1]),
    )


def joins_pieces(snapshot: Snapshot, settings: AbsorptionSettings, direction: Direction) -> bool:
    """Whether the first clusters are joined where walks circulate."""
    return settings.is_automatic and (direction == "undirected" or is_mutual(snapshot))


def _advice(clusterability: float) -> tuple[str, ...]:
    """A note if too few walks pile up anywhere for absorption clustering; else nothing."""
    if clusterability >= _LEAST_CLUSTERABILITY:
        return ()
    return (
        f"Only {percent(clusterability)} of nodes end their walks at any one node with a "
        f"probability of {PEAKED_PROBABILITY} or more, so the clusters may be too coarse. Try "
        "absorption.top=0.8 with markov.stop_probability=0.02, or another method.",
    )


def begin_pushing(
    chain: Chain, settings: AbsorptionSettings, threads: int
) -> Callable[[], tuple[Rows, Rows]] | None:
    """Start a large graph's rows on other threads: they do not depend on the scores."""
    if chain.steps or len(chain) <= WHOLE_ROWS:
        return None
    keep, pool = bool(settings.rounds), LocalPool(threads)
    return beside(lambda: rows_and_raw_clusters(chain, False, keep, pool), threads)


def _levels(
    chain: Chain,
    scores: Array,
    settings: AbsorptionSettings,
    circulating: Array,
    rows: Rows,
    raw: Rows,
    seed: int,
) -> list[Array]:
    """The first clusters and those after each round that joins any, indexed like the snapshot."""
    queries = chain.restored(np.arange(len(chain), dtype=np.int32))[rising_order(scores)]
    high = highest(queries, settings.high_share)
    if len(circulating):
        high = np.append(high, highest(queries[np.isin(queries, circulating)], _CIRCULATING_TOP))
        levels = [join_pieces(chain, circulating, join_raw_clusters(raw, queries, high), seed)]
    else:
        levels = [join_raw_clusters(raw, queries, high)]
    for _ in range(settings.rounds or 0):
        joined = agglomerate(chain, rows, scores[chain.order], levels[-1], settings)
        if joined.max() == levels[-1].max():
            break
        levels.append(joined)
    return [_by_size(chain.restored(level)) for level in levels]


def _by_size(labels: Array) -> Array:
    sizes = np.bincount(labels[labels >= 0])
    number = np.full(len(sizes) + 1, -1, np.int64)
    number[np.argsort(-sizes, kind="stable")] = np.arange(len(sizes))
    return number[labels]


def _subdivided(labels: Array, parts: Array) -> Array:
    listed, result = labels >= 0, labels.copy()
    result[listed] = np.unique((labels * len(labels) + parts)[listed], return_inverse=True)[1]
    return _by_size(result)


def _with_relays(snapshot: Snapshot, inside: Array) -> Array:
    """The marked nodes, and the relays that they pay or are paid by."""
    sources, targets, near = snapshot.sources(), snapshot.indices, np.zeros(len(inside), np.bool_)
    near[targets[inside[sources]]] = near[sources[inside[targets]]] = True
    return np.flatnonzero(inside | (near & snapshot.relay))


def _induced(snapshot: Snapshot, nodes: Array) -> Snapshot:
    places = np.arange(1, len(snapshot.indices) + 1)
    pairs = csr_array((places, snapshot.indices, snapshot.indptr), shape=(len(snapshot),) * 2)
    pairs = pairs[nodes][:, nodes].sorted_indices()
    return Snapshot(
        name_list=snapshot.name_list[nodes],
        indptr=pairs.indptr.astype(np.int64),
        indices=pairs.indices.astype(np.int32),
        weight=snapshot.weight[pairs.data - 1],
        count=snapshot.count[pairs.data - 1],
        retained=snapshot.retained[nodes],
        relay=snapshot.relay[nodes],
        service=snapshot.service[nodes],
    )
