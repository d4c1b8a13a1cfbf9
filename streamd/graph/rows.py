"""Adding one row to the transfer log, removing one, and choosing which leaves the window next.

Rows that came in time order leave from the head of the log. One that was older than the clock
when it came would wait there behind younger rows, so such rows also sit in a heap by time.
"""

from typing import Any

from streamd.compute.kernels import Array, pasted_step, step, subroutine
from streamd.graph import core, largest
from streamd.graph.adjacency import append, discard
from streamd.graph.exact_sum import accumulate
from streamd.graph.layout import (
    CHANGED,
    DEAD,
    EDGE,
    IDLE,
    INDEX_SHIFT,
    MEMBER,
    OTHER_ASSET,
    OUTGOING,
    WALKABLE,
    WATCHED,
    Adjacency,
    Arrays,
    Log,
)
from streamd.graph.pairs import both_busy, count_in_table, keep_busy_flag, transfers_between


@step
def _count_pair(scalars: Array, nodes: Array, source: int, target: int, change: int) -> None:
    scalars[0].pairs += change
    for node in (source, target):
        had_edge = nodes[node].pairs > 0
        nodes[node].pairs += change
        scalars[0].nodes += int(nodes[node].pairs > 0) - int(had_edge)


@step
def _note_change(graph: Arrays, source: int, target: int, count: int) -> None:
    """A pair gained or is losing its transfer number `count`.

    Only counts of three significant bits matter, so a busy pair flags its members each time
    that it has changed by about a fifth, and not with every transfer.
    """
    nodes, scalars = graph.adjacency.nodes, graph.scalars[0]
    for node, other in ((source, target), (target, source)):
        unflagged_member = nodes[node].flags & (MEMBER | CHANGED) == MEMBER
        if (
            unflagged_member
            and nodes[other].flags & (MEMBER | WATCHED)
            and 8 * (count & -count) > count
        ):
            nodes[node].flags |= CHANGED
            graph.changed_members[scalars.changed_members] = node
            scalars.changed_members += 1


@step
def _count_edge(graph: Arrays, source: int, target: int, trusted: bool, change: int) -> None:
    """A transfer has just entered the rings, or with a `change` of -1 has left them."""
    scalars, nodes = graph.scalars, graph.adjacency.nodes
    if both_busy(nodes, source, target):
        count_in_table(scalars, graph.pairs, source, target, trusted, change)
    count, forwards, backwards = transfers_between(graph, source, target)
    gone = change < 0
    if count + gone == 1:
        _count_pair(scalars, nodes, source, target, change)
    if trusted:
        if forwards + gone == 1 and backwards == 0:
            if gone:
                core.part(nodes, source, target)
            else:
                core.join(nodes, source, target)
        elif forwards + gone == 1:
            graph.adjacency.two_way[source] += change
            graph.adjacency.two_way[target] += change
        _note_change(graph, source, target, forwards + gone)
        nodes[source].strength += change
        nodes[target].strength += change
    scalars[0].transfers += change
    scalars[0].changes += 1


@step
def _link(adjacency: Adjacency, source: int, target: int, entry: int) -> None:
    for side in range(1 if source == target else 2):
        node, other = (source, target) if side == 0 else (target, source)
        append(adjacency, adjacency.nodes[node], other, entry | (OUTGOING if side == 0 else 0))


@pasted_step
def _unlink(scalars: Array, adjacency: Adjacency, idle: Array, log: Log, row: int) -> None:
    for side in range(1 if log.source[row] == log.target[row] else 2):
        number = log.source[row] if side == 0 else log.target[row]
        node = adjacency.nodes[number]
        discard(adjacency, node, row)
        if node.size == 0 and not node.flags & IDLE:
            node.flags |= IDLE
            idle[scalars[0].idle] = number
            scalars[0].idle += 1


@pasted_step
def link_row(graph: Arrays, row: int) -> None:
    """Make a row that was just written to the log part of the graph."""
    log = graph.log
    source, target, state = log.source[row], log.target[row], log.state[row]
    _link(graph.adjacency, source, target, (row << INDEX_SHIFT) | (WALKABLE * (state == EDGE)))
    if state >= EDGE:
        _count_edge(graph, source, target, state == EDGE, 1)
        if not graph.adjacency.nodes[source].flags & OTHER_ASSET:
            accumulate(graph.weight_bins, log.weight[row])
    for node in (source, target):
        largest.count_in(graph.adjacency.nodes[node], log, row)
        keep_busy_flag(graph, node)
    graph.scalars[0].rows += 1


@step
def link_placeholder(graph: Arrays, row: int) -> None:
    """As `link_row`, for a row that is no transfer and runs from a node to itself."""
    node = graph.log.source[row]
    _link(graph.adjacency, node, node, row << INDEX_SHIFT)
    keep_busy_flag(graph, node)
    graph.scalars[0].rows += 1


@subroutine
def remove_row(graph: Arrays, row: int) -> None:
    """Take a live row out of the rings and the counts, and mark it dead."""
    log = graph.log
    source, target, state = log.source[row], log.target[row], log.state[row]
    _unlink(graph.scalars, graph.adjacency, graph.idle, log, row)
    if state >= EDGE:
        _count_edge(graph, source, target, state == EDGE, -1)
        if not graph.adjacency.nodes[source].flags & OTHER_ASSET:
            accumulate(graph.weight_bins, -log.weight[row])
    for node in (source, target):
        largest.count_out(graph.adjacency, log, node, row)
        keep_busy_flag(graph, node)
    log.state[row] = DEAD
    if len(graph.coin_form) and log.payment[row] >= 0:
        graph.coin_form[log.payment[row]] = 0
    graph.scalars[0].rows -= 1


@step
def push_out_of_order(scalars: Any, heap: Array, time: Array, row: int) -> None:
    """Add a log row to the heap, whose top is the oldest."""
    at = scalars.out_of_order
    scalars.out_of_order += 1
    while at > 0 and time[heap[(at - 1) >> 1]] > time[row]:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = row


@step
def _pop_out_of_order(scalars: Any, heap: Array, time: Array) -> int:
    oldest = heap[0]
    scalars.out_of_order -= 1
    row = heap[scalars.out_of_order]
    at = 0
    while 2 * at + 1 < scalars.out_of_order:
        child = 2 * at + 1
        if child + 1 < scalars.out_of_order and time[heap[child + 1]] < time[heap[child]]:
            child += 1
        if time[heap[child]] >= time[row]:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = row
    return oldest


@step
def next_to_leave(scalars: Any, log: Log, heap: Array, serial: Array) -> int:
    """A live row that is too old or over the cap, or -1."""
    cutoff = scalars.clock - scalars.window
    while scalars.out_of_order > 0 and log.time[heap[0]] <= cutoff:
        row = _pop_out_of_order(scalars, heap, log.time)
        if log.state[row] != DEAD:
            return row
    while scalars.head < scalars.end and log.state[scalars.head] == DEAD:
        scalars.head += 1
    row = scalars.head
    if row == scalars.end:
        return -1
    if log.time[row] <= cutoff:
        return row
    if scalars.rows <= scalars.max_rows:
        return -1
    scalars.evicted += int(log.state[row] >= EDGE)
    if log.payment[row] >= 0:
        scalars.oldest_serial = max(scalars.oldest_serial, serial[log.payment[row]])
    return row
