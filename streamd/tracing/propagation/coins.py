"""The coin rule: each output of a transaction carries the traced share of its inputs.

`_spend` is the rule for one transaction, and `follow_coins` takes transactions in the order of
their spending. In a backward trace a transaction's inputs and outputs change places.
"""

import math
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, kernel, step, subroutine, widened
from streamd.graph import coins as utxo
from streamd.graph.reading import Window, row_at
from streamd.tracing.propagation.holders import (
    add_move,
    credit,
    end_at,
    is_chosen,
    is_on_path,
    least_followed,
    payee_holder,
    slot_of,
)
from streamd.tracing.propagation.layout import (
    AT_LIMIT,
    BY_COINS,
    ENDED,
    JOINED,
    MINER,
    NOBODY,
    OPEN,
    UNSPENT,
    TraceState,
)
from streamd.tracing.propagation.moments import add_to_pool, pooled_payee

_MOST_DIRECT_MOVES = 100  # payers times payees; with more, the moves go by way of the transaction
_OWN = -1  # in place of a move, for the coins that an origin pays in itself
_COIN = np.dtype([("node", np.int64), ("value", np.float64)])  # node -1 is no address


class _Transaction(NamedTuple):
    """A transaction, read once for all the origins whose money goes through it."""

    number: int
    inputs: Array  # _COIN
    outputs: Array  # _COIN
    total: float  # its outputs and its fee
    fee: float
    lost: float  # what no output carries: the fee or, backwards, the inputs of unknown amount


@subroutine
def _spend(
    state: TraceState, window: Window, tx: _Transaction, origin: int, groups: Array, room: int
) -> bool:
    """Carry one origin's money through a transaction. False if that takes over `room` moves.

    All that the origin itself pays in is traced, except what comes straight back to it as change.
    """
    source = state.holders[origin]
    source.rules |= BY_COINS
    change = _value_of(tx.outputs, source.node)
    for group in groups:
        group.value = _value_of(tx.inputs, state.holders[group.holder].node)
        if group.move == _OWN:
            group.amount = group.value
            if tx.total - change > 1e-12 * tx.total:
                source.received += group.value * (tx.total - change) / tx.total
    payers, payees = len(groups), len(tx.outputs)
    is_wide = min(payers, payees) > 1 and payers * payees > _MOST_DIRECT_MOVES
    is_joint = is_wide or utxo.is_coinjoin(window.coins, tx.number)
    if (2 * payers + payees if is_joint else payers * (payees + 1)) > room:
        return False
    if is_joint:
        _pay_jointly(state, window, tx, groups, change)
        return True
    for group in groups:
        for index in range(payees):
            if group.move != _OWN or tx.outputs[index].node != source.node:
                share = tx.outputs[index].value / tx.total
                _pay(state, window, tx, group, index, group.amount * share, group.value * share)
        _pay_fee(state, window, tx, group)
    return True


@step
def _pay_jointly(
    state: TraceState, window: Window, tx: _Transaction, groups: Array, change: float
) -> None:
    """The same shares, by one move from each payer to the transaction and one to each output."""
    scalars, own, others, largest = state.scalars[0], 0.0, 0.0, groups[0]
    for group in groups:
        _pay_fee(state, window, tx, group)
        passing = 1 - tx.lost / tx.total
        if group.move == _OWN:
            own, passing = group.amount, max(passing - change / tx.total, 0.0)
        else:
            others += group.amount
        move = _add_move(state, window, tx, group, JOINED, group.amount * passing)
        move.weight, move.onward = group.value * passing, tx.number
        group.move = scalars.moves - 1
        largest = group if group.amount > largest.amount else largest
    origin_node = state.holders[state.holders[largest.holder].origin].node
    for index in range(len(tx.outputs)):
        coin = tx.outputs[index]
        amount = (others + (own if coin.node != origin_node else 0.0)) * coin.value / tx.total
        weight = coin.value * (1 - tx.fee / tx.total) if scalars.backwards else coin.value
        if _pay(state, window, tx, largest, index, amount, weight):
            state.moves[scalars.moves - 1].payer = JOINED


