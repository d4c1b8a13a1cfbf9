"""Where one output of a transaction leaves its traced money.

Followed backwards, inputs and outputs change places: the near side is the one that the money is
known on, and the far side the one that it is carried to.
"""

import math
from typing import Any

from streamd.compute.kernels import step, subroutine
from streamd.graph import coins as utxo
from streamd.graph.adjacency import place
from streamd.graph.layout import INDEX_SHIFT
from streamd.tracing.propagation.holders import end_at
from streamd.tracing.propagation.layout import AT_LIMIT, ENDED, OPEN, UNSPENT, TraceState, Window
from streamd.tracing.propagation.pooling import payee, pour


@step
def coin_count(window: Window, tx: int, inputs: bool) -> int:
    """How many inputs, or outputs, a transaction has."""
    coins = window.coins
    return utxo.input_count(coins, tx) + 0 if inputs else utxo.output_count(coins, tx) + 0


@step
def coin_at(window: Window, tx: int, inputs: bool, index: int) -> tuple[int, float]:
    """The node, or -1, and the amount of one input or output."""
    coins = window.coins
    if inputs:
        return utxo.input_node(coins, tx, index) + 0, utxo.input_amount(coins, tx, index)
    return utxo.output_node(coins, tx, index) + 0, utxo.output_amount(coins, tx, index)


@step
def is_followed(state: TraceState, window: Window, tx: int) -> bool:
    """Whether the coin rule takes money through a transaction. A coinbase has no payer."""
    scalars, coins = state.scalars[0], window.coins
    if tx < 0 or not utxo.has_outpoints(coins, tx) or utxo.input_count(coins, tx) == 0:
        return False
    return scalars.since <= coins.time[tx] <= scalars.until


@step
def onward_from(state: TraceState, window: Window, tx: int, index: int) -> int:
    """The transaction that takes a coin of the far side on, or UNSPENT."""
    if state.scalars[0].backwards:
        onward = utxo.parent_of(window.coins, tx, index)[0] + 0
    else:
        onward = utxo.spender_of(window.coins, tx, index) + 0
    return onward if is_followed(state, window, onward) else UNSPENT


@step
def _pools_later(state: TraceState, window: Window, holder: Any, time: float) -> bool:
    """Whether the holder pays without naming coins, at or after this time."""
    scalars, log = state.scalars[0], window.log
    sign = -1.0 if scalars.backwards else 1.0
    if holder.scanned != scalars.run:
        holder.scanned, holder.pools_until = scalars.run, -math.inf
        node = window.adjacency.nodes[holder.node]
        for rank in range(node.size):
            row = window.adjacency.entries[place(node, rank)].transfer >> INDEX_SHIFT
            if payee(state, window, holder.node + 0, row) >= 0 and not utxo.has_outpoints(
                window.coins, log.payment[row] + 0
            ):
                holder.pools_until = max(holder.pools_until, sign * log.time[row])
    return holder.pools_until >= sign * time


@subroutine
def arrive(state: TraceState, window: Window, at: int) -> bool:
    """Settle a move whose `onward` is set. Returns whether that transaction is to take it on."""
    scalars, move = state.scalars[0], state.moves[at]
    holder = state.holders[move.holder]
    end = (
        OPEN
        if move.holder == move.origin
        else end_at(state, window, holder, not scalars.every_coin)
    )
    if end == OPEN and move.onward >= 0 and not scalars.every_coin:
        end = AT_LIMIT if move.depth >= scalars.max_hops else OPEN
    if end != OPEN or move.holder == move.origin:
        move.onward, holder.end = ENDED, end
    elif move.onward >= 0:
        return True
    elif _pools_later(state, window, holder, move.time):
        pour(state, window, at)
        return False
    holder.in_coins += move.amount
    return False
