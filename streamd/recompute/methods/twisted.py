"""The methods of twisted sampling."""

from streamd.centrality.twisted.centrality import twisted_centrality
from streamd.clustering.twisted import twisted_clusters
from streamd.findings.results import Clusters, Scores
from streamd.graph.snapshot import Snapshot
from streamd.recompute.options import Options
from streamd.recompute.settings import MethodSettings


def influence(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """Each node's share of paths twisted by the product of their signs."""
    return twisted_centrality(snapshot, settings.twisted, "influence", direction=options.direction)


def trust(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """Each node's share of paths twisted by their least sign."""
    return twisted_centrality(snapshot, settings.twisted, "trust", direction=options.direction)


def topic(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """Each node's share of paths twisted by their least topic affinity."""
    return twisted_centrality(snapshot, settings.twisted, "topic", direction=options.direction)


def clusters(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Clusters:
    """Clusters of greatest modularity in a twisted sample."""
    return twisted_clusters(
        snapshot, settings.twisted, direction=options.direction, seed=settings.seed
    )
