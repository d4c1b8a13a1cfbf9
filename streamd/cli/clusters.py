"""`streamd clusters`."""

from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli import analysing, options
from streamd.recompute.methods import ClusterMethod


def clusters(
    files: options.FilesOrReplay,
    method: Annotated[ClusterMethod, Option(help="How to cluster.")] = "absorption",
    undirected: analysing.Undirected = False,
    backwards: analysing.Reversed = False,
    weighting: analysing.Weights = None,
    top: Annotated[
        float | None, Option(metavar="SHARE", help="The share of nodes that count as high-entropy.")
    ] = None,
    rounds: Annotated[int | None, Option(metavar="N", help="Rounds of agglomeration.")] = None,
    attributes: analysing.Attributes = None,
    watch: analysing.Watch = None,
    details: Annotated[
        bool, Option("--details", help="Add the finer levels of the hierarchy as columns.")
    ] = False,
    config: options.ConfigFile = None,
    settings: options.Settings = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    format: options.Format = None,
    columns: options.Columns = None,
    date_order: options.DateOrder = None,
    strict: options.Strict = False,
    since: options.Since = None,
    until: options.Until = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Put every node in a cluster, as CSV node,cluster, largest cluster first."""
    from streamd.cli.reading import input_flags, note

    if method != "absorption" and (top is not None or rounds is not None):
        raise InputError(f"--top and --rounds belong to absorption; leave them out for {method}")
    direction = analysing.direction_of(undirected, backwards)
    flags = {
        **input_flags(format, columns, date_order, strict, since, until),
        **analysing.weighting_flag(method, weighting),
        "absorption.top": top,
        "absorption.rounds": rounds,
        "watch.lists": watch or None,
        "seed": seed,
        "threads": threads,
        "recompute.scheduler": scheduler,
    }
    chosen = options.configure(config, settings, flags)

    from streamd.compute.dask_pool import open_pool
    from streamd.recompute.listing import list_clusters
    from streamd.recompute.methods import CLUSTERINGS
    from streamd.recompute.options import Options

    snapshot, _ = analysing.read_snapshot(files, chosen, attributes)
    with open_pool(chosen.recompute.scheduler, chosen.threads, note) as pool:
        found = CLUSTERINGS[method](snapshot, chosen.methods, Options(direction, pool=pool))
    analysing.report(found)
    analysing.write_listing(snapshot, list_clusters(snapshot, found), "cluster", details)
