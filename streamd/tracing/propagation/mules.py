"""Whom a watched address's go-betweens pay with money that the input does not show.

An input seldom shows all that an address has, so its pool can run dry while it goes on paying. No
traced amount can be put on those payments. If at least half of what it was seen to receive came
from watched addresses or their mules, it is a mule itself, and its payees are named all the same,
unless the payment dwarfs what it received.
"""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.graph.adjacency import place
from streamd.graph.coins import has_outpoints
from streamd.graph.layout import EDGE, INDEX_SHIFT, RELAY, WATCHED
from streamd.tracing.propagation.holders import add_move, holder_for, last_move
from streamd.tracing.propagation.layout import OPEN, POOLED, TraceState, Window
from streamd.tracing.propagation.pooling import open_pool

_MULE_SHARE = 0.5


@step
def _is_case_address(state: TraceState, window: Window, node: int) -> bool:
    if window.adjacency.nodes[node].flags & WATCHED:
        return True
    number = state.flowing_at[node] - 1
    while number >= 0 and not state.holders[number].is_mule:
        number = state.holders[number].next - 1
    return number >= 0


@step
def _name_payee(state: TraceState, window: Window, payer: int, row: int) -> None:
    """Enter the payee of a row, unless it is known, by a move that carries nothing."""
    scalars, source, log = state.scalars[0], state.holders[payer], window.log
    known, origin = scalars.holders, source.origin + 0
    if scalars.moves == len(state.moves) or window.adjacency.nodes[log.target[row]].flags & RELAY:
        return
    number = holder_for(state, window, log.target[row] + 0, origin, True)
    if number < known:
        return
    at = add_move(state, origin, payer, number, 0.0)
    move, holder = state.moves[at], state.holders[number]
    move.previous, move.depth, move.onward = last_move(state, source), source.depth + 1, POOLED
    move.row, move.payment = row, log.payment[row]
    move.weight, move.time = log.weight[row], log.time[row]
    holder.depth, holder.reached = move.depth, move.time
    holder.move, holder.credited = at, scalars.run
    open_pool(state, window, number)


@step
def _is_searched(scalars: Any, holder: Any, number: int) -> bool:
    is_open = holder.flowing and holder.end == OPEN and not holder.relay
    return is_open and holder.origin != number and holder.searched != scalars.run


@subroutine
def _search(state: TraceState, window: Window, number: int) -> None:
    scalars, holder, log = state.scalars[0], state.holders[number], window.log
    if not _is_searched(scalars, holder, number) or holder.depth >= scalars.max_hops:
        return
    holder.searched = scalars.run
    ring, received, from_case = window.adjacency.nodes[holder.node], 0.0, 0.0
    for rank in range(ring.size):
        row = window.adjacency.entries[place(ring, rank)].transfer >> INDEX_SHIFT
        if log.state[row] != EDGE or not log.weight[row] > 0:
            continue
        if log.target[row] == holder.node:
            received += log.weight[row]
            from_case += log.weight[row] * _is_case_address(state, window, log.source[row] + 0)
            holder.is_mule = from_case >= _MULE_SHARE * received
        elif (
            holder.is_mule
            and log.time[row] >= holder.reached
            and not 0 < from_case < scalars.min_purity * log.weight[row]
            and not has_outpoints(window.coins, log.payment[row] + 0)
        ):
            _name_payee(state, window, number, row)


@step
def _search_at(state: TraceState, window: Window, node: int, first_new: int) -> None:
    number = state.flowing_at[node] - 1
    while number >= 0:
        if number < first_new:
            _search(state, window, number)
        number = state.holders[number].next - 1


@lean_kernel
def name_payees_of_mules(state: TraceState, window: Window, rows: Array, first_new: int) -> None:
    """After `propagate` over these `rows` (n,) int64, whose holders start at `first_new`."""
    log = window.log
    for row in rows:
        if _is_case_address(state, window, log.source[row] + 0):
            _search_at(state, window, log.source[row] + 0, first_new)
            _search_at(state, window, log.target[row] + 0, first_new)
    number = first_new
    while number < state.scalars[0].holders:
        _search(state, window, number)
        number += 1
