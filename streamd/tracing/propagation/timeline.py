"""A holder's transfers as moments in time, each with the balance that it draws on."""

from typing import Any

from streamd.compute.kernels import Array, step, subroutine
from streamd.graph.adjacency import place
from streamd.graph.layout import EDGE, INDEX_SHIFT, RETAINED, Adjacency, Log
from streamd.tracing.propagation.layout import TraceState


@step
def transfers_from(adjacency: Adjacency, number: int, first_row: int) -> int:
    """How many of a node's transfers lie at or after a row of the log."""
    node, count = adjacency.nodes[number], 0
    while count < node.size:
        entry = adjacency.entries[place(node, node.size - 1 - count)]
        if entry.transfer >> INDEX_SHIFT < first_row:
            break
        count += 1
    return count


@step
def _sort_by_time(rows: Array, first: int, stop: int, time: Array) -> None:
    """Shell's sort, which is quick on the nearly sorted rows of a stream."""
    gap = 1
    while 9 * gap < stop - first:
        gap = 3 * gap + 1
    while gap > 0:
        for unsorted in range(first + gap, stop):
            row, at = rows[unsorted], unsorted
            while at - gap >= first:
                other = rows[at - gap]
                if time[other] < time[row] or (time[other] == time[row] and other < row):
                    break
                rows[at] = other
                at -= gap
            rows[at] = row
        gap //= 3


@step
def _set_pool(state: TraceState, log: Log, holder: Any, moment: Any) -> None:
    """Set a moment's pool. Whoever pays more than it was seen to have, had the rest all along."""
    paid = received = kept = 0.0
    for at in range(moment.first, moment.stop):
        row = state.rows[at]
        if log.state[row] == RETAINED:
            kept = max(kept, log.weight[row])
        elif log.state[row] == EDGE and log.source[row] == holder.node:
            paid += log.weight[row]
        elif log.state[row] == EDGE:
            received += log.weight[row]
    backwards = state.scalars[0].backwards
    if holder.relay:  # it keeps nothing, not even the fee
        moment.pool, moment.carry = received if backwards else paid, 0.0
        return
    moment.pool = max(holder.balance + received, paid + kept)
    staying = holder.balance if backwards else moment.pool - paid
    moment.carry = staying / moment.pool if moment.pool > 0 else 1.0
    holder.balance = moment.pool - paid


@subroutine
def build_timeline(
    state: TraceState, adjacency: Adjacency, log: Log, number: int, count: int
) -> None:
    """Give a holder the moments of its latest `count` transfers. There is room for them."""
    scalars, holder, rows = state.scalars[0], state.holders[number], state.rows
    node, first, stop = adjacency.nodes[holder.node], scalars.rows, scalars.rows + count
    for at in range(first, stop):
        transfer = adjacency.entries[place(node, node.size - (stop - at))].transfer
        rows[at] = transfer >> INDEX_SHIFT
    _sort_by_time(rows, first, stop, log.time)
    scalars.rows = stop
    holder.first = scalars.moments
    while first < stop:
        moment = state.moments[scalars.moments]
        scalars.moments += 1
        moment.time, moment.holder, moment.first = log.time[rows[first]], number, first
        while first < stop and log.time[rows[first]] == moment.time:
            first += 1
        moment.stop, moment.waiting, moment.visits = first, 0.0, 0
        _set_pool(state, log, holder, moment)
    holder.stop = scalars.moments


@step
def moment_for(state: TraceState, holder: Any, time: float) -> int:
    """The first moment that money arriving at `time` goes through. It may lie outside."""
    backwards = state.scalars[0].backwards
    low, high = holder.first + 0, holder.stop + 0
    while low < high:
        middle = (low + high) >> 1
        other = state.moments[middle].time
        if other < time or (backwards and other == time):
            low = middle + 1
        else:
            high = middle
    return low - 1 if backwards else low
