"""The pooling rule: pushing traced money from moment to moment, in the order of time."""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.graph.coins import has_outpoints
from streamd.graph.layout import EDGE
from streamd.tracing.propagation.holders import (
    add_holder,
    add_move,
    credit,
    end_at,
    holder_for,
    is_on_path,
    is_worth_following,
    last_move,
    slot_of,
    start_flowing,
)
from streamd.tracing.propagation.layout import (
    AT_LIMIT,
    BY_POOLING,
    OPEN,
    POOLED,
    TraceState,
    Window,
)
from streamd.tracing.propagation.queue import dequeue, enqueue
from streamd.tracing.propagation.timeline import build_timeline, moment_for, transfers_from

_MAX_VISITS = 64  # to one moment, by money that goes round within a timestamp
_NEGLIGIBLE = 1e-12  # of an origin's money


@step
def _deposit(state: TraceState, holder: Any, at: int, amount: float) -> None:
    """Have money wait at one of the holder's moments, or rest if there is none left."""
    negligible = amount <= _NEGLIGIBLE * state.holders[holder.origin].received
    if negligible or not holder.first <= at < holder.stop:
        holder.held += amount
        return
    if state.moments[at].waiting == 0:
        enqueue(state, at)
    state.moments[at].waiting += amount


@step
def payee(state: TraceState, window: Window, node: int, row: int) -> int:
    """The node to which a row of the log takes this node's money, or -1."""
    scalars, log = state.scalars[0], window.log
    near, far = (log.target, log.source) if scalars.backwards else (log.source, log.target)
    if log.state[row] != EDGE or near[row] != node or not log.weight[row] > 0:
        return -1
    return far[row] + 0 if scalars.since <= log.time[row] <= scalars.until else -1


@step
def _own_payee(state: TraceState, window: Window, node: int, row: int) -> int:
    """The same for an origin, whose transactions with coins are left to the coin rule."""
    by_coins = has_outpoints(window.coins, window.log.payment[row] + 0)
    return -1 if by_coins else payee(state, window, node, row)


@step
def _send_out(state: TraceState, window: Window, origin: Any) -> None:
    """All that an origin pays is traced."""
    for at in range(origin.first, origin.stop):
        moment = state.moments[at]
        for index in range(moment.first, moment.stop):
            row = state.rows[index] + 0
            if _own_payee(state, window, origin.node + 0, row) >= 0:
                moment.waiting += window.log.weight[row]
        origin.received += moment.waiting
        if moment.waiting > 0:
            enqueue(state, at)


@subroutine
def open_pool(state: TraceState, window: Window, number: int) -> None:
    """Lay out the transfers that a holder's pool can take in this run, if it may go on."""
    scalars, holder, adjacency = state.scalars[0], state.holders[number], window.adjacency
    is_origin, was_flowing = holder.origin == number, holder.flowing
    room = len(state.rows) - scalars.rows
    holder.opened, holder.first, holder.stop = scalars.run, 0, 0
    holder.end = OPEN if is_origin else end_at(state, window, holder, True)
    count = adjacency.nodes[holder.node].size + 0
    if was_flowing:
        count = transfers_from(adjacency, holder.node, scalars.first_row)
    if is_origin and count > room:
        count, scalars.truncated = room, True
    if holder.end != OPEN:
        return
    if count > room:
        holder.end, scalars.truncated = AT_LIMIT, True
    elif not was_flowing and not start_flowing(state, number):
        holder.end = AT_LIMIT
    else:
        build_timeline(state, adjacency, window.log, number, count)
        if is_origin:
            _send_out(state, window, holder)
        elif was_flowing:
            held, holder.held = holder.held, 0.0
            _deposit(state, holder, holder.first, held)


@step
def pour(state: TraceState, window: Window, at: int) -> None:
    """Add a move's money to the pool of its holder."""
    move = state.moves[at]
    holder = state.holders[move.holder]
    move.onward = POOLED
    if holder.opened != state.scalars[0].run:
        open_pool(state, window, move.holder + 0)
    _deposit(state, holder, moment_for(state, holder, move.time), move.amount)