@step
def _pay_largest_output(state: TraceState, window: Window, tx: _Transaction, own: Any) -> None:
    """Where room is short, follow an origin's own payment to its largest payee only.

    The rest counts as unfollowed, and is recorded as one move that ends at the transaction.
    """
    scalars, node = state.scalars[0], state.holders[own.holder].node
    unfollowed = own.amount * (1 - _value_of(tx.outputs, node) / tx.total)
    if scalars.moves + 2 <= len(state.moves):
        largest, amount = 0, 0.0
        for index in range(len(tx.outputs)):
            part = own.amount * tx.outputs[index].value / tx.total
            if tx.outputs[index].node != node and part > amount:
                largest, amount = index, part
        _pay(state, window, tx, own, largest, amount, amount)
        unfollowed -= amount
        if unfollowed > 1e-12 * own.amount:
            _add_move(state, window, tx, own, JOINED, unfollowed).weight = unfollowed
    scalars.unfollowed += max(unfollowed, 0.0)


@subroutine
def _pay(
    state: TraceState,
    window: Window,
    tx: _Transaction,
    group: Any,
    index: int,
    amount: float,
    weight: float,
) -> bool:
    """Put a traced `amount` of a payer's `weight` on one output. False if that made no move."""
    if not amount > 0:
        return False
    scalars, coin, payer = state.scalars[0], tx.outputs[index], group.holder
    origin, number, first_new = state.holders[payer].origin, NOBODY, scalars.holders
    if coin.node >= 0:
        min_share = scalars.min_coin_share if payer != origin else 0.0
        least = least_followed(state, origin, min_share, coin.value)
        number = payee_holder(state, window, coin.node, origin, amount, least)
        if number < 0:
            return False
    move, at = _add_move(state, window, tx, group, number, amount), scalars.moves - 1
    move.output, move.value, move.weight = index, coin.value, weight
    move.depth += number != payer  # change is no hop
    if number == NOBODY:
        state.holders[origin].no_address += amount
        return True
    if number != origin and (number >= first_new or not is_on_path(state.holders, payer, number)):
        credit(state, at, payer, amount)
    if scalars.backwards:
        onward = utxo.parent_of(window.coins, tx.number, index)[0]
    else:
        onward = utxo.spender_of(window.coins, tx.number, index)
    move.onward = onward if _is_followed(state, window, onward) else UNSPENT
    _arrive(state, window, at)
    return True


@step
def _pay_fee(state: TraceState, window: Window, tx: _Transaction, group: Any) -> None:
    """Move a payer's share of the fee to the miner or, backwards, of unknown inputs to nobody."""
    origin, share = state.holders[state.holders[group.holder].origin], tx.lost / tx.total
    if share > 0:
        amount, backwards = group.amount * share, state.scalars[0].backwards
        move = _add_move(state, window, tx, group, NOBODY if backwards else MINER, amount)
        move.weight = group.value * share
        if backwards:
            origin.no_address += amount
        else:
            origin.fees += amount
        if group.move == _OWN:  # the balance comes from transfers, and a fee is none
            origin.balance = max(0.0, origin.balance - amount)


@step
def _add_move(
    state: TraceState, window: Window, tx: _Transaction, group: Any, payee: int, amount: float
) -> Any:
    origin = state.holders[group.holder].origin
    move = state.moves[add_move(state, origin, group.holder, payee, amount)]
    move.payment, move.time = tx.number, window.coins.time[tx.number]
    move.previous = group.move
    move.depth = 0 if group.move == _OWN else state.moves[group.move].depth
    return move


