"""Each method as a function of a graph: NetworkX's, a SciPy matrix, streamd's, a table or a path.

All take these keywords, and the settings of the method's own table, such as `steps=3`:

    direction   "directed", "reversed" or "undirected"; an undirected graph is always the last
    weight      the NetworkX edge attribute that holds amounts: "weight", another, or None
    attributes  node attributes beside the graph's own: {attribute: {node: value}}
    exact       refuse rather than estimate, prune or truncate
    seed, threads, scheduler
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar, get_args

import numpy as np
import pyarrow as pa
from msgspec import Struct
from msgspec.structs import asdict, fields, replace

from connectors.addresses import same_owner
from connectors.errors import InputError
from connectors.formats.tables.frames import is_frame
from connectors.span import Span
from connectors.tags import Tag
from streamd.archive.past import Past
from streamd.archive.screening import Screened, Screenings
from streamd.centrality.options import Options
from streamd.compute.dask_pool import open_pool
from streamd.config import Config
from streamd.config_loader import load_config, setting_types
from streamd.files import ask, open_past, read_graph
from streamd.findings.records import Community
from streamd.findings.results import Clusters, Scores
from streamd.findings.tables import column_of, table_of
from streamd.graph.convert import Converted, convert, with_attributes
from streamd.graph.view import Direction
from streamd.graph.window import Graph
from streamd.recompute.listing import listing_of
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS
from streamd.tracing.records import Holding, Path, Reach, Trace
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Lists, Watchlist

V = TypeVar("V")
R = TypeVar("R", bound=Struct)

_SHARED = {"seed": "seed", "threads": "threads", "scheduler": "recompute.scheduler"}
_IGNORES_TIME = (
    "Times were ignored, so a payment made before the money came is followed too; "
    "in_time=True heeds them."
)


class Result(dict[Hashable, V]):
    """A value for each node: highest score first, or largest cluster first."""

    truncated: bool  # a work budget ran out, or the input is known to lack transfers
    notes: tuple[str, ...]  # what was estimated, pruned or left out
    figures: dict[str, float]  # of the whole graph: "centralization", "modularity", "theta"
    details: dict[str, dict[Hashable, Any]]  # more values by node: "error", "pruned", "level_1"
    _heading = "score"  # of the values, in a table
    _holdings: Sequence[Holding] | None = None  # of a trace in time

    def __missing__(self, node: Hashable) -> V:
        """An address is found in any of its spellings."""
        if (key := _key_among(self, node)) not in self:
            raise KeyError(node)
        return self[key]


class Records(list[R]):
    """A list that knows the kind of its records, so that its table has columns when it is empty."""

    truncated: bool = False  # as in `Result`
    notes: tuple[str, ...] = ()  # what was found, and what was not searched
    _kind: type[Struct]
    _units: Mapping[str, str] = MappingProxyType({})  # of paths: by the payer of each transfer


def markov_centrality(graph: Any, **options: Any) -> Result[float]:
    """The entropy, in bits, of where a random walk from each node stops. Table: `markov`."""
    return _run("markov", graph, options, "markov")


def path_centrality(graph: Any, **options: Any) -> Result[float]:
    """The entropy of where an evenly chosen simple path ends. Table: `flow`."""
    return _run("path", graph, options, "flow")


def flow_centrality(graph: Any, **options: Any) -> Result[float]:
    """The entropy of where each node's money ends up. Table: `flow`."""
    return _run("flow", graph, options, "flow")


def density_centrality(graph: Any, **options: Any) -> Result[float]:
    """The base-10 entropy of each node's clique-weighted links. Table: `density`."""
    return _run("density", graph, options, "density")


def clique_centrality(graph: Any, **options: Any) -> Result[float]:
    """The sum of each node's clique-weighted links. Table: `density`."""
    return _run("clique", graph, options, "density")


def influence_centrality(graph: Any, **options: Any) -> Result[float]:
    """Each node's share of paths twisted by the product of their signs. Table: `twisted`."""
    return _run("influence", graph, options, "twisted")


def trust_centrality(graph: Any, **options: Any) -> Result[float]:
    """Each node's share of paths twisted by their least sign. Table: `twisted`."""
    return _run("trust", graph, options, "twisted")


def topic_centrality(graph: Any, **options: Any) -> Result[float]:
    """Each node's share of paths twisted by their least topic affinity. Table: `twisted`."""
    return _run("topic", graph, options, "twisted")


def tour_centrality(graph: Any, **options: Any) -> Result[float]:
    """How often the entropy walker's tours visit each node. Table: `walker`."""
    return _run("tour", graph, options, "walker")


