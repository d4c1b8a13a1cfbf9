"""The moments at which traced money waits, as a heap in the order of the trace."""

from streamd.compute.kernels import lean_kernel, step
from streamd.tracing.pooling.layout import Flow


@step
def _precedes(flow: Flow, a: int, b: int) -> bool:
    first, second = flow.moments[a], flow.moments[b]
    if first.time != second.time:
        return (first.time < second.time) != flow.tally[0].backwards
    # Taking turns keeps a loop within one timestamp from using up the work of everything else.
    return first.visits < second.visits or (first.visits == second.visits and a < b)


@lean_kernel
def enqueue(flow: Flow, moment: int) -> None:
    tally, queue = flow.tally[0], flow.queue
    at = tally.queued
    tally.queued += 1
    while at > 0 and _precedes(flow, moment, queue[(at - 1) >> 1]):
        queue[at] = queue[(at - 1) >> 1]
        at = (at - 1) >> 1
    queue[at] = moment


@step
def dequeue(flow: Flow) -> int:
    tally, queue = flow.tally[0], flow.queue
    tally.queued -= 1
    first, last, at = queue[0], queue[tally.queued], 0
    while 2 * at + 1 < tally.queued:
        child = 2 * at + 1
        if child + 1 < tally.queued and _precedes(flow, queue[child + 1], queue[child]):
            child += 1
        if not _precedes(flow, queue[child], last):
            break
        queue[at] = queue[child]
        at = child
    queue[at] = last
    return first
