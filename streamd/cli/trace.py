"""`streamd trace`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from connectors.errors import InputError
from connectors.wording import iso_moment
from streamd.cli import analysing
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.cli.reading import note, read_tagged

if TYPE_CHECKING:
    from streamd.config import Config
    from streamd.graph.window import Graph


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
) -> None:
    """Show where a node's money ends up, as CSV node,share, largest first."""
    if target is not None and backwards:
        raise InputError("--to follows money forwards; swap --from and --to instead of --backwards")
    in_time = in_time or target is not None
    if in_time and (undirected or exact or weighting not in (None, "amount")):
        flag = "--in-time" if target is None else "--to"
        raise InputError(f"{flag} follows amounts; leave out --undirected, --exact and --weighting")
    if details and not in_time:
        raise InputError("--details shows the transfers that --in-time follows; add --in-time")
    direction = analysing.direction_of(undirected, backwards)
    chosen = shared.config({"flow.weighting": weighting})
    graph, _ = read_tagged(files, chosen)

    from streamd.tracing.questions import look_alike_notes, nodes_of

    name, *others = nodes_of(graph, origin)
    if target is not None:
        _trace_to(graph, [name, *others], nodes_of(graph, target), paths)
        return
    if others:
        note(f"This follows {name}. In other assets, give --from {' or '.join(others[:5])}.")
    if in_time:
        _trace_in_time(graph, name, chosen, backwards, details)
        return

    from streamd.centrality.flow.centrality import trace_flow
    from streamd.centrality.options import Options
    from streamd.graph.convert import find_nodes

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


def _trace_in_time(graph: Graph, name: str, config: Config, backwards: bool, details: bool) -> None:
    import numpy as np

    from streamd.tracing.questions import where_money_went

    found, notes = where_money_went(graph, name, config.flow.prune, config.watch, backwards)
    for text in notes:
        note(text)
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


def _trace_to(graph: Graph, sources: list[str], targets: list[str], limit: int) -> None:
    """A row for each transfer of each path, in every asset that both addresses have."""
    import numpy as np

    from streamd.tracing.questions import paths_between

    reaches, notes = paths_between(graph, sources, targets, limit, "--paths")
    for text in notes:
        note(text)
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
