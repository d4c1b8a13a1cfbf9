"""Applying records to the graph, one after another, in compiled code."""

import math
from typing import Any

from connectors.events import Kind
from streamd.compute.kernels import Array, lean_kernel, pasted_step, prefetch, step, subroutine
from streamd.graph.adjacency import place
from streamd.graph.coins.writing import (
    LOSES,
    NO_CONFLICT,
    IncomingCoins,
    StagedCoins,
    conflict_of,
    enter_coins,
)
from streamd.graph.layout import (
    ATTRIBUTE,
    CORE,
    DEAD,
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
    payment_with_key,
)
from streamd.graph.rows import (
    link_placeholder,
    link_row,
    next_to_leave,
    push_out_of_order,
    remove_row,
)
from streamd.graph.slots import home

_DELETE, _DELETE_NODE, _ATTRIBUTES = int(Kind.DELETE), int(Kind.DELETE_NODE), int(Kind.ATTRIBUTES)
_RETRACT, _COINJOIN, _FIRST_HEADER = int(Kind.RETRACT), int(Kind.COINJOIN), int(Kind.BLOCK)
_UPSERT, _ERASE = int(Kind.UPSERT), int(Kind.ERASE)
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
        prefetch(adjacency.nodes, 0 if node.flags & CORE else node.link)  # see core.py


@pasted_step
def _delete(graph: Arrays, source: int, target: int, time: float) -> None:
    """Remove the transfers from source to target up to `time`. A target of -1 means all of them."""
    nodes, entries, log = graph.adjacency.nodes, graph.adjacency.entries, graph.log
    node = nodes[target if target >= 0 and nodes[target].size < nodes[source].size else source]
    for rank in range(node.size - 1, -1, -1):
        row = entries[place(node, rank)].transfer >> INDEX_SHIFT
        matches = target < 0 or (log.source[row] == source and log.target[row] == target)
        if matches and log.time[row] <= time:
            remove_row(graph, row)


@pasted_step
def _retract(graph: Arrays, table: PaymentTable, records: StagedRecords, record: int) -> None:
    """Remove the latest transfer that the record names. With an id, its weight breaks ties."""
    nodes, entries, log = graph.adjacency.nodes, graph.adjacency.entries, graph.log
    own, key = records.first_row[record], records.key[record]
    source, target = records.source[own], records.target[own]
    node = nodes[target if nodes[target].size < nodes[source].size else source]
    for any_weight in range(1 if key == 0 else 2):
        for rank in range(node.size - 1, -1, -1):
            row = entries[place(node, rank)].transfer >> INDEX_SHIFT
            payment, weight = log.payment[row], log.weight[row]
            if (
                (log.source[row] == source and log.target[row] == target)
                and (any_weight > 0 or weight == records.weight[own])
                and (key == 0 or forget_if_retracted(table.payments, payment, key, weight))
            ):
                remove_row(graph, row)
                return


@step
def _last_row_of(scalars: Any, log: Log, payment: int) -> int:
    """The payment's last row in the log, or -1 if that is dead.

    It is a binary search: payments rise along the log, between rows that have none.
    """
    low, high, found = scalars.head, scalars.end, -1
    while low < high:
        row = middle = (low + high) >> 1
        while row < high and log.payment[row] < 0:
            row += 1
        if row < high and log.payment[row] <= payment:
            low, found = row + 1, row
        else:
            high = middle
    is_own = found >= 0 and log.payment[found] == payment
    return found if is_own and log.state[found] != DEAD else -1


@pasted_step
def _displace(graph: Arrays, table: PaymentTable, records: StagedRecords, record: int) -> None:
    """Remove the transfer that was upserted with the record's id, unless the record repeats it."""
    scalars, log, key = graph.scalars[0], graph.log, records.key[record]
    payment = payment_with_key(scalars, table, key) if key != 0 else -1
    if payment < 0:
        return
    row, own = _last_row_of(scalars, log, payment), records.first_row[record]
    if row >= 0:
        if (
            records.kind[record] == _UPSERT
            and log.source[row] == records.source[own]
            and log.target[row] == records.target[own]
            and log.weight[row] == records.weight[own]
            and (log.time[row] == records.time[record] or math.isnan(records.time[record]))
        ):
            return
        remove_row(graph, row)
    table.payments.key[payment], records.displaced[record] = 0, row


@step
def _is_new(
    scalars: Any, table: PaymentTable, records: StagedRecords, record: int, time: float
) -> bool:
    """Whether to apply the record; if not, count why."""
    if _FIRST_HEADER <= records.kind[record] < _UPSERT:
        return False
    if records.block[record] < 0:
        scalars.retracted += 1
    elif time <= scalars.clock - scalars.window:
        scalars.late += 1
    elif records.kind[record] != _RETRACT and is_duplicate(scalars, table, records, record):
        scalars.duplicates += 1
    else:
        return True
    return False


