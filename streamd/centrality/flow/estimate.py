"""Tells in a moment that following every path is hopeless, where the budget would take seconds."""

from __future__ import annotations

import numpy as np

from connectors.errors import InputError
from streamd.centrality.flow.paths import INNER, Choices
from streamd.compute.kernels import Array

TOO_MANY_PATHS = (
    "this graph has too many simple paths to follow exactly within flow.budget; "
    "without --exact, small shares are pruned and their total is reported"
)
_PROBES, _PROBE_LENGTH = 300, 60
_MARGIN = (
    100  # the estimate is unbiased, so it is this much too high at most once in as many graphs
)
_SMALL_COMPONENT = 10  # nodes; it has a million paths from each at most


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
