"""Clustering by distance, with theta as the resolution (twisted sampling, section 4.4)."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, eye_array

from connectors.errors import InputError
from streamd.centrality.settings import TwistedSettings
from streamd.centrality.twisted.theta import MeasureDistribution, checked_theta, solve_theta
from streamd.clustering.modularity import inside, maximise, modularity
from streamd.compute.kernels import Array
from streamd.findings.results import Clusters

MAX_ALL_PAIRS = 4_000  # nodes


def check_all_pairs(nodes: int) -> None:
    """Refuse a graph too large for an (n, n) matrix."""
    if nodes > MAX_ALL_PAIRS:
        raise InputError(
            f"points, distance matrices and cohesion need every pair of nodes, and are limited to "
            f"{MAX_ALL_PAIRS:,} nodes, not {nodes:,}; cluster by the distances of edges instead"
        )


def squared_distances(points: Array) -> Array:
    """(n, n) squared Euclidean distances between the rows of `points`, (n, d)."""
    from scipy.spatial.distance import cdist

    check_all_pairs(len(points))
    if points.ndim != 2 or not np.isfinite(points).all():
        raise InputError("points must be finite numbers, with the same coordinates for every node")
    return cdist(points, points, "sqeuclidean")


def matrix_clusters(distances: Array, settings: TwistedSettings, seed: int) -> Clusters:
    """Cluster by a full matrix, which may hold infinities. Its diagonal is taken to be 0."""
    n = len(distances)
    if distances.shape != (n, n):
        raise InputError(f"a distance matrix must be square; this one has shape {distances.shape}")
    check_all_pairs(n)
    apart = ~np.eye(n, dtype=np.bool_)
    if settings.cluster_by == "cohesion":
        return _cohesion_clusters(np.where(apart, distances, 0.0), seed)
    known = apart & (distances != np.inf)
    indptr = np.append(0, np.cumsum(known.sum(axis=1))).astype(np.int32)
    edges = csr_array((distances[known], known.nonzero()[1].astype(np.int32), indptr), shape=(n, n))
    return edge_clusters(edges, np.zeros(n, np.bool_), settings, seed)


def edge_clusters(
    distances: csr_array, relay: Array, settings: TwistedSettings, seed: int
) -> Clusters:
    """Equation 35. A stored zero is a distance; pairs that are not stored are infinitely far."""
    n, lengths = len(relay), distances.data
    _check_lengths(lengths)
    if n == 0:
        return Clusters(np.zeros(0, np.int64))
    values, counts = np.unique(lengths, return_counts=True)
    outcomes = MeasureDistribution(np.append(values, 0.0)[:, None], np.log(np.append(counts, n)))
    theta = _resolution(outcomes, lengths, settings, complete=distances.nnz == n * (n - 1))
    peak = max(theta * lengths.max(initial=0.0), 0.0)
    pairs = csr_array((np.exp(theta * lengths - peak), distances.indices, distances.indptr), (n, n))
    figures = {"theta": theta, "mean": float(outcomes.mean(np.array([theta]))[0])}
    return clusters_of(pairs + np.exp(-peak) * eye_array(n, format="csr"), relay, seed, figures)


def clusters_of(pairs: csr_array, relay: Array, seed: int, figures: dict[str, float]) -> Clusters:
    """Maximise the modularity of a sampled graph."""
    levels = maximise(pairs, seed)
    return _clusters(levels, relay, figures | {"modularity": modularity(pairs, levels[-1])})


def _clusters(levels: list[Array], relay: Array, figures: dict[str, float]) -> Clusters:
    *finer, labels = (np.where(relay, -1, level) for level in levels)
    return Clusters(labels, figures=figures, levels=tuple(finer))


def _check_lengths(lengths: Array) -> None:
    if not (lengths >= 0).all():
        raise InputError("every distance must be a number, and none may be negative")


def _resolution(
    outcomes: MeasureDistribution, lengths: Array, settings: TwistedSettings, complete: bool
) -> float:
    if settings.target:
        theta = solve_theta(outcomes, settings.target, ["distance"])[0]
    elif settings.theta:
        theta = checked_theta(outcomes, settings.theta, ["distance"])[0]
    else:
        # A pair at the median distance is drawn 1/e as often as a node with itself, in any unit.
        theta = -1 / np.median(lengths[lengths > 0]) if lengths.any() else -1.0
    if theta >= 0 and not complete:
        raise InputError(
            "pairs with no edge are infinitely far apart, so twisted.theta must be negative, and "
            f"twisted.target below {outcomes.mean(np.zeros(1))[0]:g}"
        )
    return float(theta)


def _cohesion_clusters(distances: Array, seed: int) -> Clusters:
    """Equation 39, the limit of the covariance as theta rises to 0."""
    _check_lengths(distances)
    if len(distances) == 0:
        return Clusters(np.zeros(0, np.int64))
    if not np.isfinite(distances).all():
        raise InputError(
            "cohesion needs a finite distance between every two nodes; "
            'cluster one component at a time, or set twisted.cluster_by = "distance"'
        )
    means = distances.mean(axis=1)[:, None] + distances.mean(axis=0) - distances.mean()
    cohesion = csr_array(means - distances)
    levels = maximise(cohesion, seed, centred=True)
    figures = {"cohesion": inside(cohesion, levels[-1])}
    return _clusters(levels, np.zeros(len(distances), np.bool_), figures)
