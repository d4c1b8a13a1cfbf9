"""The paper's matrices, written out densely, and snapshots to hold against them."""

import csv
import dataclasses

import numpy as np

from streamd.graph.convert import from_edges
from tests.support.environment import data_file


def snapshot_of(weights, relays=(), services=()):
    """From a dense matrix of amounts."""
    source, target = np.nonzero(weights)
    snapshot = numbered(source, target, len(weights), weights[source, target])
    nodes = np.arange(len(weights))
    return dataclasses.replace(
        snapshot, relay=np.isin(nodes, relays), service=np.isin(nodes, services)
    )


def numbered(source, target, nodes, weight=None):
    weight = np.ones(len(source)) if weight is None else weight
    return from_edges(map(str, range(nodes)), np.asarray(source), np.asarray(target), weight)


def payments(nodes, edges, seed=0):
    """Sources and targets of a random graph with hubs, trees and one large strong component."""
    return (nodes * np.random.default_rng(seed).random((edges, 2)) ** 3).astype(np.int64).T


def public_snapshot(path):
    rows = [
        row for row in csv.reader(data_file(path).read_text().splitlines()) if row[0] != "source"
    ]
    names = {name: None for row in rows for name in row[:2]}
    number = {name: place for place, name in enumerate(names)}
    source, target = np.array([[number[name] for name in row[:2]] for row in rows]).T
    weight = np.array([float(row[2]) if len(row) > 2 else 1.0 for row in rows])
    return from_edges(names, source, target, weight)


def awkward_weights(seed, size=14, density=0.15):
    """Two components with self-loops, sinks and hanging trees, and an isolated node."""
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, 1.5, (size, size)) * (rng.random((size, size)) < density)
    half = size // 2
    weights[:half, half:] = weights[half:, :half] = weights[-1] = weights[:, -1] = weights[0] = 0
    weights[1, 0] = weights[2, 2] = 2.5
    return weights


def viewed(weights, direction):
    weights = weights - np.diag(np.diag(weights))
    return {"directed": weights, "reversed": weights.T, "undirected": weights + weights.T}[
        direction
    ]


def end_probabilities(weights, settings, relays=(), services=()):
    """Lemma 1, from the matrix with an absorbing twin for each node."""
    size, has_edge = len(weights), weights > 0
    converted = has_edge.astype(float)
    if settings.weighting != "none":
        converted[has_edge] = _in_units(weights, settings)[has_edge] ** settings.beta
    converted[list(services)] = 0
    looped = converted + np.eye(size)
    stop = np.full(size, settings.stop_probability or 1 / (looped.sum(axis=1) + 1))
    move = (1 - stop)[:, None] * looped / looped.sum(axis=1, keepdims=True)
    for relay in relays:
        move += np.outer(move[:, relay], converted[relay] / converted[relay].sum())
        move[:, relay] = 0
    if not settings.steps:
        return np.linalg.solve(np.eye(size) - move, np.diag(stop))
    twins = np.block([[move, np.diag(stop)], [np.zeros((size, size)), np.eye(size)]])
    power = np.linalg.matrix_power(twins, settings.steps)
    return power[:size, :size] + power[:size, size:]


def node_weights(weights, settings):
    degree, total = (weights > 0).sum(axis=1), _in_units(weights, settings).sum(axis=1)
    formula = {
        "none": lambda total, degree: 1,
        "ratio": lambda total, degree: total / degree,
        "log_ratio": lambda total, degree: np.log2(total + 1) / np.log2(degree + 1),
    }[settings.node_weight]
    ratios = [formula(t, d) if d else 1 for t, d in zip(total, degree, strict=True)]
    return np.array(ratios, float) ** settings.gamma


def entropies(rows, weight=1.0):
    rows = np.maximum(rows, 1e-300)
    return -(weight * rows * np.log2(rows)).sum(axis=1)


def sparse_scores(snapshot, direction, nodes):
    """Rows of (I + diag(W) - A)^-1 by SciPy's sparse LU."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    matrix = snapshot.matrix(direction)
    system = (diags_array(1 + matrix.sum(axis=1)) - matrix).T.tocsc()
    factors, scores = splu(system, permc_spec="MMD_AT_PLUS_A"), []
    for part in np.array_split(nodes, len(nodes) // 64 + 1):
        starts = np.zeros((len(snapshot), len(part)), order="F")
        starts[part, np.arange(len(part))] = 1
        scores.append(entropies(factors.solve(starts).T))
    return np.concatenate(scores)


def _in_units(weights, settings):
    return weights / (settings.unit or np.median(weights[weights > 0]))
