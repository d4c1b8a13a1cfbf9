"""The split probabilities of a snapshot: how each node divides a flow, and how much it keeps."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from connectors.errors import InputError
from streamd.centrality.flow.paths import FINAL, INNER, NODE, ONWARD, Choices
from streamd.centrality.settings import FlowSettings
from streamd.compute.kernels import Array
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

_ROUNDING = 1e-12  # a balance below this share of the amounts behind it is rounding error
_LEAST_SHARE = 1e-300  # dividing by a smaller one could overflow
TOO_MANY_PATHS = (
    "this graph has too many simple paths to follow exactly within flow.budget; "
    "without --exact, small shares are pruned and their total is reported"
)
_PROBES, _PROBE_LENGTH = 300, 60
# The estimate is unbiased, so it is 100 times too high in at most one graph of 100.
_MARGIN = 100
_SMALL_COMPONENT = 10  # nodes; it has a million paths from each at most


def choices_of(snapshot: Snapshot, settings: FlowSettings, direction: Direction) -> Choices:
    """Each node's shares for its edges and for stopping, numbered like the snapshot."""
    matrix, n = snapshot.matrix(direction, settings.weighting), len(snapshot)
    degree = np.diff(matrix.indptr)
    source, target, weight = np.repeat(np.arange(n), degree), matrix.indices, matrix.data
    stop = np.where(snapshot.relay, 0.0, _stop_weights(snapshot, matrix, settings, direction))
    total = matrix.sum(axis=1) + stop
    share = weight / total[source]
    # A relay with no way out cannot take a flow, and a service passes none on.
    blocked = (snapshot.relay & (degree == 0))[target] | snapshot.service[source]
    blocked |= share < _LEAST_SHARE
    stop = np.divide(stop, total, out=np.ones(n), where=total > 0)
    stop += np.bincount(source[blocked], share[blocked], n)
    source, target, share = source[~blocked], target[~blocked], share[~blocked]
    nodes, degree = np.zeros(n, NODE), np.bincount(source, minlength=n)
    indptr = np.append(0, np.cumsum(degree)).astype(np.int32)
    # SciPy numbers components as it completes them, sinks first. Any other order is only slower.
    links = csr_array((share, target, indptr), shape=(n, n))
    nodes["component"] = component = connected_components(links, connection="strong")[1]
    nodes["first"], nodes["degree"] = indptr[:-1], degree
    nodes["stop"], nodes["relay"] = stop, snapshot.relay
    nodes["bits"] = (np.bincount(source, entr(share), n) + entr(stop)) / np.log(2)
    kind = np.where(degree == 0, FINAL, ONWARD).astype(np.uint8)[target]
    kind[component[source] == component[target]] = INNER
    return Choices(nodes, target.astype(np.int32), share, kind)


def _stop_weights(
    snapshot: Snapshot, matrix: csr_array, settings: FlowSettings, direction: Direction
) -> Array:
    """The weight of stopping, in the unit of the node's edges."""
    sent, retained = matrix.sum(axis=1), np.maximum(snapshot.retained, 0.0)
    if settings.weighting == "amount" and settings.stopping == "loop":
        return retained
    if settings.weighting != "amount" or direction == "undirected":
        # There is no balance to go by: stopping is one more choice, as likely as the mean edge.
        return sent / np.maximum(np.diff(matrix.indptr), 1)
    balance = matrix.sum(axis=0) - sent
    balance[balance < _ROUNDING * sent] = 0.0
    # Change is part of what was not passed on, so the two do not add. Nor is it an origin of money.
    return np.maximum(balance, retained) if direction == "directed" else balance


def refuse_if_hopeless(choices: Choices, starts: Array, steps: int) -> None:
    """Knuth's estimate of the size of a search: multiply the choices along random paths."""
    component = choices.nodes["component"]
    starts = starts[np.bincount(component)[component[starts]] > _SMALL_COMPONENT]
    random, total = np.random.default_rng(0), 0.0
    on_path = np.zeros(len(component), np.bool_)
    for node in random.choice(starts, _PROBES) if len(starts) else ():
        path, paths = [], 1.0
        for _ in range(_PROBE_LENGTH):
            path.append(node)
            on_path[node] = True
            edges = choices.edges_of(node)
            total += paths * (edges.stop - edges.start)
            onward = choices.target[edges][choices.kind[edges] == INNER]
            onward = onward[~on_path[onward]]
            if len(onward) == 0:
                break
            node, paths = onward[random.integers(len(onward))], paths * len(onward)
        on_path[path] = False
        if total > _PROBES * _MARGIN * steps:
            raise InputError(TOO_MANY_PATHS)
