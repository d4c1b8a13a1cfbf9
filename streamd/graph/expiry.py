"""Which row leaves the window next.

Rows that came in time order leave from the head of the log. One that was older than the clock
when it came would wait there behind younger rows, so such rows also sit in a heap by time.
"""

from typing import Any

from streamd.compute.kernels import Array, step
from streamd.graph.layout import DEAD, EDGE, Log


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