def absorption_clusters(graph: Any, **options: Any) -> Result[int]:
    """Clusters of nodes whose walks stop in the same places. Tables: `absorption`, `markov`."""
    return _run("absorption", graph, options, "absorption", "markov")


def cdce_clusters(graph: Any, **options: Any) -> Result[int]:
    """Clusters grown from the peaks of density centrality. Table: `density`."""
    return _run("cdce", graph, options, "density")


def twisted_clusters(graph: Any, **options: Any) -> Result[int]:
    """Clusters of greatest modularity in a twisted sample. Table: `twisted`."""
    return _run("twisted", graph, options, "twisted")


def distance_clusters(distances: Any = None, *, points: Any = None, **settings: Any) -> Result[int]:
    """Clusters of the rows of a full distance matrix, or of points. Table: `twisted`."""
    from streamd.clustering.distance import matrix_clusters, squared_distances

    config = _config(("twisted",), settings)
    if (distances is None) == (points is None) or hasattr(distances, "tocoo"):
        raise InputError("give either a dense matrix of distances or points=, a row for each")
    if config.twisted.cluster_by not in ("distance", "cohesion"):
        raise InputError('distances and points are clustered by "distance" or "cohesion"')
    table = np.atleast_1d(np.asarray(distances if points is None else points, np.float64))
    if points is not None:
        table = squared_distances(table[:, None] if table.ndim == 1 else table)
    found = matrix_clusters(table, config.twisted, config.seed)
    return _result(convert(np.eye(len(table), dtype=np.bool_)), found)


def trace(
    graph: Any, node: Hashable, *, backwards: bool = False, in_time: bool = False, **options: Any
) -> Result[float]:
    """The share of a node's money that ends up at each node, or came from it. Table: `flow`.

    With `in_time` it follows coins, or else only transfers that were made after the money came,
    between the times `since` and `until`, and ends at the services among `tags`.
    """
    from streamd.centrality.flow.centrality import trace_flow

    if in_time:
        return _trace_in_time(graph, str(node), backwards, **options)
    if {"since", "until", "tags"} & set(options):
        raise InputError("since, until and tags go with in_time=True, or with read_graph")
    graph, view = _read(graph), {"direction": "reversed"} if backwards else {}
    source, config, call = _prepare(graph, ("flow",), options | view)
    if (node := _key_among(source.keys, node)) not in source.keys:
        raise InputError(f"there is no node {node!r} in the graph")
    shares = trace_flow(source.snapshot, source.keys.index(node), config.flow, call)
    result = _result(source, shares)
    result._heading = "share"
    if isinstance(graph, Graph):
        result.notes += (_IGNORES_TIME,)
    return result


def _trace_in_time(
    graph: Any,
    node: str,
    backwards: bool,
    since: Any = None,
    until: Any = None,
    tags: Iterable[Tag] = (),
    **options: Any,
) -> Result[float]:
    from streamd.tracing.questions import nodes_of, where_money_went

    if unused := set(options) - {"prune", *_SHARED}:
        raise InputError(
            "a trace in time follows amounts, and takes since, until, tags and prune; "
            f"leave out {', '.join(sorted(unused))}"
        )
    config, span = _config(("flow",), options), _span(since, until)

    def follow(graph: Graph) -> tuple[Trace, list[str]]:
        name, *others = nodes_of(graph, node)
        hint = f"This follows {name}. In other assets, trace {' or '.join(others[:5])}."
        prune, watch = config.flow.prune, config.watch
        found, notes = where_money_went(graph, name, prune, watch, backwards, span)
        return found, [hint, *notes] if others else notes

    found, notes, lacks = ask(_past(graph, tags), [node], follow, span)
    result: Result[float] = Result((holding.node, holding.share) for holding in found.holdings)
    result.truncated, result.notes = found.truncated or lacks, tuple(notes)
    result._holdings = found.holdings
    result.figures = {name: it for name, it in asdict(found).items() if isinstance(it, float)}
    result.details = {
        field.name: {holding.node: getattr(holding, field.name) for holding in found.holdings}
        for field in fields(Holding)
        if field.name not in ("node", "share")
    }
    return result


