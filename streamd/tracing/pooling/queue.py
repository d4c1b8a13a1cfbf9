"""The moments at which traced money waits, as a heap in the order of the trace."""

from streamd.compute.kernels import lean_kernel, step
from streamd.tracing.pooling.layout import Pools


@step
def _precedes(pools: Pools, a: int, b: int) -> bool:
    first, second = pools.moments[a], pools.moments[b]
    if first.time != second.time:
        return (first.time < second.time) != pools.scalars[0].backwards
    # Taking turns keeps a loop within one timestamp from using up the work of everything else.
    return first.visits < second.visits or (first.visits == second.visits and a < b)


@lean_kernel
def enqueue(pools: Pools, moment: int) -> None:
    """Add a moment that is not in the heap."""
    scalars, queue = pools.scalars[0], pools.queue
    at = scalars.queued
    scalars.queued += 1
    while at > 0 and _precedes(pools, moment, queue[(at - 1) >> 1]):
        queue[at] = queue[(at - 1) >> 1]
        at = (at - 1) >> 1
    queue[at] = moment


@step
def dequeue(pools: Pools) -> int:
    """Remove and return the moment that comes first."""
    scalars, queue = pools.scalars[0], pools.queue
    scalars.queued -= 1
    first, last, at = queue[0], queue[scalars.queued], 0
    while 2 * at + 1 < scalars.queued:
        child = 2 * at + 1
        if child + 1 < scalars.queued and _precedes(pools, queue[child + 1], queue[child]):
            child += 1
        if not _precedes(pools, queue[child], last):
            break
        queue[at] = queue[child]
        at = child
    queue[at] = last
    return first
