"""The entropies of simple paths."""

from msgspec.structs import replace

from streamd.centrality.flow.centrality import flow_centrality
from streamd.compute.pool import LocalPool
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.recompute.options import Options
from streamd.recompute.settings import MethodSettings


def flow(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """The entropy, in bits, of where each node's money ends up."""
    return flow_centrality(
        snapshot,
        settings.flow,
        options.pool or LocalPool(settings.threads),
        direction=options.direction,
        exact=options.exact,
        watched=options.watched,
    )


def path(snapshot: Snapshot, settings: MethodSettings, options: Options) -> Scores:
    """The same for a flow that splits evenly, whatever the amounts."""
    return flow(snapshot, settings._replace(flow=replace(settings.flow, weighting="none")), options)
