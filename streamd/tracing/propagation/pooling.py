"""The pooling rule: a payment carries the traced share that its payer's pool has at that moment.

`_share_out` divides the money that waits at a moment among the payments, the earliest moment first.
`_pay` follows each of them to the end of its transaction, where the money joins another pool.
"""

import math
from heapq import heappop, heappush

from streamd.compute.kernels import Array, kernel, lean_kernel, step, subroutine, widened
from streamd.graph.legs import address_of, flows_at, is_set, surplus
from streamd.graph.reading import Window
from streamd.tracing.propagation.holders import (
    add_move,
    credit,
    first_flowing,
    holder_for,
    is_on_path,
    least_followed,
    payee_holder,
)
from streamd.tracing.propagation.layout import (
    AT_LIMIT,
    AT_UNSEEN,
    BY_BRIDGE,
    BY_MIXED_ORDERS,
    BY_POOLING,
    BY_SWAP,
    PASSED,
    POOLED,
    TraceState,
)
from streamd.tracing.propagation.moments import (
    add_to_pool,
    hold,
    open_pool,
    own_part,
    pooled_payee,
    wait_at,
)
from streamd.tracing.propagation.swaps import (
    assets_traded,
    bridged_row,
    fate_at_payee,
    is_mixed,
    load_legs,
)

_MAX_VISITS = 64  # to one moment, by money that goes round within a timestamp
_MAX_CARRIED = 4096  # moves that one payment makes within its transaction


@step
def _share_out(state: TraceState, window: Window, at: int) -> None:
    """Divide the money that waits at a moment among its payments and the next moment."""
    scalars, moment = state.scalars[0], state.moments[at]
    number, rows = moment.holder, state.rows[moment.first : moment.stop]
    holder, amount, local = state.holders[number], moment.waiting, moment.waiting_local
    is_origin = holder.origin == number
    moment.waiting = moment.waiting_local = 0.0
    moment.visits += 1
    is_out_of_room = scalars.work + len(rows) > len(state.moves)
    if is_out_of_room or holder.depth >= scalars.max_hops or moment.visits > _MAX_VISITS:
        if is_origin:
            scalars.unfollowed += amount
        else:
            hold(holder, amount, local)
            holder.end = AT_LIMIT
        scalars.truncated |= is_out_of_room
        return
    scalars.work += len(rows)
    traced_share = 1.0 if is_origin else amount / moment.pool if moment.pool > 0 else 0.0
    rate = local / amount
    carried = amount * moment.carry
    left = amount - carried
    for row in rows:
        if pooled_payee(state, window, holder.node, row, is_origin) >= 0:
            part = own_part(state, window, moment, row, is_origin) * traced_share
            left -= part
            _pay(state, window, number, row, part, part * rate)
    if not is_origin:
        # What is left lies outside the span or, backwards, came from no receipt that was seen.
        if left > 1e-9 * amount:
            hold(holder, left, left * rate)
        wait_at(state, holder, at - 1 if scalars.backwards else at + 1, carried, carried * rate)


@step
def add_pooled_move(
    state: TraceState, window: Window, payer: int, payee: int, row: int, amount: float, after: int
) -> int:
    """Record a holder's move along a log row, and return its number.

    `after` is the move that brought the money there within the transaction, or -1.
    """
    source, log = state.holders[payer], window.log
    at = add_move(state, source.origin, payer, payee, amount)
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
    payer, row, origin = move.payer, move.row, state.holders[move.origin]
    scalars.work += 1
    other = bridged_row(state, row)
    if other >= 0:
        origin.rules |= BY_BRIDGE
        local = move.local * log.weight[other] / log.weight[row]
        _carry(state, window, payer, other, move.amount, local, at, may_pass)
        return
    previous = move.previous if move.is_carried else -1
    through, converted, _ = fate_at_payee(state, window, payer, row, previous)
    through, converted = through / (through + converted), converted / (through + converted)
    node = log.source[row] if scalars.backwards else log.target[row]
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
    node = log.source[row] if scalars.backwards else log.target[row]
    origin, first_new = source.origin, scalars.holders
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
        hold(holder, amount, local)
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
            heappush(queue, (time, widened(moment.visits), widened(at)))
        scalars.woken = 0
        _share_out(state, window, heappop(queue)[2])
