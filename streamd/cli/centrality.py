"""`streamd centrality`."""

from typing import Annotated

from typer import Option

from streamd.cli import analysing, options
from streamd.recompute.methods import CentralityMethod


def centrality(
    files: options.FilesOrReplay,
    method: Annotated[CentralityMethod, Option(help="What to rank by.")] = "markov",
    undirected: analysing.Undirected = False,
    backwards: analysing.Reversed = False,
    weighting: analysing.Weights = None,
    exact: Annotated[
        bool, Option("--exact", help="Never estimate or prune; refuse instead.")
    ] = False,
    attributes: analysing.Attributes = None,
    watch: analysing.Watch = None,
    topic: Annotated[
        list[str] | None, Option(metavar="NAME", help="The attribute or tag that topic ranks by.")
    ] = None,
    details: Annotated[
        bool, Option("--details", help="Add the method's other columns, such as its error.")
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
    """Rank the nodes, as CSV node,score, highest first."""
    from streamd.cli.reading import input_flags, note

    direction = analysing.direction_of(undirected, backwards)
    flags = {
        **input_flags(format, columns, date_order, strict, since, until),
        **analysing.weighting_flag(method, weighting),
        "twisted.topic": dict.fromkeys(topic, 1.0) if topic else None,
        "watch.lists": watch or None,
        "seed": seed,
        "threads": threads,
        "recompute.scheduler": scheduler,
    }
    chosen = options.configure(config, settings, flags)

    from streamd.compute.dask_pool import open_pool
    from streamd.recompute.listing import list_scores
    from streamd.recompute.methods import CENTRALITIES
    from streamd.recompute.options import Options

    snapshot, watched = analysing.read_snapshot(files, chosen, attributes)
    with open_pool(chosen.recompute.scheduler, chosen.threads, note) as pool:
        scores = CENTRALITIES[method](
            snapshot, chosen.methods, Options(direction, exact, watched, pool)
        )
    analysing.report(scores)
    analysing.write_listing(snapshot, list_scores(snapshot, scores), "score", details)