@step
def _pay(state: TraceState, window: Window, payer: int, node: int, row: int, amount: float) -> bool:
    """Hand traced money to a node. Returns whether it is followed there."""
    source, log, known = state.holders[payer], window.log, state.scalars[0].holders
    origin = source.origin + 0
    least = state.scalars[0].min_share * state.holders[origin].received if source.depth else 0.0
    enter = is_worth_following(state, window, node, amount, least, log.weight[row])
    number = holder_for(state, window, node, origin, enter)
    if number < 0:
        return False
    holder, at = state.holders[number], add_move(state, origin, payer, number, amount)
    move = state.moves[at]
    move.previous, move.depth = last_move(state, source), source.depth + (0 if holder.relay else 1)
    move.row, move.payment = row, log.payment[row]
    move.weight, move.time = log.weight[row], log.time[row]
    state.holders[origin].rules |= BY_POOLING
    if number == origin:
        move.onward = POOLED
        holder.held += amount
        return True
    if number >= known or not is_on_path(state.holders, payer, number):  # a second lap is not new
        if payer == holder.parent:  # on a second lap it pays more than it ever received
            amount = min(amount, max(0.0, source.received - holder.from_parent))
            holder.from_parent += amount
        elif amount > holder.largest:
            holder.from_parent = amount
        credit(state, at, payer, amount)
    pour(state, window, at)
    return True


@step
def _pass_through(state: TraceState, window: Window, at: int) -> None:
    scalars, moment = state.scalars[0], state.moments[at]
    number = moment.holder + 0
    holder, amount = state.holders[number], moment.waiting
    is_origin = holder.origin == number
    moment.waiting = 0.0
    moment.visits += 1
    spent = scalars.passes + moment.stop - moment.first > len(state.moves)
    if spent or holder.depth >= scalars.max_hops or moment.visits > _MAX_VISITS:
        if is_origin:
            scalars.unfollowed += amount
        else:
            holder.held, holder.end = holder.held + amount, AT_LIMIT
        scalars.truncated |= spent
        return
    scalars.passes += moment.stop - moment.first
    carried = amount * moment.carry
    left = amount - carried
    for index in range(moment.first, moment.stop):
        row = state.rows[index] + 0
        if is_origin:
            node = _own_payee(state, window, holder.node + 0, row)
        else:
            node = payee(state, window, holder.node + 0, row)
        if node < 0:
            continue
        moved = window.log.weight[row] * (1.0 if is_origin else amount / moment.pool)
        left -= moved
        if not _pay(state, window, number, node, row, moved):
            scalars.unfollowed += moved
    if not is_origin:
        if left > 1e-9 * amount:  # followed backwards, it was the holder's own
            holder.held += left
        _deposit(state, holder, at - 1 if scalars.backwards else at + 1, carried)


@lean_kernel
def begin_run(state: TraceState, window: Window, nodes: Array, origins: Array) -> None:
    """Open the pools at `nodes` (n,) int64. Where `origins` (n,) is true, the node is one too."""
    scalars = state.scalars[0]
    scalars.run += 1
    scalars.rows = scalars.moments = scalars.moves = scalars.passes = 0
    scalars.unfollowed, scalars.truncated = 0.0, False
    for at in range(len(nodes)):
        slot = slot_of(state, nodes[at], nodes[at]) if origins[at] else -1
        if slot >= 0 and state.slots[slot] == 0:
            number = add_holder(state, slot, nodes[at], -1)
            if number >= 0:
                open_pool(state, window, number)
        number = state.flowing_at[nodes[at]] - 1
        while number >= 0:
            if state.holders[number].opened != scalars.run:
                open_pool(state, window, number)
            number = state.holders[number].next - 1


@lean_kernel
def drain(state: TraceState, window: Window) -> None:
    """Move on all the money that waits in pools."""
    while state.scalars[0].queued > 0:
        _pass_through(state, window, dequeue(state))
