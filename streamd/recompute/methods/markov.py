"""The methods of the absorbing Markov chain."""

from streamd.centrality.markov.centrality import markov_centrality
from streamd.clustering.absorption.clusters import absorption_clusters
from streamd.findings.results import Clusters, Scores
from streamd.graph.snapshot import Snapshot
from streamd.recompute.options import Options
from streamd.recompute.settings import MethodSettings


def centrality(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """The entropy, in bits, of where a walk from each node ends."""
    return markov_centrality(
        snapshot,
        settings.markov,
        direction=options.direction,
        exact=options.exact,
        watched=options.watched.tolist(),
        seed=settings.seed,
        threads=settings.threads,
        pool=options.pool,
    )


def clusters(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Clusters:
    """Clusters of nodes whose walks end in the same places."""
    return absorption_clusters(
        snapshot,
        settings.absorption,
        settings.markov,
        direction=options.direction,
        seed=settings.seed,
        threads=settings.threads,
        pool=options.pool,
    )