@subroutine
def _arrive(state: TraceState, window: Window, at: int) -> None:
    """Decide whether a move's coin goes on to `move.onward`, joins its holder's pool, or rests."""
    scalars, move = state.scalars[0], state.moves[at]
    holder, is_back = state.holders[move.holder], move.holder == move.origin
    end = OPEN if is_back else end_at(state, window, holder, not scalars.every_coin)
    if end == OPEN and move.onward >= 0 and not scalars.every_coin:
        end = AT_LIMIT if move.depth >= scalars.max_hops else OPEN
    if end != OPEN or is_back:
        _stop(state, at, end)
    elif move.onward < 0 and _pays_without_coins(state, window, holder, move.time):
        add_to_pool(state, window, at)
    elif move.onward < 0:
        holder.in_coins += move.amount


@step
def _stop(state: TraceState, at: int, end: int) -> None:
    move = state.moves[at]
    holder = state.holders[move.holder]
    move.onward, holder.end = ENDED, end
    holder.in_coins += move.amount


@step
def _pays_without_coins(state: TraceState, window: Window, holder: Any, time: float) -> bool:
    """Whether the holder makes a payment that names no coins, at or after this time."""
    scalars, node = state.scalars[0], holder.node
    sign = -1.0 if scalars.backwards else 1.0
    if holder.scanned_in != scalars.run:
        holder.scanned_in, holder.pools_until = scalars.run, -math.inf
        for rank in range(window.adjacency.nodes[node].size):
            row = row_at(window.adjacency, window.adjacency.nodes[node], rank)
            names_coins = utxo.has_outpoints(window.coins, window.log.payment[row])
            if not names_coins and pooled_payee(state, window, node, row, False) >= 0:
                holder.pools_until = max(holder.pools_until, sign * window.log.time[row])
    return holder.pools_until >= sign * time


@step
def _is_followed(state: TraceState, window: Window, tx: int) -> bool:
    """Whether the coin rule takes money through a transaction. A coinbase has no payer."""
    scalars, coins = state.scalars[0], window.coins
    if not utxo.has_outpoints(coins, tx) or utxo.input_count(coins, tx) == 0:
        return False
    return scalars.since <= coins.time[tx] <= scalars.until


@step
def _value_of(side: Array, node: int) -> float:
    value = 0.0
    for coin in side:
        value += coin.value if coin.node == node else 0.0
    return value


@kernel
def _read(coins: utxo.Coins, tx: int, backwards: bool) -> _Transaction:
    inputs = np.empty(utxo.input_count(coins, tx), _COIN)
    outputs = np.empty(utxo.output_count(coins, tx), _COIN)
    total, fee, known = utxo.paid_in(coins, tx), utxo.fee(coins, tx), 0.0
    for index in range(len(inputs)):
        coin = inputs[index]
        coin.node, coin.value = (
            utxo.input_node(coins, tx, index),
            utxo.input_amount(coins, tx, index),
        )
        known += coin.value
    for index in range(len(outputs)):
        coin = outputs[index]
        coin.node = utxo.output_node(coins, tx, index)
        coin.value = utxo.output_amount(coins, tx, index)
    if backwards:
        unknown = total - known if total - known > 1e-12 * total else 0.0
        return _Transaction(tx, outputs, inputs, total, fee, unknown)
    return _Transaction(tx, inputs, outputs, total, fee, fee)


@step
def _add_to_group(state: TraceState, origin: int, at: int, count: int) -> int:
    """Add a move's coin, or _OWN, to its holder's group among `count`. Returns the new count."""
    number = origin if at == _OWN else state.moves[at].holder
    holder = state.holders[number]
    if holder.group >= count or state.groups[holder.group].holder != number:
        holder.group, group = count, state.groups[count]
        group.holder, group.move, group.amount = number, at, 0.0
        count += 1
    if at != _OWN:
        group = state.groups[holder.group]
        group.amount += state.moves[at].amount
        if state.moves[at].amount > state.moves[group.move].amount:
            group.move = at
    return count


