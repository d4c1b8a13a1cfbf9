"""`streamd centrality`."""

from typing import Annotated

from typer import Option

from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.recompute.methods import CENTRALITIES, CentralityMethod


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
    topics = {"twisted.topic": dict.fromkeys(topic, 1.0) if topic else None}
    chosen = shared.config(analysing.weighting_flag(method, weighting) | topics)
    snapshot, watched = analysing.read_snapshot(files, chosen, attributes)
    options = {"direction": direction, "exact": exact, "watched": watched}
    scores = analysing.run_method(CENTRALITIES[method], snapshot, chosen, **options)
    analysing.write_listing(snapshot, scores, "score", details)
