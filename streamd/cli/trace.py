"""`streamd trace`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Option

from connectors.errors import InputError
from connectors.wording import iso_moment
from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Links, Shared, taking
from streamd.cli.reading import link_bridges, note, read_past, whole_of

if TYPE_CHECKING:
    from streamd.archive.past import Past
    from streamd.config import Config
    from streamd.graph.window import Graph
    from streamd.tracing.records import Reach, Trace
    from streamd.tracing.watchlist import Watchlist

T = TypeVar("T")


@taking(*ANALYSIS, *INPUT, *CONFIG)
def trace(
    shared: Shared,
    files: FilesOrReplay,
    origin: Annotated[str, Option("--from", metavar="NODE", help="Whose money to follow.")],
    target: Annotated[
        str | None, Option("--to", metavar="NODE", help="List the paths in time to this node.")
    ] = None,
    paths: Annotated[
        int, Option(min=1, max=10_000, metavar="N", help="With --to, the most paths to list.")
    ] = 20,
    backwards: Annotated[
        bool, Option("--backwards", "--reversed", help="Where the money came from instead.")
    ] = False,
    in_time: Annotated[
        bool, Option("--in-time", help="Follow coins, or else transfers made after the money came.")
    ] = False,
    undirected: analysing.Undirected = False,
    weighting: analysing.Weights = None,
    exact: Annotated[bool, Option("--exact", help="Never prune; refuse instead.")] = False,
    details: Annotated[
        bool, Option("--details", help="With --in-time, add amounts, hops and the path.")
    ] = False,
    link: Links = None,
) -> None:
    """Show where a node's money ends up, as CSV node,share, largest first."""
    if target is not None and backwards:
        raise InputError("--to follows money forwards; swap --from and --to instead of --backwards")
    in_time = in_time or target is not None
    if in_time and (undirected or exact or weighting not in (None, "amount")):
        flag = "--in-time" if target is None else "--to"
        raise InputError(f"{flag} follows amounts; leave out --undirected, --exact and --weighting")
    if link and not in_time:
        raise InputError("--link is for traces in time; add --in-time")
    if details and not in_time:
        raise InputError("--details shows the transfers that --in-time follows; add --in-time")
    direction = analysing.direction_of(undirected, backwards)
    chosen = shared.config({"flow.weighting": weighting})
    past, watchlist = read_past(files, chosen)
    link_bridges(past, link)
    if target is not None:
        _trace_to(past, origin, target, paths, chosen)
        return
    if in_time:
        _trace_in_time(past, watchlist, origin, chosen, backwards, details)
        return

    from streamd.centrality.flow.centrality import trace_flow
    from streamd.centrality.options import Options
    from streamd.graph.convert import find_nodes
    from streamd.tracing.questions import look_alike_notes

    graph = whole_of(past, chosen)
    name, notes = _first_node(graph, origin)
    for text in notes:
        note(text)
    snapshot = graph.snapshot()
    node = find_nodes(snapshot, [name])[0]
    if node < 0:
        raise InputError(
            f"{name!r} has no transfer with any other node, so there is nothing to follow"
        )
    shares = trace_flow(snapshot, node, chosen.flow, Options(direction, exact))
    analysing.report(shares)
    if (shares.values > 0).nonzero()[0].tolist() == [node]:
        other = "leave out --backwards" if backwards else "add --backwards"
        note(f"No money leads on from this node. To look the other way, {other}.")
    reached = snapshot.names.take((shares.values > 0).nonzero()[0]).to_pylist()
    for text in look_alike_notes(graph, reached):
        note(text)
    analysing.write_listing(snapshot, shares, "share", details=False)


def _first_node(graph: Graph, origin: str) -> tuple[str, list[str]]:
    """The node to follow, and a note if its address has others."""
    from streamd.tracing.questions import nodes_of

    name, *others = nodes_of(graph, origin)
    hint = f"This follows {name}. In other assets, give --from {' or '.join(others[:5])}."
    return name, [hint] if others else []


def _answered(
    past: Past, typed: list[str], config: Config, question: Callable[[Graph], tuple[T, list[str]]]
) -> T:
    """The result of a question about these addresses. Its notes go to standard error."""
    from streamd.files import ask

    found, notes, _ = ask(past, typed, question, config.input.span)
    for text in notes:
        note(text)
    return found


def _trace_in_time(
    past: Past, watchlist: Watchlist, origin: str, config: Config, backwards: bool, details: bool
) -> None:
    import numpy as np

    from streamd.tracing.questions import where_money_went

    def follow(graph: Graph) -> tuple[Trace, list[str]]:
        name, hints = _first_node(graph, origin)
        found, notes = where_money_went(
            graph, name, config.flow.prune, config.watch, backwards, watchlist=watchlist
        )
        return found, hints + notes

    found = _answered(past, [origin], config, follow)
    holdings = found.holdings
    columns = {
        "node": [holding.node for holding in holdings],
        "share": np.array([holding.share for holding in holdings]),
    }
    if details:
        paths = [holding.path for holding in holdings]
        columns |= {
            "amount": np.array([holding.amount for holding in holdings]),
            "hops": np.array([holding.hops for holding in holdings]),
            "end": [holding.end for holding in holdings],
            "path": [
                " > ".join([*(step.source for step in path[:1]), *(step.target for step in path)])
                for path in paths
            ],
            "ids": [" ".join(dict.fromkeys(step.id for step in path if step.id)) for path in paths],
            "rule": [found.rule] * len(holdings),
            "unit": [holding.unit for holding in holdings],
        }
    analysing.write_columns(columns)


def _trace_to(past: Past, origin: str, target: str, limit: int, config: Config) -> None:
    """A row for each transfer of each path, in every asset that both addresses have."""
    import numpy as np

    from streamd.tracing.questions import nodes_of, paths_between

    def search(graph: Graph) -> tuple[tuple[list[Reach], Graph], list[str]]:
        ends = nodes_of(graph, origin), nodes_of(graph, target)
        reaches, notes = paths_between(graph, *ends, limit, "--paths")
        return (reaches, graph), notes

    reaches, graph = _answered(past, [origin, target], config, search)
    paths = [path for found in reaches for path in found.paths]
    rows = [(n, path, step) for n, path in enumerate(paths, 1) for step in path.transfers]
    analysing.write_columns(
        {
            "path": np.array([number for number, _, _ in rows], np.int64),
            "amount": np.array([path.amount for _, path, _ in rows]),
            "source": [step.source for _, _, step in rows],
            "target": [step.target for _, _, step in rows],
            "weight": np.array([step.weight for _, _, step in rows]),
            "unit": [graph.unit_of(step.source) for _, _, step in rows],
            "time": [iso_moment(step.time) for _, _, step in rows],
            "id": [step.id for _, _, step in rows],
        }
    )
