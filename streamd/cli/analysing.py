"""What `centrality`, `clusters` and `trace` share: their options, their graph and their CSV."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from connectors.errors import InputError
from streamd.cli.reading import note, read_tagged
from streamd.graph.view import Direction, Weighting

if TYPE_CHECKING:
    from streamd.compute.kernels import Array
    from streamd.config import Config
    from streamd.findings.results import Clusters, Scores
    from streamd.graph.snapshot import Snapshot

Undirected = Annotated[bool, Option("--undirected", help="Follow edges both ways.")]
Reversed = Annotated[bool, Option("--reversed", help="Follow edges against their direction.")]
Weights = Annotated[Weighting | None, Option("--weighting", help="What an edge weighs.")]
Attributes = Annotated[
    Path | None, Option("--attributes", metavar="FILE", help="Node attributes as CSV: node,risk.")
]

# The table whose `weighting` a method reads. The others count each edge once, or choose themselves.
_WEIGHTED = {
    "markov": "markov",
    "absorption": "markov",
    "flow": "flow",
    **dict.fromkeys(("influence", "trust", "topic", "twisted"), "twisted"),
}
_INSTEAD = {"path": "; use --method flow", "tour": "; set walker.bias"}
_DIGITS = 12


def direction_of(undirected: bool, backwards: bool) -> Direction:
    """What `--undirected` and `--reversed` ask for."""
    if undirected and backwards:
        raise InputError("give --undirected or --reversed, not both")
    return "undirected" if undirected else "reversed" if backwards else "directed"


def weighting_flag(method: str, weighting: Weighting | None) -> dict[str, object]:
    """The setting that `--weighting` stands for with this method."""
    if method in _WEIGHTED:
        return {f"{_WEIGHTED[method]}.weighting": weighting}
    if weighting not in (None, "none"):
        raise InputError(f"{method} does not take --weighting{_INSTEAD.get(method, '')}")
    return {}


def read_snapshot(
    files: list[str], config: Config, attributes: Path | None
) -> tuple[Snapshot, Array]:
    """The graph with its attributes and tags, and the numbers of the watched nodes."""
    from connectors.attributes import load_attributes
    from streamd.graph.convert import find_nodes, with_attributes
    from streamd.graph.spellings import possible_names

    given = load_attributes(attributes) if attributes else {}
    graph, watchlist = read_tagged(files, config)
    for name, values in given.items():
        former = graph.former_names
        named = {n: value for node, value in values.items() for n in possible_names(node, former)}
        given[name] = graph.for_every_asset(named | values)
    tagged = {n: graph.for_every_asset(v) for n, v in watchlist.node_attributes().items()}
    if given and not any((graph.find_all(values) >= 0).any() for values in given.values()):
        raise InputError(f"no node of {attributes} is in the graph; check that the names match")
    snapshot = with_attributes(graph.snapshot(), tagged | given)
    watched = find_nodes(snapshot, graph.in_every_asset(watchlist.watched))
    return snapshot, watched[watched >= 0]


def run_method(
    method: Callable[..., Scores | Clusters], snapshot: Snapshot, config: Config, **options: Any
) -> Scores | Clusters:
    """The result of a centrality or a clustering, with its remarks reported. See `Options`."""
    from streamd.centrality.options import Options
    from streamd.compute.dask_pool import open_pool

    with open_pool(config.recompute.scheduler, config.threads, note) as pool:
        result = method(snapshot, config.methods, Options(**options, pool=pool))
    report(result)
    return result


def write_listing(
    snapshot: Snapshot, result: Scores | Clusters, heading: str, details: bool
) -> None:
    """Print CSV with the columns `node` and `heading`, and with `details` all the others."""
    from streamd.recompute.listing import listing_of

    names, listing = snapshot.names.to_pylist(), listing_of(snapshot, result)
    columns = {heading: listing.values, **(listing.details if details else {})}
    write_columns({"node": [names[node] for node in listing.nodes.tolist()], **columns})


def write_columns(columns: Mapping[str, Any]) -> None:
    """Print CSV, with floats rounded to 12 digits."""
    from connectors.spreadsheet import write_csv

    write_csv(sys.stdout, {name: _rounded(column) for name, column in columns.items()})
    sys.stdout.flush()


def report(result: Scores | Clusters) -> None:
    """Figures and notes go to standard error."""
    if result.figures:
        note(", ".join(f"{name} {value:.6g}" for name, value in result.figures.items()))
    for text in result.notes:
        note(text)
    if result.truncated:
        note("The result is truncated.")


def _rounded(column: Any) -> Any:
    """Without the last digits, which hold only rounding error."""
    import numpy as np

    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return column
    return np.array([float(f"{value:.{_DIGITS}g}") for value in column.tolist()])
