"""The entropy walker as a centrality."""

from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.recompute.options import Options
from streamd.recompute.settings import MethodSettings
from streamd.walker.centrality import tour_centrality


def centrality(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """How often tours visit each node."""
    return tour_centrality(
        snapshot, settings.walker, seed=settings.seed, threads=settings.threads, pool=options.pool
    )