def find_paths(
    graph: Any,
    source: Hashable,
    target: Hashable,
    *,
    limit: int = 20,
    since: Any = None,
    until: Any = None,
    tags: Iterable[Tag] = (),
) -> Records[Path]:
    """The `limit` largest paths in time by which `source`'s money reached `target`, in each asset.

    The list's `notes` say how much arrived in all, and where the search lost sight of the rest.
    """
    from streamd.tracing.questions import nodes_of, paths_between

    if not isinstance(limit, int | np.integer) or limit < 1:
        raise InputError(f"limit is the most paths to list, 1 or more; not {limit!r}")
    span, ends = _span(since, until), [str(source), str(target)]

    def search(graph: Graph) -> tuple[tuple[list[Reach], Graph], list[str]]:
        sources, targets = (nodes_of(graph, end) for end in ends)
        reaches, notes = paths_between(graph, sources, targets, int(limit), "limit", span)
        return (reaches, graph), notes

    (reaches, searched), notes, lacks = ask(_past(graph, tags), ends, search, span)
    paths = _records(Path, (path for found in reaches for path in found.paths))
    paths.notes = tuple(notes)
    paths.truncated = lacks or any(found.limits.truncated for found in reaches)
    payers = {step.source for path in paths for step in path.transfers}
    paths._units = {node: searched.unit_of(node) for node in payers}
    return paths


def screen(
    graph: Any,
    address: Hashable | None = None,
    *,
    transaction: str = "",
    tags: Iterable[Tag] = (),
    since: Any = None,
    until: Any = None,
) -> Screened:
    """Whether an address or a payment is `exposed` to the risky ones among `tags`, as `verdict`.

    It is `clear` only if all its money was followed, and else `incomplete`, with `reasons`. The
    dates choose among the address's own transfers; the search from them has no date.
    """
    past, name = _past(graph, tags), "" if address is None else str(address)
    watchlist = past.window.watchlist or Watchlist(WatchSettings())
    return Screenings(past, watchlist).of(name, transaction, _span(since, until))


def find_communities(
    graph: Any,
    *,
    around: Hashable | None = None,
    cycles: bool = False,
    weight: str | None = "weight",
    **settings: Any,
) -> list[Community]:
    """Small groups that keep to themselves, best first. Tables: `walker`, `cycles`.

    Only a table, a path or a streamd graph has the times that `cycles` and `circulates` need.
    """
    config, graph = _config(("walker", "cycles"), settings), _read(graph)
    if isinstance(graph, Graph):
        centre = None if around is None else str(around)
        return _records(Community, _communities(graph, config, centre, cycles))
    if cycles:
        raise InputError("round trips need the times of transfers; pass a streamd graph")
    snapshot, keys, _ = convert(graph, weight)
    names = snapshot.names.to_pylist()
    name = dict(zip(keys, names, strict=True)).get(_key_among(keys, around))
    if around is not None and name is None:
        raise InputError(f"there is no node {around!r} in the graph")
    key = dict(zip(names, keys, strict=True))
    communities = (
        replace(found, members=tuple(key[member] for member in found.members))
        for found in _communities(Graph.from_snapshot(snapshot), config, name, cycles)
    )
    return _records(Community, communities)


def to_table(results: Any) -> pa.Table:
    """Any result of the library as an Arrow table, with times as UTC timestamps.

    A dict by node has a row for each node, paths have one for each transfer of each path, and
    other records, alone or in a list, have one each.
    """
    if isinstance(results, Result):
        if results._holdings is not None:
            return table_of(results._holdings, Holding)
        columns = {results._heading: results, **results.details}
        values = {name: [each[node] for node in results] for name, each in columns.items()}
        return pa.table({"node": column_of(list(results)), **values})
    records = [results] if isinstance(results, Struct) else results
    kinds = {type(record) for record in records} if isinstance(records, list | tuple) else {object}
    if isinstance(records, Records):
        kinds.add(records._kind)
    if not kinds:
        return pa.table({})
    kind: Any = kinds.pop()
    if kinds or not issubclass(kind, Struct):
        raise InputError(
            "to_table takes what the library returns: a result by node, a record such as an "
            f"alert, or a list of records of one kind; not this {type(results).__name__}"
        )
    table = table_of(records, kind)
    if kind is not Path:
        return table
    table, units = _by_transfer(table), getattr(records, "_units", {})
    unit = pa.array([units.get(node) for node in table["source"].to_pylist()], pa.string())
    return table.add_column(table.column_names.index("weight") + 1, "unit", unit)


def _by_transfer(paths: pa.Table) -> pa.Table:
    """A row for each transfer, after its path's number, from 1, and the path's other fields."""
    import pyarrow.compute as pc

    steps = paths["transfers"].combine_chunks()
    path, transfers = pc.list_parent_indices(steps), pa.Table.from_struct_array(steps.flatten())
    table = paths.drop_columns("transfers").take(path).add_column(0, "path", pc.add(path, 1))
    return pa.table(table.columns + transfers.columns, table.column_names + transfers.column_names)


def _records(kind: type[R], records: Iterable[R]) -> Records[R]:
    found = Records(records)
    found._kind = kind
    return found


