"""A holder's pool over time: its transfers laid out as moments, at which traced money waits.

`_measure_pool` says what is in a pool at a moment. The layout is made when traced money first
reaches the holder in a run.
"""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.graph.coins import has_outpoints
from streamd.graph.legs import surplus
from streamd.graph.reading import Log, Window, is_edge, is_retained, rank_of_row, row_at
from streamd.tracing.propagation.holders import (
    end_at,
    is_chosen,
    start_flowing,
)
from streamd.tracing.propagation.layout import (
    AT_LIMIT,
    AT_UNSEEN,
    OPEN,
    POOLED,
    TraceState,
)
from streamd.tracing.propagation.swaps import (
    drawn_from_pool,
)

_NEGLIGIBLE = 1e-12  # of an origin's money: a smaller part rests where it is


@step
def _measure_pool(log: Log, node: int, rows: Array, balance: float) -> tuple[float, float, float]:
    """The pool of a node that had `balance` before these simultaneous rows; its receipts, payments.

    Whoever pays more than it was seen to have is taken to have got the rest just then.
    """
    paid = received = kept = 0.0
    for row in rows:
        if is_retained(log, row):
            kept = max(kept, log.weight[row])
        elif is_edge(log, row) and log.source[row] == node:
            paid += log.weight[row]
        elif is_edge(log, row):
            received += log.weight[row]
    return max(balance + received, paid + kept), received, paid


@step
def own_part(state: TraceState, window: Window, moment: Any, row: int, is_origin: bool) -> float:
    """As `drawn_from_pool`. A holder that is paid nothing at that moment spares the search."""
    if moment.is_two_way:
        return drawn_from_pool(state, window, row, is_origin)
    return window.log.weight[row]


@step
def pooled_payee(state: TraceState, window: Window, node: int, row: int, is_origin: bool) -> int:
    """The node to which a log row takes this node's money, or -1.

    An origin leaves a row whose transaction names its coins to the coin rule.
    """
    scalars, log = state.scalars[0], window.log
    payer, payee = (log.target, log.source) if scalars.backwards else (log.source, log.target)
    if not is_edge(log, row) or payer[row] != node or not log.weight[row] > 0:
        return -1
    if is_origin and (
        has_outpoints(window.coins, log.payment[row]) or not is_chosen(state, window, row)
    ):
        return -1
    return payee[row] if scalars.since <= log.time[row] <= scalars.until else -1


@step
def add_to_pool(state: TraceState, window: Window, at: int) -> None:
    """Have a move's money wait at its payee's first moment that is not before it."""
    move, backwards = state.moves[at], state.scalars[0].backwards
    holder = state.holders[move.holder]
    move.onward = POOLED
    if holder.opened_in != state.scalars[0].run:
        open_pool(state, window, move.holder)
    low, high = holder.first_moment, holder.stop_moment
    while low < high:
        middle = (low + high) >> 1
        time = state.moments[middle].time
        if time < move.time or (backwards and time == move.time):
            low = middle + 1
        else:
            high = middle
    wait_at(state, holder, low - 1 if backwards else low, move.amount, move.local)


@step
def hold(holder: Any, amount: float, local: float) -> None:
    holder.held += amount
    holder.held_local += local


@step
def wait_at(state: TraceState, holder: Any, at: int, amount: float, local: float) -> None:
    """Have money wait at a moment. If the holder has no such moment, the money rests with it."""
    is_negligible = amount <= _NEGLIGIBLE * state.holders[holder.origin].received
    if is_negligible or not holder.first_moment <= at < holder.stop_moment:
        hold(holder, amount, local)
        return
    if state.moments[at].waiting == 0:
        _wake(state, at)
    state.moments[at].waiting += amount
    state.moments[at].waiting_local += local


@step
def _wake(state: TraceState, at: int) -> None:
    state.woken[state.scalars[0].woken] = at
    state.scalars[0].woken += 1


@subroutine
def open_pool(state: TraceState, window: Window, number: int) -> None:
    """Lay out the transfers of a holder that no earlier run has seen, unless money stops there."""
    scalars, holder, adjacency = state.scalars[0], state.holders[number], window.adjacency
    is_origin, was_flowing = holder.origin == number, holder.flowing
    holder.opened_in, holder.first_moment, holder.stop_moment = scalars.run, 0, 0
    if holder.end != AT_UNSEEN:
        holder.end = OPEN if is_origin else end_at(state, window, holder, True)
    if holder.end != OPEN:
        return
    first, stop = 0, window.adjacency.nodes[holder.node].size
    if was_flowing:
        first = rank_of_row(adjacency, adjacency.nodes[holder.node], scalars.first_row)
    room = len(state.rows) - scalars.rows
    if stop - first > room:
        scalars.truncated = True
        if not is_origin:
            holder.end = AT_LIMIT
            return
        first = _skip_oldest(state, window, holder, first, stop, room)
    if not was_flowing and not start_flowing(state, number):
        holder.end = AT_LIMIT
        return
    _lay_out(state, window, number, first, stop)
    if is_origin:
        _trace_own_payments(state, window, holder)
    elif was_flowing:
        held, local, holder.held, holder.held_local = holder.held, holder.held_local, 0.0, 0.0
        wait_at(state, holder, holder.first_moment, held, local)