@kernel
def _pass_through(state: TraceState, window: Window, number: int, arrivals: Any) -> None:
    """Spend the coins that have arrived at one transaction: a sorted list of (origin, move).

    The origins get equal parts of the room that is left, so that none is silenced by the others.
    """
    scalars = state.scalars[0]
    tx, first_move = _read(window.coins, number, scalars.backwards), scalars.moves
    starts = [n for n in range(len(arrivals)) if n == 0 or arrivals[n][0] != arrivals[n - 1][0]]
    origins, size, is_used = len(starts), len(tx.inputs) + len(tx.outputs), False
    room = (len(state.moves) - scalars.work - size) // origins
    if origins > 1:  # each of their moves may need a holder too
        room = min(room, (len(state.holders) - scalars.holders) // origins)
    starts.append(len(arrivals))
    for turn in range(origins if tx.total > 0 else 0):
        origin, count = arrivals[starts[turn]][0], 0
        pays_in = _value_of(tx.inputs, state.holders[origin].node) > 0
        for n in range(starts[turn], starts[turn + 1]):
            if arrivals[n][1] != _OWN or pays_in:
                count = _add_to_group(state, origin, arrivals[n][1], count)
        is_used |= count > 0
        if count == 0 or _spend(state, window, tx, origin, state.groups[:count], room):
            continue
        scalars.truncated = True
        if state.groups[0].move == _OWN:
            _pay_largest_output(state, window, tx, state.groups[0])
        for n in range(starts[turn], starts[turn + 1]):
            if arrivals[n][1] != _OWN:
                _stop(state, arrivals[n][1], AT_LIMIT)
    if is_used:
        scalars.work += max(size, scalars.moves - first_move)


@step
def _plant(state: TraceState, window: Window, seed: Any) -> None:
    """Take a coin out of what rests with its holder, and make it a move that arrives there anew."""
    holder = state.holders[seed.holder]
    at = add_move(state, holder.origin, seed.holder, seed.holder, seed.amount)
    move = state.moves[at]
    move.onward, move.depth, move.time = seed.onward, seed.depth, seed.time
    left = holder.in_coins - seed.amount
    holder.in_coins = left if left > 1e-12 * seed.amount else 0.0
    state.scalars[0].work += 1
    _arrive(state, window, at)


@kernel
def follow_coins(state: TraceState, window: Window, origins: Array, seeds: Array) -> None:
    """Follow the new transactions of the nodes `origins` (n,) int64, and `seeds` (k,) SEED.

    Transactions are numbered in the order of their spending, so a heap of (transaction, origin,
    move) brings each one up after its parents. One whose parent arrived late comes up twice.
    """
    scalars, queue, queued = state.scalars[0], [(0, 0, 0)][:0], 0
    sign = -1 if scalars.backwards else 1
    for node in origins:
        origin, last = state.slots[slot_of(state, node, node)] - 1, -1
        holder = state.holders[origin]
        for at in range(holder.first_moment, holder.stop_moment if origin >= 0 else 0):
            for row in state.rows[state.moments[at].first : state.moments[at].stop]:
                tx = window.log.payment[row]
                if tx != last and _is_followed(state, window, tx) and is_chosen(state, window, row):
                    heappush(queue, (sign * tx, origin, _OWN))
                last = tx
    for seed in seeds:
        _plant(state, window, seed)
    while True:
        for at in range(queued, scalars.moves):
            move = state.moves[at]
            if move.onward >= 0 and move.holder >= 0:
                heappush(queue, (sign * move.onward, widened(move.origin), at))
        queued = scalars.moves
        if not queue:
            return
        first, arrivals = queue[0][0], [(0, 0)][:0]
        while queue and queue[0][0] == first:
            arrivals.append(heappop(queue)[1:])
        _pass_through(state, window, abs(first), arrivals)


@kernel
def name_their_coins(window: Window, rows: Array) -> Array:
    """For each of the log's `rows` (n,) int64, whether the coin rule applies to it: (n,) bool."""
    return np.array([utxo.has_outpoints(window.coins, window.log.payment[row]) for row in rows])
