"""The methods that weigh links by the cliques that hold them."""

from streamd.centrality.density import clique_centrality, density_centrality
from streamd.clustering.cdce import cdce_clusters
from streamd.findings.results import Clusters, Scores
from streamd.graph.snapshot import Snapshot
from streamd.recompute.options import Options
from streamd.recompute.settings import MethodSettings


def density(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """The base-10 entropy of each node's clique-weighted links."""
    return density_centrality(snapshot, settings.density, exact=options.exact)


def clique(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """The sum of each node's clique-weighted links."""
    return clique_centrality(snapshot, settings.density, exact=options.exact)


def clusters(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Clusters:
    """Clusters grown from the peaks of density centrality."""
    return cdce_clusters(snapshot, settings.density)