def _is_input(graph: Any) -> bool:
    return is_frame(graph) or isinstance(graph, str | os.PathLike)


def _read(graph: Any) -> Any:
    """A table or a path as a streamd graph. Anything else stays as it is."""
    return read_graph(graph) if _is_input(graph) else graph


def _past(graph: Any, tags: Iterable[Tag]) -> Past:
    lists = Lists(WatchSettings(), tuple(tags))
    if isinstance(graph, Graph) and lists.tags:
        raise InputError("a streamd graph keeps the tags that it was read with; see read_graph")
    if not (isinstance(graph, Graph) or _is_input(graph)):
        raise InputError(
            "following money in time needs the transfers, each with its time; pass a table, a "
            f"path or a streamd graph, not a {type(graph).__name__}"
        )
    return open_past(graph, lists)


def _span(since: Any, until: Any) -> Span:
    try:
        return Span.parse(*("" if time is None else str(time) for time in (since, until)))
    except ValueError as error:
        raise InputError(str(error)) from None


def _communities(graph: Graph, config: Config, around: str | None, cycles: bool) -> list[Community]:
    from streamd.communities import search

    if around is not None:
        return search.circles_around(graph, around, config.detection, cycles=cycles)
    with open_pool(config.recompute.scheduler, config.threads, warnings.warn) as pool:
        return search.find_communities(graph, config.detection, cycles=cycles, pool=pool)


def _run(method: str, graph: Any, options: dict[str, Any], *tables: str) -> Result[Any]:
    """A centrality or a clustering by its name. `tables` are those that hold its settings."""
    source, config, call = _prepare(graph, tables, options)
    run = CENTRALITIES.get(method) or CLUSTERINGS[method]
    with open_pool(config.recompute.scheduler, config.threads, warnings.warn) as pool:
        found = run(source.snapshot, config.methods, Options(call.direction, call.exact, pool=pool))
    return _result(source, found)


def _prepare(
    graph: Any, tables: tuple[str, ...], options: dict[str, Any]
) -> tuple[Converted, Config, Options]:
    """Take the common keywords out of `options`; the rest are settings."""
    direction, exact = options.pop("direction", "directed"), options.pop("exact", False)
    weight, attributes = options.pop("weight", "weight"), options.pop("attributes", None)
    if direction not in get_args(Direction):
        raise InputError(
            f"direction must be one of {', '.join(get_args(Direction))}, not {direction!r}"
        )
    config, source = _config(tables, options), convert(_read(graph), weight)
    if attributes:
        name = dict(zip(source.keys, source.snapshot.names.to_pylist(), strict=True))
        named = {
            attribute: {
                name[key]: value
                for node, value in values.items()
                if (key := _key_among(name, node)) in name
            }
            for attribute, values in attributes.items()
        }
        source = source._replace(snapshot=with_attributes(source.snapshot, named))
    return source, config, Options("undirected" if source.undirected else direction, exact)


def _key_among(keys: Container[Hashable], node: Hashable) -> Hashable:
    """The graph's own key for a node, which may spell the same address otherwise."""
    if node in keys or not isinstance(node, str):
        return node
    return next((name for name in same_owner(node) if name in keys), node)


def _config(tables: tuple[str, ...], settings: Mapping[str, Any]) -> Config:
    known, overrides = dict(setting_types()), {}
    for name, value in settings.items():
        keys = [f"{table}.{name}" for table in tables]
        key = _SHARED.get(name) or next((key for key in keys if key in known), keys[0])
        overrides[key] = _plain(key, value)
    return load_config(overrides=overrides)


def _plain(key: str, value: Any) -> Any:
    """A value as a config would hold it: no NumPy types, and the short forms spelt out."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if key == "twisted.topic" and isinstance(value, Iterable) and not isinstance(value, Mapping):
        return dict.fromkeys([value] if isinstance(value, str) else value, 1.0)
    if key in ("twisted.theta", "twisted.target") and isinstance(value, int | float):
        return [value]
    return value


def _result(source: Converted, found: Scores | Clusters) -> Result[Any]:
    listing = listing_of(source.snapshot, found)
    keys = [source.keys[node] for node in listing.nodes.tolist()]
    result: Result[Any] = Result(zip(keys, listing.values.tolist(), strict=True))
    result.truncated, result.notes = found.truncated, found.notes
    result.figures = dict(found.figures)
    result._heading = "cluster" if isinstance(found, Clusters) else "score"
    result.details = {
        name: dict(zip(keys, column.tolist(), strict=True))
        for name, column in listing.details.items()
    }
    return result