@step
def _next_row(graph: Arrays, time: float, payment: int) -> int:
    """Add a row to the log, whose other columns the caller fills."""
    scalars, log = graph.scalars[0], graph.log
    at = scalars.end
    scalars.end += 1
    log.time[at], log.payment[at] = time, payment
    if time < scalars.clock and scalars.window < math.inf:
        push_out_of_order(scalars, graph.out_of_order, log.time, at)
    return at


@subroutine
def _add_placeholders(graph: Arrays, nodes: Array, first_row: int, time: float) -> None:
    """Give a row to each of the newest transaction's nodes that has none from `first_row` on.

    It keeps the node's name in the window, and leads from the node to the transaction.
    """
    adjacency, log = graph.adjacency, graph.log
    for number in nodes:
        if number < 0:
            continue
        node = adjacency.nodes[number]
        newest = adjacency.entries[place(node, node.size - 1)].transfer if node.size else -1
        if newest >> INDEX_SHIFT < first_row:
            at = _next_row(graph, time, graph.scalars[0].payments - 1)
            log.source[at], log.target[at], log.weight[at] = number, number, 0.0
            log.state[at] = ATTRIBUTE
            link_placeholder(graph, at)


@step
def _nodes_of(staged: StagedCoins, record: int) -> tuple[Array, Array]:
    return (
        staged.input_node[staged.first_input[record] : staged.first_input[record + 1]],
        staged.output_node[staged.first_output[record] : staged.first_output[record + 1]],
    )


@step
def _expire(graph: Arrays, table: PaymentTable) -> None:
    log = graph.log
    while True:
        gone = next_to_leave(graph.scalars[0], log, graph.out_of_order, table.payments.serial)
        if gone < 0:
            break
        _prefetch_rows(graph.adjacency, log.source, log.target, gone)
        remove_row(graph, gone)


@lean_kernel
def apply_records(
    graph: Arrays,
    table: PaymentTable,
    records: StagedRecords,
    incoming: IncomingCoins | None,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """The caller has made room for every row, id and coin. Without coins, `incoming` is None.

    Returns `stop`, or the record that cannot be applied yet; and the transaction that must first
    be removed, as that record replaces it, or NO_CONFLICT if the table of pairs must first grow.
    """
    scalars = graph.scalars[0]
    for record in range(start, stop):
        first, end = records.first_row[record], records.first_row[record + 1]
        most_rows = end - first
        if incoming is not None:
            payers, payees = _nodes_of(incoming.staged, record)
            most_rows += len(payers) + len(payees)
        if not has_room(scalars, graph.pairs, most_rows):
            return record, NO_CONFLICT
        ahead = records.key[min(record + _AHEAD, len(records.key) - 1)]
        prefetch(table.slots, home(table.slots, ahead))
        time, kind = records.time[record], records.kind[record]
        if math.isnan(time):
            time = scalars.clock if scalars.clock > -math.inf else 0.0
        if kind >= _UPSERT:  # also if it is late: the row's time may have changed
            _displace(graph, table, records, record)
        if kind == _ERASE:
            scalars.events += 1
            continue
        if not _is_new(scalars, table, records, record, time):
            continue
        if incoming is not None and records.has_coins[record]:
            key, confirmed = records.key[record], records.block[record] != 0
            conflict = conflict_of(incoming, table, graph.scalars, record, key, confirmed)
            if conflict == LOSES:
                scalars.retracted += 1
                continue
            if conflict != NO_CONFLICT:
                return record, conflict
        scalars.events += 1
        scalars.clock, first_row = max(scalars.clock, time), scalars.end
        if kind == _RETRACT:
            _retract(graph, table, records, record)
            payment, end = -1, first
        else:
            payment = enter(scalars, table, records, record, time)
        for row in range(first, end):
            _prefetch_rows(graph.adjacency, records.source, records.target, row)
            if (kind == _DELETE) | (kind == _DELETE_NODE):  # `in` would import numba's lists
                target = records.target[row] if kind == _DELETE else -1
                _delete(graph, records.source[row], target, time)
            else:
                at = _next_row(graph, time, payment)
                if records.transaction[record]:
                    graph.log.transaction[at] = records.transaction[record]
                _write_row(graph.log, at, records, row, kind)
                link_row(graph, at)
        if incoming is not None and records.has_coins[record]:
            for nodes in _nodes_of(incoming.staged, record):
                _add_placeholders(graph, nodes, first_row, time)
            enter_coins(incoming, table, graph.scalars, record, first_row, kind == _COINJOIN)
        _expire(graph, table)
    return stop, NO_CONFLICT


@lean_kernel
def expire(graph: Arrays, table: PaymentTable) -> None:
    """Remove the rows that are too old, or over the cap."""
    _expire(graph, table)


@lean_kernel
def remove_rows(graph: Arrays, rows: Array) -> None:
    """Remove the live log rows with these indices."""
    for row in rows:
        remove_row(graph, row)
