"""The pooling rule: a payment carries the traced share that its payer's pool has at that moment.

`_measure_pool` says what is in a pool, and `_share_out` divides traced money among the payments.
The rest is the order of work. When traced money first reaches a holder, its transfers are laid out
as moments. The money then waits at a moment, and the earliest moment is shared out next.
"""

import math
from heapq import heappop, heappush
from typing import Any

from streamd.compute.kernels import Array, kernel, lean_kernel, step, subroutine
from streamd.graph.coins import has_outpoints
from streamd.graph.legs import address_of, flows_at, is_set, surplus
from streamd.graph.reading import Log, Window, is_edge, is_retained, rank_of_row, row_at
from streamd.tracing.propagation.holders import (
    add_move,
    credit,
    end_at,
    first_flowing,
    holder_for,
    is_chosen,
    is_on_path,
    least_followed,
    payee_holder,
    start_flowing,
)
from streamd.tracing.propagation.layout import (
    AT_LIMIT,
    AT_UNSEEN,
    BY_BRIDGE,
    BY_MIXED_ORDERS,
    BY_POOLING,
    BY_SWAP,
    OPEN,
    PASSED,
    POOLED,
    TraceState,
)
from streamd.tracing.propagation.swaps import (
    assets_traded,
    bridged_row,
    drawn_from_pool,
    fate_at_payee,
    is_mixed,
    load_legs,
)

_MAX_VISITS = 64  # to one moment, by money that goes round within a timestamp
_MAX_CARRIED = 4096  # moves that one payment makes within its transaction
_NEGLIGIBLE = 1e-12  # of an origin's money: a smaller part rests where it is


@step
def _measure_pool(log: Log, node: int, rows: Array, balance: float) -> tuple[float, float, float]:
    """The pool of a node that had `balance` before these simultaneous rows; its receipts, payments.

    Whoever pays more than it was seen to have is taken to have got the rest just then.
    """
    paid = received = kept = 0.0
    for row in rows:
        if is_retained(log, row + 0):
            kept = max(kept, log.weight[row])
        elif is_edge(log, row + 0) and log.source[row] == node:
            paid += log.weight[row]
        elif is_edge(log, row + 0):
            received += log.weight[row]
    return max(balance + received, paid + kept), received, paid


@step
def _share_out(state: TraceState, window: Window, at: int) -> None:
    """Divide the money that waits at a moment among its payments and the next moment."""
    scalars, moment = state.scalars[0], state.moments[at]
    number, rows = moment.holder + 0, state.rows[moment.first : moment.stop]
    holder, amount, local = state.holders[number], moment.waiting, moment.waiting_local
    is_origin = holder.origin == number
    moment.waiting = moment.waiting_local = 0.0
    moment.visits += 1
    is_out_of_room = scalars.work + len(rows) > len(state.moves)
    if is_out_of_room or holder.depth >= scalars.max_hops or moment.visits > _MAX_VISITS:
        if is_origin:
            scalars.unfollowed += amount
        else:
            _hold(holder, amount, local)
            holder.end = AT_LIMIT
        scalars.truncated |= is_out_of_room
        return
    scalars.work += len(rows)
    traced_share = 1.0 if is_origin else amount / moment.pool if moment.pool > 0 else 0.0
    rate = local / amount
    carried = amount * moment.carry
    left = amount - carried
    for row in rows:
        if pooled_payee(state, window, holder.node + 0, row + 0, is_origin) >= 0:
            part = _own_part(state, window, moment, row + 0, is_origin) * traced_share
            left -= part
            _pay(state, window, number, row + 0, part, part * rate)
    if not is_origin:
        # What is left lies outside the span or, backwards, came from no receipt that was seen.
        if left > 1e-9 * amount:
            _hold(holder, left, left * rate)
        _wait(state, holder, at - 1 if scalars.backwards else at + 1, carried, carried * rate)


@step
def _own_part(state: TraceState, window: Window, moment: Any, row: int, is_origin: bool) -> float:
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
        has_outpoints(window.coins, log.payment[row] + 0) or not is_chosen(state, window, row)
    ):
        return -1
    return payee[row] + 0 if scalars.since <= log.time[row] <= scalars.until else -1


@step
def add_pooled_move(
    state: TraceState, window: Window, payer: int, payee: int, row: int, amount: float, after: int
) -> int:
    """Record a holder's move along a log row, and return its number.

    `after` is the move that brought the money there within the transaction, or -1.
    """
    source, log = state.holders[payer], window.log
    at = add_move(state, source.origin + 0, payer, payee, amount)
    move = state.moves[at]
    move.previous = source.last_move if source.credited_in == state.scalars[0].run else -1
    move.depth = source.depth + (0 if payee >= 0 and state.holders[payee].relay else 1)
    if after >= 0:
        move.previous, move.depth, move.is_carried = after, state.moves[after].depth + 1, True
    move.row, move.payment, move.onward = row, log.payment[row], POOLED
    move.weight, move.time = log.weight[row], log.time[row]
    return at


