"""Snapshots of other libraries' graphs, and node attributes from outside the stream."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from connectors.arrays import strings
from connectors.errors import InputError
from streamd.compute.kernels import Array
from streamd.graph.name_index import NameIndex, name_keys
from streamd.graph.name_text import NameList
from streamd.graph.snapshot import Snapshot

_NUMBER = (Real, Decimal, np.bool_)


class Converted(NamedTuple):
    snapshot: Snapshot
    keys: Sequence[Hashable]  # what the caller calls each node
    undirected: bool  # each edge is stored once, in either direction


def convert(graph: Any, weight: str | None = "weight") -> Converted:
    """A streamd graph, a NetworkX graph, or a square SciPy or NumPy matrix, as a snapshot.

    Parallel edges add up, and a self-loop is an amount that its node retained.
    """
    if hasattr(graph, "snapshot"):
        snapshot = graph.snapshot()
        return Converted(snapshot, snapshot.names.to_pylist(), undirected=False)
    if hasattr(graph, "is_directed"):
        return _from_networkx(graph, weight)
    if hasattr(graph, "tocoo") or isinstance(graph, np.ndarray):
        return _from_matrix(graph)
    raise InputError(
        "expected a NetworkX graph, a SciPy matrix, a streamd graph, a table or a path, "
        f"not {type(graph).__name__}"
    )


def find_nodes(snapshot: Snapshot, names: Iterable[str]) -> Array:
    """The number of each name in the snapshot, or -1."""
    return NameIndex.of(snapshot.name_list.hashes()).find(name_keys(strings(names)))


def with_attributes(snapshot: Snapshot, attributes: Mapping[str, Mapping[str, float]]) -> Snapshot:
    """Add values, given by attribute and node name, over those that arrived as events."""
    columns = dict(snapshot.node_attributes)
    for attribute, values in attributes.items():
        if values and len(snapshot):
            column = columns.get(attribute, np.full(len(snapshot), np.nan)).copy()
            nodes = find_nodes(snapshot, values)
            column[nodes[nodes >= 0]] = np.fromiter(values.values(), np.float64)[nodes >= 0]
            columns[attribute] = column
    return replace(snapshot, node_attributes=columns)


def from_edges(
    names: Iterable[str],
    source: Array,
    target: Array,
    weight: Array,
    edge_attributes: Mapping[str, Array] | None = None,
) -> Snapshot:
    """A snapshot of edges between numbered nodes. The last of a pair sets its attributes."""
    if not np.isfinite(weight).all():
        raise InputError("every edge weight must be a finite number")
    column, loop = strings(names), source == target
    n, edges = len(column), np.flatnonzero(~loop)[::-1]
    pairs, last, pair, count = np.unique(
        source[edges].astype(np.int64) * n + target[edges],
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    return Snapshot(
        name_list=NameList.of(column),
        indptr=np.searchsorted(pairs, np.arange(n + 1) * n),
        indices=(pairs % max(n, 1)).astype(np.int32),
        weight=np.bincount(pair, weight[edges], len(pairs)).astype(np.float64),
        count=count.astype(np.int32),
        retained=np.bincount(source[loop], weight[loop], n).astype(np.float64),
        relay=np.zeros(n, np.bool_),
        service=np.zeros(n, np.bool_),
        edge_attributes={name: v[edges[last]] for name, v in (edge_attributes or {}).items()},
    )


def _from_matrix(matrix: Any) -> Converted:
    from scipy.sparse import coo_array

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"an adjacency matrix must be square; this one has shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"an adjacency matrix must hold real numbers, not {matrix.dtype}")
    entries = coo_array(matrix.astype(np.float64))
    entries.eliminate_zeros()
    keys = range(matrix.shape[0])
    return Converted(
        from_edges(map(str, keys), entries.row, entries.col, entries.data), keys, False
    )


def _from_networkx(graph: Any, weight: str | None) -> Converted:
    keys, edges = list(graph), list(graph.edges(data=True))
    number = {key: at for at, key in enumerate(keys)}
    amounts = [data.get(weight, 1.0) for _, _, data in edges]
    for (source, target, _), amount in zip(edges, amounts, strict=True):
        if not isinstance(amount, _NUMBER):
            raise InputError(
                f"the {weight} of edge {source!r}, {target!r} is not a number: {amount!r}"
            )
    names = list(map(str, keys))
    snapshot = from_edges(
        names if len(set(names)) == len(keys) else map(repr, enumerate(keys)),
        np.fromiter((number[edge[0]] for edge in edges), np.int64),
        np.fromiter((number[edge[1]] for edge in edges), np.int64),
        np.array(amounts, np.float64),
        _numeric_columns([edge[2] for edge in edges]),
    )
    attributes = _numeric_columns([data for _, data in graph.nodes(data=True)])
    relay, service = (
        attributes.pop(flag, np.zeros(len(keys))) > 0 for flag in ("relay", "service")
    )
    snapshot = replace(snapshot, relay=relay, service=service, node_attributes=attributes)
    return Converted(snapshot, keys, not graph.is_directed())


def _numeric_columns(records: Sequence[Mapping[Any, Any]]) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for at, record in enumerate(records):
        for name, value in record.items():
            if isinstance(name, str) and isinstance(value, _NUMBER):
                if name not in columns:
                    columns[name] = np.full(len(records), np.nan)
                columns[name][at] = value
    return columns
