"""Every whole-graph method by name. The recompute, the commands and the library all call these.

A method is imported when it is first called, and raises `InputError` where it does not apply.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from streamd.centrality.settings import Measure
    from streamd.compute.pool import Pool
    from streamd.config import Config
    from streamd.findings.results import Clusters, Scores
    from streamd.graph.snapshot import Snapshot
    from streamd.graph.view import Direction


@dataclass(frozen=True)
class Options:
    """What belongs to one call, beside the config."""

    direction: Direction = "directed"
    exact: bool = False  # refuse rather than estimate or truncate
    watched: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    pool: Pool | None = None


def _markov(snapshot: Snapshot, config: Config, options: Options) -> Scores:
    from streamd.centrality.markov.centrality import markov_centrality

    return markov_centrality(
        snapshot,
        config.markov,
        direction=options.direction,
        exact=options.exact,
        watched=options.watched.tolist(),
        seed=config.seed,
        threads=config.threads,
        pool=options.pool,
    )


def _flow(snapshot: Snapshot, config: Config, options: Options, *, even: bool = False) -> Scores:
    from msgspec.structs import replace

    from streamd.centrality.flow.centrality import flow_centrality
    from streamd.compute.pool import LocalPool

    return flow_centrality(
        snapshot,
        replace(config.flow, weighting="none") if even else config.flow,
        options.pool or LocalPool(config.threads),
        direction=options.direction,
        exact=options.exact,
        watched=options.watched,
    )


def _density(snapshot: Snapshot, config: Config, options: Options) -> Scores:
    from streamd.centrality.density import density_centrality

    return density_centrality(snapshot, config.density, exact=options.exact)


def _clique(snapshot: Snapshot, config: Config, options: Options) -> Scores:
    from streamd.centrality.density import clique_centrality

    return clique_centrality(snapshot, config.density, exact=options.exact)


def _twisted(measure: Measure, snapshot: Snapshot, config: Config, options: Options) -> Scores:
    from streamd.centrality.twisted.centrality import twisted_centrality

    return twisted_centrality(snapshot, config.twisted, measure, direction=options.direction)


def _tour(snapshot: Snapshot, config: Config, options: Options) -> Scores:
    from streamd.walker.centrality import tour_centrality

    return tour_centrality(
        snapshot, config.walker, seed=config.seed, threads=config.threads, pool=options.pool
    )


def _absorption(snapshot: Snapshot, config: Config, options: Options) -> Clusters:
    from streamd.clustering.absorption.clusters import absorption_clusters

    return absorption_clusters(
        snapshot,
        config.absorption,
        config.markov,
        direction=options.direction,
        seed=config.seed,
        threads=config.threads,
        pool=options.pool,
    )


def _cdce(snapshot: Snapshot, config: Config, options: Options) -> Clusters:
    from streamd.clustering.cdce import cdce_clusters

    return cdce_clusters(snapshot, config.density)


def _twisted_clusters(snapshot: Snapshot, config: Config, options: Options) -> Clusters:
    from streamd.clustering.twisted import twisted_clusters

    return twisted_clusters(snapshot, config.twisted, direction=options.direction, seed=config.seed)


CENTRALITIES: Mapping[str, Callable[[Snapshot, Config, Options], Scores]] = {
    "markov": _markov,
    "path": partial(_flow, even=True),
    "flow": _flow,
    "density": _density,
    "clique": _clique,
    "influence": partial(_twisted, "influence"),
    "trust": partial(_twisted, "trust"),
    "topic": partial(_twisted, "topic"),
    "tour": _tour,
}
CLUSTERINGS: Mapping[str, Callable[[Snapshot, Config, Options], Clusters]] = {
    "absorption": _absorption,
    "cdce": _cdce,
    "twisted": _twisted_clusters,
}