@step
def _pay(
    state: TraceState, window: Window, payer: int, row: int, amount: float, local: float
) -> None:
    """Put a holder's traced money on a row, and follow it to the end of that transaction."""
    scalars = state.scalars[0]
    first = at = scalars.moves
    _carry(state, window, payer, row, amount, local, -1, True)
    while at < scalars.moves:
        if state.moves[at].holder == PASSED:
            _pass_on(state, window, at, scalars.moves - first < _MAX_CARRIED)
        at += 1


@subroutine
def _carry(
    state: TraceState,
    window: Window,
    payer: int,
    row: int,
    amount: float,
    local: float,
    previous: int,
    may_pass: bool,
) -> None:
    """Make the moves on one row: one for what its payee passes on, and one for what stays."""
    scalars = state.scalars[0]
    if not amount > 0:
        return
    if scalars.moves + 2 > len(state.moves):
        scalars.unfollowed, scalars.truncated = scalars.unfollowed + amount, True
        return
    through, converted, stays = fate_at_payee(state, window, payer, row, previous)
    passes = through + converted
    if passes > 0 and not may_pass:
        scalars.unfollowed, scalars.truncated = scalars.unfollowed + amount * passes, True
    elif passes > 0:
        at = add_pooled_move(state, window, payer, PASSED, row, amount * passes, previous)
        state.moves[at].local, state.moves[at].onward = local * passes, PASSED
    if stays > 0:
        _arrive(state, window, payer, row, amount * stays, local * stays, previous)
    scalars.work = max(scalars.work, scalars.moves)


@subroutine
def _pass_on(state: TraceState, window: Window, at: int, may_pass: bool) -> None:
    """Divide a move's money among what its payee pays in the same transaction, or over a bridge.

    Without prices, each asset in which the payee gains or loses is taken to be worth the same.
    """
    scalars, move, log = state.scalars[0], state.moves[at], window.log
    payer, row, origin = move.payer + 0, move.row + 0, state.holders[move.origin]
    scalars.work += 1
    other = bridged_row(state, row)
    if other >= 0:
        origin.rules |= BY_BRIDGE
        local = move.local * log.weight[other] / log.weight[row]
        _carry(state, window, payer, other, move.amount, local, at, may_pass)
        return
    previous = move.previous + 0 if move.is_carried else -1
    through, converted, _ = fate_at_payee(state, window, payer, row, previous)
    through, converted = through / (through + converted), converted / (through + converted)
    node = log.source[row] + 0 if scalars.backwards else log.target[row] + 0
    legs, address = state.legs[: load_legs(state, window, row)], address_of(state.accounts, node)
    received, paid = flows_at(legs, node)
    gains, losses = assets_traded(legs, address) if converted else (1, 1)
    origin.rules |= BY_SWAP * (converted > 0)
    origin.rules |= BY_MIXED_ORDERS * (gains * losses > 1 or is_mixed(legs, node))
    for place in range(len(legs)):
        load_legs(state, window, row)  # a payee's pool may have read another transaction
        leg = legs[place]
        if leg.payer == node and leg.weight > 0:
            share = local_share = through * leg.weight / paid
        elif leg.payer_address == address and leg.weight > 0 and converted:
            other_received, other_paid = flows_at(legs, leg.payer)
            lost, part = surplus(other_paid, other_received), converted * leg.weight / other_paid
            share, local_share = (lost > 0) * part / losses, part * lost / (received - paid) / gains
        else:
            continue
        amount, local = move.amount * share, move.local * local_share
        _carry(state, window, payer, leg.row, amount, local, at, may_pass)


@subroutine
def _arrive(
    state: TraceState,
    window: Window,
    payer: int,
    row: int,
    amount: float,
    local: float,
    previous: int,
) -> None:
    """Hand traced money to a row's payee. What comes back to its origin rests there."""
    scalars, source, log = state.scalars[0], state.holders[payer], window.log
    node = log.source[row] + 0 if scalars.backwards else log.target[row] + 0
    origin, first_new = source.origin + 0, scalars.holders
    min_share = scalars.min_share if source.depth else 0.0  # every first hop is followed
    least = least_followed(state, origin, min_share, log.weight[row] * amount / local)
    number = payee_holder(state, window, node, origin, amount, least)
    if number < 0:
        return
    holder = state.holders[number]
    at = add_pooled_move(state, window, payer, number, row, amount, previous)
    state.moves[at].local = local
    state.holders[origin].rules |= BY_POOLING
    if number == origin:
        _hold(holder, amount, local)
        return
    if is_set(state.accounts.unseen, row) and not scalars.backwards:
        holder.end = AT_UNSEEN
    # Money that goes round a ring must count as received only once. So a holder is not credited
    # by one that it has funded, nor by its parent with more than the parent ever received.
    if number >= first_new or not is_on_path(state.holders, payer, number):
        if payer == holder.parent:
            amount = min(amount, max(0.0, source.received - holder.from_parent))
            holder.from_parent += amount
        elif amount > holder.largest:
            holder.from_parent = amount
        credit(state, at, payer, amount)
    add_to_pool(state, window, at)


