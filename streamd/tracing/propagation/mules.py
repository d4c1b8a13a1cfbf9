"""Whom a watched address's go-betweens pay with money that the input does not show.

An input seldom shows all that an address has, so its pool can run dry while it goes on paying. No
traced amount can be put on those payments. If at least half of what it was seen to receive came
from watched addresses or their mules, it is a mule itself, and its payees are named all the same,
unless the payment dwarfs what it received.
"""

from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.graph.coins import has_outpoints
from streamd.graph.reading import Window, has_any_role, is_edge, is_relay, row_at
from streamd.tracing.propagation.holders import first_flowing, holder_for
from streamd.tracing.propagation.layout import OPEN, TraceState
from streamd.tracing.propagation.moments import open_pool
from streamd.tracing.propagation.pooling import add_pooled_move
from streamd.tracing.propagation.swaps import fate_at_payee

MULE_SHARE = 0.5


@step
def _is_watched_or_mule(state: TraceState, window: Window, node: int) -> bool:
    number = first_flowing(state, node)
    while number >= 0 and not state.holders[number].is_mule:
        number = state.holders[number].next - 1
    return number >= 0 or has_any_role(window.adjacency.nodes[node], state.scalars[0].sought)


@step
def _name_payee(state: TraceState, window: Window, payer: int, row: int) -> None:
    """Make a row's payee a holder, if it is none yet, by a move that carries no money."""
    scalars, node = state.scalars[0], window.log.target[row]
    if scalars.moves == len(state.moves) or is_relay(window.adjacency.nodes[node]):
        return
    if not fate_at_payee(state, window, payer, row, -1)[2]:
        return
    first_new, origin = scalars.holders, state.holders[state.holders[payer].origin]
    if holder_for(state, window, node, origin.node, True) == first_new:
        at = add_pooled_move(state, window, payer, first_new, row, 0.0, -1)
        holder = state.holders[first_new]
        holder.depth, holder.reached = state.moves[at].depth, state.moves[at].time
        holder.last_move, holder.credited_in = at, scalars.run
        open_pool(state, window, first_new)


@subroutine
def _search(state: TraceState, window: Window, number: int) -> None:
    """Go through a holder's transfers, and name whom it paid while it was a mule."""
    scalars, holder, log = state.scalars[0], state.holders[number], window.log
    is_go_between = holder.flowing and not holder.relay and holder.origin != number
    may_go_on = holder.end == OPEN and holder.depth < scalars.max_hops
    if not (is_go_between and may_go_on) or holder.searched_in == scalars.run:
        return
    holder.searched_in = scalars.run
    node, received, from_case = window.adjacency.nodes[holder.node], 0.0, 0.0
    for rank in range(node.size):
        row = row_at(window.adjacency, node, rank)
        if not is_edge(log, row) or not log.weight[row] > 0:
            continue
        if log.target[row] == holder.node:
            received += log.weight[row]
            from_case += log.weight[row] * _is_watched_or_mule(state, window, log.source[row])
            holder.is_mule = from_case >= MULE_SHARE * received
        elif (
            holder.is_mule
            and holder.reached <= log.time[row] <= scalars.until
            and not 0 < from_case < scalars.min_purity * log.weight[row]
            and not has_outpoints(window.coins, log.payment[row])
        ):
            _name_payee(state, window, number, row)


@lean_kernel
def name_payees_of_mules(state: TraceState, window: Window, rows: Array, first_new: int) -> None:
    """Call it after the run over the log's `rows` (n,) int64, whose holders start at `first_new`.

    It searches the older holders at both ends of a watched address's or a mule's payment, and then
    every new holder, those that the search itself adds included.
    """
    log = window.log
    for row in rows:
        if _is_watched_or_mule(state, window, log.source[row]):
            for node in (log.source[row], log.target[row]):
                number = first_flowing(state, node)
                while 0 <= number < first_new:
                    _search(state, window, number)
                    number = state.holders[number].next - 1
    number = first_new
    while number < state.scalars[0].holders:
        _search(state, window, number)
        number += 1
