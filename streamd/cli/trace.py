"""`streamd trace`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli import analysing, options

if TYPE_CHECKING:
    from streamd.config import Config
    from streamd.graph.window import Graph


def trace(
    files: options.FilesOrReplay,
    origin: Annotated[str, Option("--from", metavar="NODE", help="Whose money to follow.")],
    backwards: Annotated[
        bool, Option("--backwards", "--reversed", help="Where the money came from instead.")
    ] = False,
    in_time: Annotated[
        bool, Option("--in-time", help="Follow only transfers made after the money arrived.")
    ] = False,
    undirected: analysing.Undirected = False,
    weighting: analysing.Weights = None,
    exact: Annotated[bool, Option("--exact", help="Never prune; refuse instead.")] = False,
    watch: analysing.Watch = None,
    details: Annotated[
        bool, Option("--details", help="With --in-time, add amounts, hops and the path.")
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
) -> None:
    """Show where a node's money ends up, as CSV node,share, largest first."""
    from streamd.cli.reading import input_flags, note, read_tagged

    if in_time and (undirected or exact or weighting not in (None, "amount")):
        raise InputError(
            "--in-time follows amounts; leave out --undirected, --exact and --weighting"
        )
    if details and not in_time:
        raise InputError("--details shows the transfers that --in-time follows; add --in-time")
    direction = analysing.direction_of(undirected, backwards)
    flags = {
        **input_flags(format, columns, date_order, strict, since, until),
        "flow.weighting": weighting,
        "watch.lists": watch or None,
        "seed": seed,
        "threads": threads,
    }
    chosen = options.configure(config, settings, flags)
    graph, _ = read_tagged(files, chosen)
    name = _known(graph, origin)
    if in_time:
        _trace_in_time(graph, name, chosen, backwards, details)
        return

    from streamd.centrality.flow.trace import trace_flow
    from streamd.graph.convert import find_nodes
    from streamd.recompute.listing import list_scores

    snapshot = graph.snapshot()
    node = find_nodes(snapshot, [name])[0]
    if node < 0:
        raise InputError(
            f"{name!r} has no transfer with any other node, so there is nothing to follow"
        )
    found = trace_flow(snapshot, node, chosen.flow, direction=direction, exact=exact)
    shares = found.as_scores(len(snapshot))
    analysing.report(shares)
    if found.nodes.tolist() == [node]:
        other = "leave out --backwards" if backwards else "add --backwards"
        note(f"No money leads on from this node. To look the other way, {other}.")
    analysing.write_listing(snapshot, list_scores(snapshot, shares), "share", details=False)


def _known(graph: Graph, origin: str) -> str:
    """The name as the graph has it. Chain data writes some addresses in lower case."""
    origin = origin.encode(errors="replace").decode()
    is_caseless = origin.strip().lower().startswith(("0x", "bc1"))
    for name in (origin, origin.strip().lower() if is_caseless else origin.strip()):
        if graph.find(name) >= 0:
            return name
    similar = graph.search(origin, 3) if origin else []
    hint = f"did you mean {' or '.join(map(repr, similar))}?" if similar else "check its spelling"
    raise InputError(f"there is no node {origin!r} in the graph; {hint}")


def _trace_in_time(graph: Graph, name: str, config: Config, backwards: bool, details: bool) -> None:
    import numpy as np

    from streamd.cli.reading import note
    from streamd.tracing.follow import follow_money

    found = follow_money(graph, name, backwards=backwards, min_share=config.flow.prune)
    holdings = [holding for holding in found.holdings if holding.share > 0]
    note(
        f"Following the {found.total:.10g} {graph.unit}".rstrip()
        + f" that it {'received' if backwards else 'paid'}."
    )
    if found.unfollowed:
        note(f"{100 * found.unfollowed:.3g}% was lost from sight, in parts too small to follow.")
    if found.truncated:
        note("The result is truncated: the money reached too many transfers to follow them all.")
    columns = {
        "node": [holding.node for holding in holdings],
        "share": np.array([holding.share for holding in holdings]),
    }
    if details:
        columns |= {
            "amount": np.array([holding.amount for holding in holdings]),
            "hops": np.array([holding.hops for holding in holdings]),
            "end": [holding.end for holding in holdings],
            "path": [
                " > ".join(
                    [
                        *(step.source for step in holding.path[:1]),
                        *(step.target for step in holding.path),
                    ]
                )
                for holding in holdings
            ],
            "ids": [
                " ".join(dict.fromkeys(step.id for step in holding.path if step.id))
                for holding in holdings
            ],
        }
    analysing.write_columns(columns)
