"""The moments at which traced money waits, as a heap in the order of the trace."""

from streamd.compute.kernels import step, subroutine
from streamd.tracing.propagation.layout import TraceState


@step
def _precedes(state: TraceState, a: int, b: int) -> bool:
    first, second = state.moments[a], state.moments[b]
    if first.time != second.time:
        return (first.time < second.time) != state.scalars[0].backwards
    # Taking turns keeps a loop within one timestamp from using up the work of everything else.
    return first.visits < second.visits or (first.visits == second.visits and a < b)


@subroutine
def enqueue(state: TraceState, moment: int) -> None:
    """Add a moment that is not in the heap."""
    scalars, queue = state.scalars[0], state.queue
    at = scalars.queued
    scalars.queued += 1
    while at > 0 and _precedes(state, moment, queue[(at - 1) >> 1]):
        queue[at] = queue[(at - 1) >> 1]
        at = (at - 1) >> 1
    queue[at] = moment


@step
def dequeue(state: TraceState) -> int:
    """Remove and return the moment that comes first."""
    scalars, queue = state.scalars[0], state.queue
    scalars.queued -= 1
    first, last, at = queue[0], queue[scalars.queued], 0
    while 2 * at + 1 < scalars.queued:
        child = 2 * at + 1
        if child + 1 < scalars.queued and _precedes(state, queue[child + 1], queue[child]):
            child += 1
        if not _precedes(state, queue[child], last):
            break
        queue[at] = queue[child]
        at = child
    queue[at] = last
    return first