@step
def _skip_oldest(
    state: TraceState, window: Window, origin: Any, first: int, stop: int, room: int
) -> int:
    """The rank from which an origin's transfers fit in `room`, with no transaction cut in two.

    What it paid before that is still its money, so it counts as paid and as unfollowed.
    """
    log, previous = window.log, -1
    for rank in range(first, stop):
        row = row_at(window.adjacency, window.adjacency.nodes[origin.node], rank)
        if stop - rank <= room and (previous < 0 or log.payment[row] != previous):
            return rank
        previous = log.payment[row]
        pays = pooled_payee(state, window, origin.node, row, False) >= 0
        if pays and is_chosen(state, window, row):
            origin.received += log.weight[row]
            state.scalars[0].unfollowed += log.weight[row]
    return stop


@subroutine
def _lay_out(state: TraceState, window: Window, number: int, first: int, stop: int) -> None:
    """Make a holder's transfers with ranks `first:stop` its moments, each with its pool."""
    scalars, holder, log = state.scalars[0], state.holders[number], window.log
    at = scalars.rows
    for rank in range(first, stop):
        state.rows[scalars.rows] = row_at(
            window.adjacency, window.adjacency.nodes[holder.node], rank
        )
        scalars.rows += 1
    rows = state.rows[: scalars.rows]
    _sort_by_time(rows[at:], log.time)
    holder.first_moment = scalars.moments
    while at < len(rows):
        moment, end = state.moments[scalars.moments], _end_of_moment(rows, at, log.time)
        scalars.moments += 1
        moment.time, moment.holder, moment.first, moment.stop = log.time[rows[at]], number, at, end
        moment.waiting, moment.waiting_local, moment.visits = 0.0, 0.0, 0
        pool, received, paid = _measure_pool(log, holder.node, rows[at:end], holder.balance)
        moment.is_two_way = received > 0 and paid > 0 and not holder.relay
        if holder.relay:  # a transaction keeps nothing, not even the fee
            moment.pool, moment.carry = received if scalars.backwards else paid, 0.0
        else:
            staying = holder.balance if scalars.backwards else pool - paid
            holder.balance = pool - paid
            moment.pool = surplus(pool, _passed_through(state, window, moment, holder.node))
            moment.carry = min(1.0, staying / moment.pool) if moment.pool > 0 else 1.0
        at = end
    holder.stop_moment = scalars.moments


@step
def _passed_through(state: TraceState, window: Window, moment: Any, node: int) -> float:
    """What a node is paid and pays on within one transaction. It never enters its pool."""
    log, passed = window.log, 0.0
    payers = log.target if state.scalars[0].backwards else log.source
    for row in state.rows[moment.first : moment.stop if moment.is_two_way else 0]:
        if is_edge(log, row) and payers[row] == node:
            passed += log.weight[row] - drawn_from_pool(state, window, row, False)
    return passed


@lean_kernel
def balance_after(log: Log, node: int, rows: Array) -> float:
    """What is in a node's pool after these of its log rows, (n,) int32. It sorts them."""
    _sort_by_time(rows, log.time)
    at, balance = 0, 0.0
    while at < len(rows):
        end = _end_of_moment(rows, at, log.time)
        pool, _, paid = _measure_pool(log, node, rows[at:end], balance)
        at, balance = end, pool - paid
    return balance


@step
def _end_of_moment(rows: Array, first: int, time: Array) -> int:
    end = first + 1
    while end < len(rows) and time[rows[end]] == time[rows[first]]:
        end += 1
    return end


@step
def _sort_by_time(rows: Array, time: Array) -> None:
    """Shell sort, which needs no memory and is quick on the nearly sorted rows of a stream."""
    gap = 1
    while 9 * gap < len(rows):
        gap = 3 * gap + 1
    while gap > 0:
        for unsorted in range(gap, len(rows)):
            row, at = rows[unsorted], unsorted
            while at >= gap and (time[rows[at - gap]], rows[at - gap]) > (time[row], row):
                rows[at] = rows[at - gap]
                at -= gap
            rows[at] = row
        gap //= 3


@step
def _trace_own_payments(state: TraceState, window: Window, origin: Any) -> None:
    """All that an origin pays is traced money, so that much waits at each of its moments."""
    for at in range(origin.first_moment, origin.stop_moment):
        moment = state.moments[at]
        for row in state.rows[moment.first : moment.stop]:
            if pooled_payee(state, window, origin.node, row, True) >= 0:
                moment.waiting += own_part(state, window, moment, row, True)
        origin.received, moment.waiting_local = origin.received + moment.waiting, moment.waiting
        if moment.waiting > 0:
            _wake(state, at)
