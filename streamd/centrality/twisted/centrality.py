"""Influence, trust and topic centrality: the marginals of an exponentially twisted sample.

Chang, Chang, Chang, Lee and Lu, "Exponentially Twisted Sampling for Centrality Analysis and
Community Detection in Attributed Networks".
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from connectors.errors import InputError
from streamd.centrality.options import Options
from streamd.centrality.settings import Measure, TwistedSettings
from streamd.centrality.twisted.paths import (
    PathSample,
    Twist,
    backwards,
    base_sample,
    log_starts,
    measure_distribution,
)
from streamd.centrality.twisted.theta import MeasureDistribution, checked_theta, solve_theta
from streamd.compute.kernels import Array
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

_SPREAD_ADVICE = (
    "; a path counts only as much as its least tagged node, so let tags reach their neighbours "
    "with twisted.spread = 1"
)


def twisted_centrality(
    snapshot: Snapshot, settings: TwistedSettings, options: Options, *, measure: Measure
) -> Scores:
    """How likely each node is to start, or to end, a sampled path. The scores sum to 1."""
    if len(snapshot) == 0:
        return Scores(np.zeros(0))
    legs, twist, figures = twisted_sample(snapshot, settings, measure, options.direction)
    ends = {"out": legs, "in": backwards(legs)}
    columns = {end: _marginal(view, twist, snapshot.relay) for end, view in ends.items()}
    return Scores(columns[settings.end], figures=figures, columns=columns)


def twisted_sample(
    snapshot: Snapshot, settings: TwistedSettings, measure: Measure, direction: Direction
) -> tuple[PathSample, Twist, dict[str, float]]:
    """The base sample, its twist, and each measure's theta and mean for the user."""
    measures = list(dict.fromkeys((measure, *settings.also)))
    legs = base_sample(snapshot, settings, measures, direction)
    outcomes = measure_distribution(legs, measures)
    theta = _theta(outcomes, settings, measures)
    figures: dict[str, float] = {}
    for name, value, mean in zip(measures, theta, outcomes.mean(theta), strict=True):
        suffix = "" if name == measure else f"_{name}"
        figures |= {f"theta{suffix}": float(value), f"mean{suffix}": float(mean)}
    return legs, Twist(**dict(zip(measures, theta.tolist(), strict=True))), figures


def _theta(
    outcomes: MeasureDistribution, settings: TwistedSettings, measures: Sequence[Measure]
) -> Array:
    for name, values in zip(measures, outcomes.values.T, strict=True):
        if values.min() == values.max():
            cure = _SPREAD_ADVICE if name == "topic" else ""
            raise InputError(
                f"every sampled path has {name} {values[0]:g}, so there is nothing to twist{cure}"
            )
    if settings.target:
        return solve_theta(outcomes, settings.target, measures)
    if settings.theta:
        return checked_theta(outcomes, settings.theta, measures)
    theta = np.ones(len(measures))
    if "topic" in measures:
        # Attributes come in any unit: move the mean halfway to the greatest value.
        topic = outcomes._replace(values=outcomes.values[:, [measures.index("topic")]])
        halfway, most = (topic.mean(np.zeros(1))[0] + topic.values.max()) / 2, topic.values.max()
        theta[measures.index("topic")] = (
            solve_theta(topic, [halfway], ["topic"])[0] if halfway < most else 0.0
        )
    return theta


def _marginal(legs: PathSample, twist: Twist, relay: Array) -> Array:
    """Equation 8, over the paths that start at an address."""
    ranked = ~np.append(relay, True)[legs.source]
    weights = softmax(log_starts(legs, twist)[ranked]) if ranked.any() else None
    return np.where(relay, np.nan, np.bincount(legs.source[ranked], weights, len(relay)))
