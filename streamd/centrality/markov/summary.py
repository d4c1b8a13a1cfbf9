"""What the scores say of a graph as a whole."""

import math

import numpy as np

from connectors.wording import percent
from streamd.compute.kernels import Array

_PEAK = math.log2(math.e) / math.e  # the most that -p log2 p can be: 0.53074
# Clustering needs walks that pile up somewhere. The paper's examples draw the line at about here.
_PEAKED_PROBABILITY, _PEAKED_SHARE = 0.3, 0.05


def centralization_sequence(scores: Array) -> Array:
    """Each ranked node's (score - mean) / log2 n, ascending; unweighted, between -1 and 1."""
    ranked = np.sort(scores[~np.isnan(scores)])
    if len(ranked) < 2:
        return np.zeros(len(ranked))
    return (ranked - ranked.mean()) / math.log2(len(ranked))


def summarise(scores: Array, largest: Array, node_weight: Array) -> dict[str, float]:
    """Centralization, its sequence, and how well the graph lends itself to clustering.

    With node weights the greatest possible score is known only between two bounds. `centralization`
    then divides by the lower one, which equals log2 n for weights of 1, and `centralization_least`
    by the upper one.
    """
    size = len(scores)
    if size < 2:
        return {"centralization": 0.0}
    sequence = centralization_sequence(scores)
    figures = {
        "centralization": float(sequence[-1] / node_weight.mean()),
        "sequence_min": float(sequence[0]),
        "sequence_median": float(sequence[(size - 1) // 2] + sequence[size // 2]) / 2,
        "sequence_max": float(sequence[-1]),
    }
    if (node_weight != 1).any():
        excess = float(scores.max() - scores.mean())
        figures["centralization_least"] = excess / (_PEAK * float(node_weight.sum()))
    return figures | {"clusterability": float(np.mean(largest >= _PEAKED_PROBABILITY))}


def clustering_advice(clusterability: float) -> tuple[str, ...]:
    """A note if too few walks pile up anywhere for absorption clustering; else nothing."""
    if clusterability >= _PEAKED_SHARE:
        return ()
    return (
        f"Only {percent(clusterability)} of nodes end their walks at any one node with a "
        f"probability of {_PEAKED_PROBABILITY} or more, so the clusters may be too coarse. Try "
        "absorption.top=0.8 with markov.stop_probability=0.02, or another method.",
    )