@step
def add_to_pool(state: TraceState, window: Window, at: int) -> None:
    """Have a move's money wait at its payee's first moment that is not before it."""
    move, backwards = state.moves[at], state.scalars[0].backwards
    holder = state.holders[move.holder]
    move.onward = POOLED
    if holder.opened_in != state.scalars[0].run:
        open_pool(state, window, move.holder + 0)
    low, high = holder.first_moment + 0, holder.stop_moment + 0
    while low < high:
        middle = (low + high) >> 1
        time = state.moments[middle].time
        if time < move.time or (backwards and time == move.time):
            low = middle + 1
        else:
            high = middle
    _wait(state, holder, low - 1 if backwards else low, move.amount, move.local)


@step
def _hold(holder: Any, amount: float, local: float) -> None:
    holder.held += amount
    holder.held_local += local


@step
def _wait(state: TraceState, holder: Any, at: int, amount: float, local: float) -> None:
    """Have money wait at a moment. If the holder has no such moment, the money rests with it."""
    is_negligible = amount <= _NEGLIGIBLE * state.holders[holder.origin].received
    if is_negligible or not holder.first_moment <= at < holder.stop_moment:
        _hold(holder, amount, local)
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
    first, stop = 0, window.adjacency.nodes[holder.node].size + 0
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
        _wait(state, holder, holder.first_moment + 0, held, local)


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
        pays = pooled_payee(state, window, origin.node + 0, row, False) >= 0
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
        pool, received, paid = _measure_pool(log, holder.node + 0, rows[at:end], holder.balance)
        moment.is_two_way = received > 0 and paid > 0 and not holder.relay
        if holder.relay:  # a transaction keeps nothing, not even the fee
            moment.pool, moment.carry = received if scalars.backwards else paid, 0.0
        else:
            staying = holder.balance if scalars.backwards else pool - paid
            holder.balance = pool - paid
            moment.pool = surplus(pool, _passed_through(state, window, moment, holder.node + 0))
            moment.carry = min(1.0, staying / moment.pool) if moment.pool > 0 else 1.0
        at = end
    holder.stop_moment = scalars.moments


@step
def _passed_through(state: TraceState, window: Window, moment: Any, node: int) -> float:
    """What a node is paid and pays on within one transaction. It never enters its pool."""
    log, passed = window.log, 0.0
    payers = log.target if state.scalars[0].backwards else log.source
    for row in state.rows[moment.first : moment.stop if moment.is_two_way else 0]:
        if is_edge(log, row + 0) and payers[row] == node:
            passed += log.weight[row] - drawn_from_pool(state, window, row + 0, False)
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
            if pooled_payee(state, window, origin.node + 0, row + 0, True) >= 0:
                moment.waiting += _own_part(state, window, moment, row + 0, True)
        origin.received, moment.waiting_local = origin.received + moment.waiting, moment.waiting
        if moment.waiting > 0:
            _wake(state, at + 0)


@lean_kernel
def begin_run(state: TraceState, window: Window, nodes: Array, is_origin: Array) -> None:
    """Open the pools at `nodes` (n,) int64, and make origins of those marked in `is_origin`."""
    scalars = state.scalars[0]
    scalars.run += 1
    scalars.legs = scalars.rows = scalars.moments = scalars.moves = scalars.work = 0
    scalars.unfollowed, scalars.truncated = 0.0, False
    for at in range(len(nodes)):
        first_new = scalars.holders
        if is_origin[at] and holder_for(state, window, nodes[at], nodes[at], True) == first_new:
            open_pool(state, window, first_new)
            if scalars.has_twin:
                twin, scalars.holders = state.holders[1], 2
                twin.node, twin.parent, twin.reached = nodes[at], -1, math.inf
        number = first_flowing(state, nodes[at])
        while number >= 0:
            if state.holders[number].opened_in != scalars.run:
                open_pool(state, window, number)
            number = state.holders[number].next - 1


@kernel
def follow_pools(state: TraceState, window: Window) -> None:
    """Share out all the money that waits in pools, the earliest moment first.

    Simultaneous moments take turns, or a loop among them would use up the work of all the others.
    """
    scalars, queue = state.scalars[0], [(0.0, 0, 0)][:0]
    while scalars.woken or queue:
        for at in state.woken[: scalars.woken]:
            moment = state.moments[at]
            time = -moment.time if scalars.backwards else moment.time
            heappush(queue, (time, moment.visits + 0, at + 0))
        scalars.woken = 0
        _share_out(state, window, heappop(queue)[2])
