"""From a frozen graph's log to a snapshot."""

from __future__ import annotations

import numpy as np

from connectors.events import ATTRIBUTE_PREFIX
from streamd.compute.kernels import Array, lean_kernel, prefetch
from streamd.graph.frozen import FrozenGraph
from streamd.graph.layout import ATTRIBUTE, EDGE, RELAY, RETAINED, SERVICE
from streamd.graph.snapshot import Snapshot
from streamd.graph.text import as_column, as_list


def snapshot_of(graph: FrozenGraph, most_transfers: int | None = None) -> Snapshot:
    """Of the window, or its latest transfers. Equal windows give equal snapshots."""
    log, first = graph.log, 0
    edges = log.state >= EDGE
    if most_transfers is not None and graph.scalars["transfers"] > most_transfers:
        first = int(np.flatnonzero(edges)[-most_transfers])
        edges[:first] = False
    new_number, old_number = graph.numbering(edges)
    source, target = new_number[log.source[edges]], new_number[log.target[edges]]
    nodes = len(old_number)
    order = _by_pair(source, target, nodes)
    source, target = source[order], target[order]
    starts_pair = np.ones(len(order) + 1, np.bool_)
    starts_pair[1:-1] = (source[1:] != source[:-1]) | (target[1:] != target[:-1])
    bounds = np.flatnonzero(starts_pair)
    source, target = source[bounds[:-1]], target[bounds[:-1]]
    weight = np.empty(len(source))
    _sum_runs(log.weight[edges][order], bounds, weight)
    flags = graph.flags[old_number]
    rows, keepers = _rows(graph, RETAINED, new_number, first)
    return Snapshot(
        names=as_column(graph.spans[old_number], graph.text),
        indptr=np.append(0, np.cumsum(np.bincount(source, minlength=nodes))),
        indices=target,
        weight=weight,
        count=np.diff(bounds).astype(np.int32),
        retained=np.bincount(keepers, log.weight[rows], nodes).astype(np.float64, copy=False),
        relay=flags & RELAY != 0,
        service=flags & SERVICE != 0,
        node_attributes=_node_attributes(graph, new_number, nodes),
        edge_attributes={
            name: _latest(values[edges][order], bounds)
            for name, values in sorted(graph.attributes.items())
        },
    )


@lean_kernel
def _sort_stably(key: Array, order: Array, starts: Array, into: Array) -> None:
    """A counting sort of `order` by `key[order]`; `starts` is zero, with a place for each key."""
    for value in key:
        starts[value + 1] += 1
    for value in range(1, len(starts)):
        starts[value] += starts[value - 1]
    for at in range(len(order)):
        prefetch(key, order[min(at + 16, len(order) - 1)])
        value = key[order[at]]
        into[starts[value]] = order[at]
        starts[value] += 1


@lean_kernel
def _sum_runs(values: Array, bounds: Array, sums: Array) -> None:
    """Neumaier's compensated sum of each run, which all but hides the order of arrival."""
    for run in range(len(sums)):
        total = lost = 0.0
        for at in range(bounds[run], bounds[run + 1]):
            value = values[at]
            small, large = (value, total) if abs(total) >= abs(value) else (total, value)
            total += value
            lost += (large - total) + small
        sums[run] = total + lost


def _by_pair(source: Array, target: Array, nodes: int) -> Array:
    order = np.arange(len(source), dtype=np.int32)
    for key in (target, source):
        order, unsorted = np.empty_like(order), order
        _sort_stably(key, unsorted, np.zeros(nodes + 1, np.int32), order)
    return order


def _rows(graph: FrozenGraph, state: int, new_number: Array, first: int = 0) -> tuple[Array, Array]:
    """The rows in a state whose source is in the snapshot, and that source."""
    rows = first + np.flatnonzero(graph.log.state[first:] == state)
    nodes = new_number[graph.log.source[rows]]
    return rows[nodes >= 0], nodes[nodes >= 0]


def _node_attributes(graph: FrozenGraph, new_number: Array, count: int) -> dict[str, Array]:
    rows, nodes = _rows(graph, ATTRIBUTE, new_number)
    no_placeholder = graph.log.source[rows] != graph.log.target[rows]
    rows, nodes = rows[no_placeholder], nodes[no_placeholder]
    attribute = graph.log.target[rows]
    kinds = np.unique(attribute)
    columns = {}
    for name, kind in sorted(zip(as_list(graph.spans[kinds], graph.text), kinds, strict=True)):
        values = columns[name.removeprefix(ATTRIBUTE_PREFIX)] = np.full(count, np.nan)
        values[nodes[attribute == kind]] = graph.log.weight[rows[attribute == kind]]
    return columns


def _latest(values: Array, bounds: Array) -> Array:
    """The last value of each run that is set."""
    if len(values) == 0:
        return values
    last = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), bounds[:-1])
    return np.where(last >= 0, values[last], np.nan)
