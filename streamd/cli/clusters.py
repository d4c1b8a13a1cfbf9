"""`streamd clusters`."""

from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.cli.reading import note
from streamd.recompute.methods import ClusterMethod


@taking(*ANALYSIS, "scheduler", *INPUT, *CONFIG)
def clusters(
    shared: Shared,
    files: FilesOrReplay,
    method: Annotated[ClusterMethod, Option(help="How to cluster.")] = "absorption",
    undirected: analysing.Undirected = False,
    backwards: analysing.Reversed = False,
    weighting: analysing.Weights = None,
    top: Annotated[
        float | None, Option(metavar="SHARE", help="The share of nodes that count as high-entropy.")
    ] = None,
    rounds: Annotated[int | None, Option(metavar="N", help="Rounds of agglomeration.")] = None,
    attributes: analysing.Attributes = None,
    details: Annotated[
        bool, Option("--details", help="Add the finer levels of the hierarchy as columns.")
    ] = False,
) -> None:
    """Put every node in a cluster, as CSV node,cluster, largest cluster first."""
    if method != "absorption" and (top is not None or rounds is not None):
        raise InputError(f"--top and --rounds belong to absorption; leave them out for {method}")
    direction = analysing.direction_of(undirected, backwards)
    flags = {
        **analysing.weighting_flag(method, weighting),
        "absorption.top": top,
        "absorption.rounds": rounds,
    }
    chosen = shared.config(flags)

    from streamd.centrality.options import Options
    from streamd.compute.dask_pool import open_pool
    from streamd.recompute.listing import list_clusters
    from streamd.recompute.methods import CLUSTERINGS

    snapshot, _ = analysing.read_snapshot(files, chosen, attributes)
    with open_pool(chosen.recompute.scheduler, chosen.threads, note) as pool:
        found = CLUSTERINGS[method](snapshot, chosen.methods, Options(direction, pool=pool))
    analysing.report(found)
    analysing.write_listing(snapshot, list_clusters(snapshot, found), "cluster", details)
