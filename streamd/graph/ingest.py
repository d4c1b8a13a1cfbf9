"""Applying records to the graph, one after another, in compiled code."""

import math
from typing import Any

from connectors.events import Kind
from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.graph.adjacency import place
from streamd.graph.expiry import next_to_leave, push_straggler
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
from streamd.graph.payments import PaymentTable, Records, enter, is_duplicate
from streamd.graph.rows import link_row, remove_row
from streamd.graph.slots import home

_DELETE, _DELETE_NODE, _ATTRIBUTES = int(Kind.DELETE), int(Kind.DELETE_NODE), int(Kind.ATTRIBUTES)
_AHEAD = 8  # rows between asking for memory and needing it


@step
def _write_row(log: Log, at: int, records: Records, row: int, kind: int) -> None:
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


@step
def _admit(tally: Any, ledger: PaymentTable, records: Records, record: int, time: float) -> bool:
    if records.block[record] < 0:
        tally.retracted += 1
    elif time <= tally.clock - tally.window:
        tally.late += 1
    elif is_duplicate(tally, ledger, records.key[record], records.block[record]):
        tally.duplicates += 1
    else:
        tally.events += 1
        tally.clock = max(tally.clock, time)
        return True
    return False


@lean_kernel
def apply_records(
    graph: Arrays, ledger: PaymentTable, records: Records, start: int, stop: int
) -> int:
    """The caller has made room for every row and id.

    Returns `stop`, or the record for which the table of pairs must first grow.
    """
    tally, log = graph.tally[0], graph.log
    for record in range(start, stop):
        first, end = records.first_row[record], records.first_row[record + 1]
        if not has_room(tally, graph.pairs, end - first):
            return record
        ahead = records.key[min(record + _AHEAD, len(records.key) - 1)]
        prefetch(ledger.slots, home(ledger.slots, ahead))
        time, kind = records.time[record], records.kind[record]
        if math.isnan(time):
            time = tally.clock if tally.clock > -math.inf else 0.0
        if not _admit(tally, ledger, records, record, time):
            continue
        payment = enter(tally, ledger, records, record, time)
        for row in range(first, end):
            _prefetch_rows(graph.adjacency, records.source, records.target, row)
            if kind in (_DELETE, _DELETE_NODE):
                target = records.target[row] if kind == _DELETE else -1
                _delete(graph, records.source[row], target, time)
                continue
            at = tally.end
            tally.end += 1
            _write_row(log, at, records, row, kind)
            log.time[at], log.payment[at] = time, payment
            link_row(graph, at)
            if time < tally.clock and tally.window < math.inf:
                push_straggler(tally, graph.stragglers, log.time, at)
        while True:
            gone = next_to_leave(tally, log, graph.stragglers, ledger.payments.serial)
            if gone < 0:
                break
            _prefetch_rows(graph.adjacency, log.source, log.target, gone)
            _remove(graph, gone)
    return stop


@lean_kernel
def remove_rows(graph: Arrays, rows: Array) -> None:
    for row in rows:
        _remove(graph, row)
