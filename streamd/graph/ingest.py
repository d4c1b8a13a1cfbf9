"""Applying records to the graph, one after another, in compiled code."""

import math
from typing import Any

from connectors.events import Kind
from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.graph.adjacency import place
from streamd.graph.expiry import next_to_leave, push_out_of_order
from streamd.graph.layout import (
    ATTRIBUTE,
    DISTRUST,
    EDGE,
    INDEX_SHIFT,
    RETAINED,
    Adjacency,
    Arrays,
    Log,
)
from streamd.graph.pairs import has_room
from streamd.graph.payments import (
    PaymentTable,
    StagedRecords,
    enter,
    forget_if_retracted,
    is_duplicate,
)
from streamd.graph.rows import link_row, remove_row
from streamd.graph.slots import home

_DELETE, _DELETE_NODE, _ATTRIBUTES = int(Kind.DELETE), int(Kind.DELETE_NODE), int(Kind.ATTRIBUTES)
_RETRACT = int(Kind.RETRACT)
_AHEAD = 8  # rows between asking for memory and needing it


@step
def _write_row(log: Log, at: int, records: StagedRecords, row: int, kind: int) -> None:
    source, target, weight = records.source[row], records.target[row], records.weight[row]
    log.source[at], log.target[at], log.weight[at] = source, target, weight
    if kind == _ATTRIBUTES:
        log.state[at] = ATTRIBUTE
    elif source == target:
        log.state[at] = RETAINED
    else:
        log.state[at] = DISTRUST if weight < 0 else EDGE
    records.placed[row] = at


@step
def _prefetch_rows(adjacency: Adjacency, source: Array, target: Array, row: int) -> None:
    """Ask for the nodes of a row far ahead, and for both ends of their rings in a nearer one."""
    far, near = min(row + 2 * _AHEAD, len(source) - 1), min(row + _AHEAD, len(source) - 1)
    for column in (source, target):
        prefetch(adjacency.nodes, column[far])
        node = adjacency.nodes[column[near]]
        prefetch(adjacency.entries, place(node, 0))
        prefetch(adjacency.entries, place(node, node.size))


@lean_kernel
def _remove(graph: Arrays, row: int) -> None:
    remove_row(graph, row)


@step
def _delete(graph: Arrays, source: int, target: int, time: float) -> None:
    """Remove the transfers from source to target up to `time`. A target of -1 means all of them."""
    nodes, entries, log = graph.adjacency.nodes, graph.adjacency.entries, graph.log
    node = nodes[target if target >= 0 and nodes[target].size < nodes[source].size else source]
    for rank in range(node.size - 1, -1, -1):
        row = entries[place(node, rank)].transfer >> INDEX_SHIFT
        matches = target < 0 or (log.source[row] == source and log.target[row] == target)
        if matches and log.time[row] <= time:
            _remove(graph, row)


@lean_kernel
def _retract(graph: Arrays, table: PaymentTable, records: StagedRecords, record: int) -> None:
    """Remove the latest transfer that the record names, if there is one."""
    nodes, entries, log = graph.adjacency.nodes, graph.adjacency.entries, graph.log
    own, key = records.first_row[record], records.key[record]
    source, target = records.source[own], records.target[own]
    node = nodes[target if nodes[target].size < nodes[source].size else source]
    for rank in range(node.size - 1, -1, -1):
        row = entries[place(node, rank)].transfer >> INDEX_SHIFT
        if (log.source[row] == source and log.target[row] == target) and (
            log.weight[row] == records.weight[own]
            if key == 0
            else forget_if_retracted(table.payments, log.payment[row], key, log.weight[row])
        ):
            _remove(graph, row)
            return


@step
def _admit(
    scalars: Any, table: PaymentTable, records: StagedRecords, record: int, time: float
) -> bool:
    if records.block[record] < 0:
        scalars.retracted += 1
    elif time <= scalars.clock - scalars.window:
        scalars.late += 1
    elif records.kind[record] != _RETRACT and is_duplicate(
        scalars, table, records.key[record], records.block[record]
    ):
        scalars.duplicates += 1
    else:
        scalars.events += 1
        scalars.clock = max(scalars.clock, time)
        return True
    return False


@lean_kernel
def apply_records(
    graph: Arrays, table: PaymentTable, records: StagedRecords, start: int, stop: int
) -> int:
    """The caller has made room for every row and id.

    Returns `stop`, or the record for which the table of pairs must first grow.
    """
    scalars, log = graph.scalars[0], graph.log
    for record in range(start, stop):
        first, end = records.first_row[record], records.first_row[record + 1]
        if not has_room(scalars, graph.pairs, end - first):
            return record
        ahead = records.key[min(record + _AHEAD, len(records.key) - 1)]
        prefetch(table.slots, home(table.slots, ahead))
        time, kind = records.time[record], records.kind[record]
        if math.isnan(time):
            time = scalars.clock if scalars.clock > -math.inf else 0.0
        if not _admit(scalars, table, records, record, time):
            continue
        if kind == _RETRACT:
            _retract(graph, table, records, record)
            payment, end = -1, first
        else:
            payment = enter(scalars, table, records, record, time)
        for row in range(first, end):
            _prefetch_rows(graph.adjacency, records.source, records.target, row)
            if kind in (_DELETE, _DELETE_NODE):
                target = records.target[row] if kind == _DELETE else -1
                _delete(graph, records.source[row], target, time)
                continue
            at = scalars.end
            scalars.end += 1
            _write_row(log, at, records, row, kind)
            log.time[at], log.payment[at] = time, payment
            link_row(graph, at)
            if time < scalars.clock and scalars.window < math.inf:
                push_out_of_order(scalars, graph.out_of_order, log.time, at)
        while True:
            gone = next_to_leave(scalars, log, graph.out_of_order, table.payments.serial)
            if gone < 0:
                break
            _prefetch_rows(graph.adjacency, log.source, log.target, gone)
            _remove(graph, gone)
    return stop


@lean_kernel
def remove_rows(graph: Arrays, rows: Array) -> None:
    """Remove the live log rows with these indices."""
    for row in rows:
        _remove(graph, row)
