"""A result as rows: which nodes are listed, in what order, and with which columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from connectors.arrays import to_numpy
from streamd.compute.kernels import Array
from streamd.findings.results import Clusters, Scores
from streamd.graph.snapshot import Snapshot

_ROUNDING = 1e-11  # values closer than this share of themselves differ only by rounding error


class Listing(NamedTuple):
    nodes: Array
    values: Array  # in the order of `nodes`, like each of the details
    details: dict[str, Array]


def listing_of(snapshot: Snapshot, result: Scores | Clusters) -> Listing:
    """The rows in which the commands and the library give a result."""
    if isinstance(result, Scores):
        return _list_scores(snapshot, result)
    return _list_clusters(snapshot, result)


def _list_scores(snapshot: Snapshot, scores: Scores) -> Listing:
    """Highest first and ties by name, so that neither input order nor unit decides a place."""
    nodes = np.flatnonzero(~np.isnan(scores.values))
    nodes = nodes[np.argsort(-scores.values[nodes], kind="stable")]
    values = scores.values[nodes]
    starts = np.ones(len(nodes), np.bool_)
    starts[1:] = values[:-1] - values[1:] > _ROUNDING * np.abs(values[1:])
    tie = np.cumsum(starts) - 1
    nodes = _by_name_within(snapshot, nodes, tie)
    details = {name: column[nodes] for name, column in scores.columns.items()}
    return Listing(nodes, values[starts][tie] + 0.0, details)


def _list_clusters(snapshot: Snapshot, clusters: Clusters) -> Listing:
    """Clusters are numbered from 1, largest first. Details hold the finer levels, finest first."""
    nodes = np.flatnonzero(clusters.labels >= 0)
    nodes = _by_name_within(snapshot, nodes, np.zeros(len(nodes)))
    numbers = _numbered(clusters.labels[nodes])
    order = np.argsort(numbers, kind="stable")
    details = {
        f"level_{depth}": _numbered(level[nodes])[order]
        for depth, level in enumerate(clusters.levels, 1)
    }
    return Listing(nodes[order], numbers[order], details)


def _numbered(labels: Array) -> Array:
    _, first, cluster, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[cluster] + 1


def _by_name_within(snapshot: Snapshot, nodes: Array, group: Array) -> Array:
    if len(nodes) == 0:
        return nodes
    place = np.empty(len(snapshot), np.int64)
    place[to_numpy(pc.sort_indices(snapshot.names), np.int64)] = np.arange(len(snapshot))
    return nodes[np.lexsort((place[nodes], group))]
