"""Holders: finding them by node and origin, and counting what they receive."""

import math
from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.randomness import below, draw
from streamd.graph.layout import NO_SERVICE, RELAY
from streamd.graph.services import is_likely_service
from streamd.tracing.propagation.layout import AT_HUB, AT_SERVICE, ENDED, OPEN, TraceState, Window

MAX_ORIGINS = 32  # whose money is followed on through one node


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
def add_holder(state: TraceState, slot: int, node: int, origin: int) -> int:
    """Enter a holder, or return -1 if the table is full. An origin of -1 makes it one."""
    scalars = state.scalars[0]
    number = scalars.holders
    if number == len(state.holders):
        scalars.truncated = True
        return -1
    scalars.holders += 1
    state.slots[slot] = number + 1
    holder = state.holders[number]
    holder.node, holder.origin, holder.parent = node, number if origin < 0 else origin, -1
    holder.reached = math.inf
    return number


@step
def start_flowing(state: TraceState, number: int) -> bool:
    """Put a holder on its node's list, which is sorted so that a restart rebuilds the same one."""
    holders, node = state.holders, state.holders[number].node
    before, length, at = -1, 0, state.flowing_at[node] - 1
    while at >= 0:
        before = at if at < number else before
        length, at = length + 1, holders[at].next - 1
    if length >= MAX_ORIGINS and holders[number].origin != number and not holders[number].flowing:
        return False
    if before < 0:
        holders[number].next, state.flowing_at[node] = state.flowing_at[node], number + 1
    else:
        holders[number].next, holders[before].next = holders[before].next, number + 1
    holders[number].flowing = True
    return True


@lean_kernel
def index_holders(state: TraceState) -> None:
    """Fill the empty `slots` and `flowing_at`."""
    for number in range(state.scalars[0].holders):
        holder = state.holders[number]
        state.slots[slot_of(state, holder.node, state.holders[holder.origin].node)] = number + 1
        if holder.flowing:
            start_flowing(state, number)


@step
def holder_for(state: TraceState, window: Window, node: int, origin: int, enter: bool) -> int:
    """The node's holder of this origin's money, entered if `enter` is true; -1 if there is none."""
    slot = slot_of(state, node, state.holders[origin].node + 0)
    number = state.slots[slot] - 1
    if number < 0 and enter:
        number = add_holder(state, slot, node, origin)
        if number >= 0:
            state.holders[number].relay = window.adjacency.nodes[node].flags & RELAY != 0
    return number


@step
def is_worth_following(
    state: TraceState, window: Window, node: int, amount: float, least: float, weight: float
) -> bool:
    """Whether a traced `amount` on a transfer of `weight` is followed to a node that has none.

    Any amount is, to a node at which the search ends.
    """
    scalars = state.scalars[0]
    is_sought = (
        window.adjacency.nodes[node].flags & scalars.stop_flags != 0 or node == scalars.target
    )
    return amount >= least or amount >= scalars.min_purity * weight or is_sought


@step
def end_at(state: TraceState, window: Window, holder: Any, by_behaviour: bool) -> int:
    """Why money that reaches a holder goes no further, or OPEN.

    An address that lives on watched money is no service, however many it pays.
    """
    scalars, node = state.scalars[0], window.adjacency.nodes[holder.node]
    if node.flags & scalars.stop_flags or holder.node == scalars.target:
        return AT_SERVICE
    if node.size > scalars.hub_transfers and not node.flags & (RELAY | NO_SERVICE):
        return AT_HUB
    if by_behaviour and not holder.is_mule:
        return AT_HUB if is_likely_service(window.adjacency, window.log, holder.node + 0) else OPEN
    return OPEN


@step
def add_move(state: TraceState, origin: int, payer: int, holder: int, amount: float) -> int:
    """Enter a move that ends where it arrives, and return its number. There is room for it."""
    scalars = state.scalars[0]
    move = state.moves[scalars.moves]
    move.origin, move.payer, move.holder, move.amount = origin, payer, holder, amount
    move.previous = move.row = move.payment = move.output = -1
    move.onward, move.depth = ENDED, 0
    move.credited = move.weight = move.value = move.time = 0.0
    scalars.moves += 1
    return scalars.moves - 1


@step
def last_move(state: TraceState, holder: Any) -> int:
    """The last move of a holder's path, or -1 if that lies in an earlier run."""
    return holder.move + 0 if holder.credited == state.scalars[0].run else -1


@step
def is_on_path(holders: Array, payer: int, number: int) -> bool:
    """Whether the largest part of the payer's money came by way of this holder."""
    while payer >= 0 and payer != number:
        payer = holders[payer].parent
    return payer >= 0


@step
def credit(state: TraceState, at: int, payer: int, amount: float) -> None:
    """Count `amount` of a move as new to its holder, and keep the path of the largest part."""
    move = state.moves[at]
    holder = state.holders[move.holder]
    move.credited = amount
    holder.reached = min(holder.reached, move.time)
    holder.received += amount
    if amount > holder.largest:
        holder.largest, holder.parent, holder.depth = amount, payer, move.depth
        holder.move, holder.credited = at, state.scalars[0].run
