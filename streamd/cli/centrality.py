"""`streamd centrality`."""

from typing import Annotated

from typer import Option

from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.cli.reading import note
from streamd.recompute.methods import CentralityMethod


@taking(*ANALYSIS, "scheduler", *INPUT, *CONFIG)
def centrality(
    shared: Shared,
    files: FilesOrReplay,
    method: Annotated[CentralityMethod, Option(help="What to rank by.")] = "markov",
    undirected: analysing.Undirected = False,
    backwards: analysing.Reversed = False,
    weighting: analysing.Weights = None,
    exact: Annotated[
        bool, Option("--exact", help="Never estimate or prune; refuse instead.")
    ] = False,
    attributes: analysing.Attributes = None,
    topic: Annotated[
        list[str] | None, Option(metavar="NAME", help="The attribute or tag that topic ranks by.")
    ] = None,
    details: Annotated[
        bool, Option("--details", help="Add the method's other columns, such as its error.")
    ] = False,
) -> None:
    """Rank the nodes, as CSV node,score, highest first."""
    direction = analysing.direction_of(undirected, backwards)
    flags = {
        **analysing.weighting_flag(method, weighting),
        "twisted.topic": dict.fromkeys(topic, 1.0) if topic else None,
    }
    chosen = shared.config(flags)

    from streamd.centrality.options import Options
    from streamd.compute.dask_pool import open_pool
    from streamd.recompute.listing import list_scores
    from streamd.recompute.methods import CENTRALITIES

    snapshot, watched = analysing.read_snapshot(files, chosen, attributes)
    with open_pool(chosen.recompute.scheduler, chosen.threads, note) as pool:
        scores = CENTRALITIES[method](
            snapshot, chosen.methods, Options(direction, exact, watched, pool)
        )
    analysing.report(scores)
    analysing.write_listing(snapshot, list_scores(snapshot, scores), "score", details)
