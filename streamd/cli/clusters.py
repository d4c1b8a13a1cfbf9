"""`streamd clusters`."""

from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.recompute.methods import CLUSTERINGS, ClusterMethod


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
    flags = {"absorption.top": top, "absorption.rounds": rounds}
    chosen = shared.config(analysing.weighting_flag(method, weighting) | flags)
    snapshot, _ = analysing.read_snapshot(files, chosen, attributes)
    found = analysing.run_method(CLUSTERINGS[method], snapshot, chosen, direction=direction)
    analysing.write_listing(snapshot, found, "cluster", details)
