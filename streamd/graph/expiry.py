"""Which row leaves the window next.

Rows that came in time order leave from the head of the log. A straggler, older than the clock
when it came, would wait there behind younger rows, so stragglers also sit in a heap by time.
"""

from typing import Any

from streamd.compute.kernels import Array, step
from streamd.graph.layout import DEAD, EDGE, Log


@step
def push_straggler(tally: Any, heap: Array, time: Array, row: int) -> None:
    at = tally.stragglers
    tally.stragglers += 1
    while at > 0 and time[heap[(at - 1) >> 1]] > time[row]:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = row


@step
def _pop_straggler(tally: Any, heap: Array, time: Array) -> int:
    oldest = heap[0]
    tally.stragglers -= 1
    row = heap[tally.stragglers]
    at = 0
    while 2 * at + 1 < tally.stragglers:
        child = 2 * at + 1
        if child + 1 < tally.stragglers and time[heap[child + 1]] < time[heap[child]]:
            child += 1
        if time[heap[child]] >= time[row]:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = row
    return oldest


@step
def next_to_leave(tally: Any, log: Log, heap: Array, serial: Array) -> int:
    """A live row that is too old or over the cap, or -1."""
    cutoff = tally.clock - tally.window
    while tally.stragglers > 0 and log.time[heap[0]] <= cutoff:
        row = _pop_straggler(tally, heap, log.time)
        if log.state[row] != DEAD:
            return row
    while tally.head < tally.end and log.state[tally.head] == DEAD:
        tally.head += 1
    row = tally.head
    if row == tally.end:
        return -1
    if log.time[row] <= cutoff:
        return row
    if tally.rows <= tally.max_rows:
        return -1
    tally.evicted += int(log.state[row] >= EDGE)
    if log.payment[row] >= 0:
        tally.oldest_serial = max(tally.oldest_serial, serial[log.payment[row]])
    return row
