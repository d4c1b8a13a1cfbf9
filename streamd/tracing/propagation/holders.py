"""What both rules share: finding a holder, deciding where money stops, and recording a move."""

import math
from typing import Any

from streamd.compute.kernels import Array, lean_kernel, place_of, step
from streamd.compute.randomness import below, draw
from streamd.graph.reading import (
    Window,
    has_any_role,
    is_own,
    is_relay,
    is_tagged_service,
)
from streamd.graph.services import is_hub, is_likely_service
from streamd.tracing.propagation.layout import AT_HUB, AT_SERVICE, ENDED, OPEN, TraceState

MAX_ORIGINS = 1024  # whose pooled money exposure follows on through one node


@step
def slot_of(state: TraceState, node: int, origin_node: int) -> int:
    """The slot that names this holder, or the empty one where it belongs."""
    slots, holders = state.slots, state.holders
    at = below(draw(node, origin_node), len(slots))
    while slots[at] != 0:
        holder = holders[slots[at] - 1]
        if holder.node == node and holders[holder.origin].node == origin_node:
            break
        at = (at + 1) % len(slots)
    return at


@step
def holder_for(state: TraceState, window: Window, node: int, origin_node: int, add: bool) -> int:
    """The node's holder of an origin's money, or -1. With `add`, a new one if there is room."""
    scalars, slot = state.scalars[0], slot_of(state, node, origin_node)
    if state.slots[slot] == 0 and add:
        if scalars.holders == len(state.holders):
            scalars.truncated = True
            return -1
        holder = state.holders[scalars.holders]
        holder.node, holder.parent, holder.reached = node, -1, math.inf
        holder.origin = scalars.holders
        if node != origin_node:
            holder.origin = state.slots[slot_of(state, origin_node, origin_node)] - 1
            holder.relay = is_relay(window.adjacency.nodes[node])
        scalars.holders += 1
        state.slots[slot] = scalars.holders
    return state.slots[slot] - 1


@step
def payee_holder(
    state: TraceState, window: Window, node: int, origin: int, amount: float, least: float
) -> int:
    """The holder to which a payment takes a traced `amount`; -1 if that is left unfollowed.

    Less than `least` makes no new holder, except where money stops and at an address of ours.
    """
    if state.scalars[0].has_twin and node == state.holders[origin].node:
        return 1
    is_worth_it = amount >= least or _is_an_end(state, window, node)
    is_worth_it |= is_own(window.adjacency.nodes[node])
    number = holder_for(state, window, node, state.holders[origin].node, is_worth_it)
    if number < 0:
        state.scalars[0].unfollowed += amount
    return number


@step
def is_chosen(state: TraceState, window: Window, row: int) -> bool:
    """Whether a log row is among those of the origin's own payments that are to be followed."""
    scalars, log = state.scalars[0], window.log
    fits = scalars.own_transaction in (0, log.transaction[row], -1 - row)
    return fits and scalars.own_since <= log.time[row] <= scalars.own_until


@step
def least_followed(state: TraceState, origin: int, min_share: float, weight: float) -> float:
    """The smallest traced amount on a transfer of `weight` that is worth a new holder."""
    return min(min_share * state.holders[origin].received, state.scalars[0].min_purity * weight)


@step
def first_flowing(state: TraceState, node: int) -> int:
    """The first holder on the node's list of those with a pool, or -1. Each names the `next`."""
    return state.flowing_at[node] - 1 if len(state.flowing_at) else -1


@step
def start_flowing(state: TraceState, number: int) -> bool:
    """Put a holder on its node's list, so that later runs find it. False if the list is full.

    The list is sorted, so that a restart rebuilds the same one.
    """
    holders, node = state.holders, state.holders[number].node
    before, length, at = -1, 0, first_flowing(state, node)
    while at >= 0:
        before = at if at < number else before
        length, at = length + 1, holders[at].next - 1
    if length >= MAX_ORIGINS and holders[number].origin != number and not holders[number].flowing:
        return False
    if before >= 0:
        holders[number].next, holders[before].next = holders[before].next, number + 1
    elif len(state.flowing_at):
        holders[number].next, state.flowing_at[node] = state.flowing_at[node], number + 1
    holders[number].flowing = True
    return True


@lean_kernel
def index_holders(state: TraceState) -> None:
    """Fill the empty `slots` and `flowing_at` of a state whose holders were copied in."""
    for number in range(state.scalars[0].holders):
        holder = state.holders[number]
        state.slots[slot_of(state, holder.node, state.holders[holder.origin].node)] = number + 1
        if holder.flowing:
            start_flowing(state, number)


@step
def is_sought(state: TraceState, window: Window, number: int) -> bool:
    """Whether the run is looking for this node, so that all money that reaches it stops there."""
    scalars, node = state.scalars[0], window.adjacency.nodes[number]
    return has_any_role(node, scalars.sought) or place_of(state.targets, number) >= 0


@step
def _is_an_end(state: TraceState, window: Window, number: int) -> bool:
    return is_tagged_service(window.adjacency.nodes[number]) or is_sought(state, window, number)


@step
def end_at(state: TraceState, window: Window, holder: Any, by_behaviour: bool) -> int:
    """Why money that reaches a holder goes no further, or OPEN.

    With `by_behaviour` it stops at a likely service, unless that lives on watched money.
    """
    if _is_an_end(state, window, holder.node):
        return AT_SERVICE
    if place_of(state.go_betweens, holder.node) >= 0:
        return OPEN
    if is_hub(window.adjacency, window.log, holder.node, state.scalars[0].hub_transfers):
        return AT_HUB
    if by_behaviour and not holder.is_mule:
        return AT_HUB if is_likely_service(window.adjacency, window.log, holder.node) else OPEN
    return OPEN


@step
def add_move(state: TraceState, origin: int, payer: int, holder: int, amount: float) -> int:
    """Record a move that goes no further, and return its number. There must be room for it."""
    scalars = state.scalars[0]
    move = state.moves[scalars.moves]
    move.origin, move.payer, move.holder, move.amount = origin, payer, holder, amount
    move.previous = move.row = move.payment = move.output = -1
    move.onward, move.depth, move.is_carried, move.local = ENDED, 0, False, amount
    move.credited = move.weight = move.value = move.time = 0.0
    scalars.moves += 1
    return scalars.moves - 1


@step
def is_on_path(holders: Array, payer: int, number: int) -> bool:
    """Whether the largest part of the payer's money came by way of the holder `number`."""
    while payer >= 0 and payer != number:
        payer = holders[payer].parent
    return payer >= 0


@step
def credit(state: TraceState, at: int, payer: int, amount: float) -> None:
    """Count `amount` of a move as received by its payee, and remember it if it is the largest."""
    move = state.moves[at]
    holder = state.holders[move.holder]
    move.credited = amount
    holder.reached = min(holder.reached, move.time)
    holder.received += amount
    holder.received_local += move.local * (amount / move.amount) if amount else 0.0
    if amount > holder.largest:
        holder.largest, holder.parent, holder.depth = amount, payer, move.depth
        holder.last_move, holder.credited_in = at, state.scalars[0].run
