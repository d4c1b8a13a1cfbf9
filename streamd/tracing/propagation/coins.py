"""The coin rule: each output of a transaction carries the traced share of its inputs."""

from typing import Any, NamedTuple

from streamd.compute.kernels import step, subroutine
from streamd.graph import coins as utxo
from streamd.tracing.propagation.holders import (
    add_move,
    credit,
    holder_for,
    is_on_path,
    is_worth_following,
)
from streamd.tracing.propagation.layout import BY_COINS, JOINED, MINER, NOBODY, TraceState, Window
from streamd.tracing.propagation.outputs import arrive, coin_at, coin_count, onward_from

MOST_DIRECT_MOVES = 100  # a transaction that needs more joins its traced payers first


class _Spending(NamedTuple):
    """The transaction at hand."""

    tx: int
    origin: int
    total: float  # of its inputs
    fee: float
    change: float  # the origin's coins on the far side
    unknown: float  # followed backwards, what its inputs of unknown amount must have brought


@step
def group_of(state: TraceState, holder: int, groups: int) -> int:
    """The holder's place among the first `groups`, or -1."""
    at = state.holders[holder].group + 0
    return at if at < groups and state.groups[at].holder == holder else -1


@step
def _add(
    state: TraceState, window: Window, spending: _Spending, group: Any, holder: int, amount: float
) -> Any:
    """A move out of a group."""
    move = state.moves[add_move(state, spending.origin, group.holder + 0, holder, amount)]
    move.payment, move.time = spending.tx, window.coins.time[spending.tx]
    move.previous = group.move
    move.depth = state.moves[group.move].depth if group.move >= 0 else 0
    return move


@subroutine
def _pay(
    state: TraceState,
    window: Window,
    spending: _Spending,
    group: Any,
    index: int,
    amount: float,
    weight: float,
) -> bool:
    """Carry traced money to one coin of the far side. Returns whether that made a move."""
    scalars, origin, payer = state.scalars[0], spending.origin, group.holder + 0
    node, value = coin_at(window, spending.tx, scalars.backwards, index)
    number, known = NOBODY, scalars.holders
    if not amount > 0:
        return False
    if node >= 0:
        least = scalars.min_coin_share * state.holders[origin].received if payer != origin else 0.0
        enter = is_worth_following(state, window, node, amount, least, value)
        number = holder_for(state, window, node, origin, enter)
        if number < 0:
            scalars.unfollowed += amount
            return False
    move, at = _add(state, window, spending, group, number, amount), scalars.moves - 1
    move.output, move.value, move.weight = index, value, weight
    move.depth += number != payer
    if number == NOBODY:
        state.holders[origin].no_address += amount
        return True
    if number != origin and (number >= known or not is_on_path(state.holders, payer, number)):
        credit(state, at, payer, amount)
    move.onward = onward_from(state, window, spending.tx, index)
    arrive(state, window, at)
    return True


@step
def _pay_off(state: TraceState, window: Window, spending: _Spending, group: Any) -> float:
    """Move a group's share of the fee, or of unknown inputs. Returns the share that is left."""
    origin, backwards = state.holders[spending.origin], state.scalars[0].backwards
    lost = (spending.unknown if backwards else spending.fee) / spending.total
    if lost > 0:
        amount = group.amount * lost
        move = _add(state, window, spending, group, NOBODY if backwards else MINER, amount)
        move.weight = group.value * lost
        if backwards:
            origin.no_address += amount
        else:
            origin.fees += amount
        if group.move < 0:  # no transfer shows that the fee has left the origin
            origin.balance = max(0.0, origin.balance - amount)
    return 1 - lost


@step
def _pay_directly(state: TraceState, window: Window, spending: _Spending, groups: int) -> None:
    backwards, origin_node = state.scalars[0].backwards, state.holders[spending.origin].node
    for at in range(groups):
        group = state.groups[at]
        for index in range(coin_count(window, spending.tx, backwards)):
            node, value = coin_at(window, spending.tx, backwards, index)
            if group.move >= 0 or node != origin_node:
                share = value / spending.total
                _pay(
                    state, window, spending, group, index, group.amount * share, group.value * share
                )
        _pay_off(state, window, spending, group)


@step
def _pay_jointly(state: TraceState, window: Window, spending: _Spending, groups: int) -> None:
    """By one move from each payer to the transaction, and one from there to each payee."""
    scalars, origin_node = state.scalars[0], state.holders[spending.origin].node
    backwards, paid_out = scalars.backwards, 1 - spending.fee / spending.total
    own, others, largest = 0.0, 0.0, 0
    for at in range(groups):
        group = state.groups[at]
        passing = _pay_off(state, window, spending, group)
        if group.move < 0:
            own, passing = group.amount, passing - spending.change / spending.total
        else:
            others += group.amount
        move = _add(state, window, spending, group, JOINED, group.amount * max(passing, 0.0))
        move.weight, move.onward = group.value * max(passing, 0.0), spending.tx
        group.move = scalars.moves - 1
        largest = at if group.amount > state.groups[largest].amount else largest
    group = state.groups[largest]
    for index in range(coin_count(window, spending.tx, backwards)):
        node, value = coin_at(window, spending.tx, backwards, index)
        amount = (others + (own if node != origin_node else 0.0)) * value / spending.total
        weight = value * paid_out if backwards else value
        if _pay(state, window, spending, group, index, amount, weight):
            move = state.moves[scalars.moves - 1]
            move.payer = JOINED


@subroutine
def spend(state: TraceState, window: Window, tx: int, origin: int, groups: int) -> None:
    """Carry the first `groups` of `state.groups` through a transaction. There is room for it.

    All that the origin itself puts in is traced, except what comes straight back to it as change.
    """
    backwards, source = state.scalars[0].backwards, state.holders[origin]
    total, far = utxo.paid_in(window.coins, tx), coin_count(window, tx, backwards)
    if not total > 0:
        return
    for index in range(coin_count(window, tx, not backwards)):
        node, value = coin_at(window, tx, not backwards, index)
        number = holder_for(state, window, node, origin, False) if node >= 0 else -1
        at = group_of(state, number, groups) if number >= 0 else -1
        if at >= 0:
            state.groups[at].value += value
    change = known = 0.0
    for index in range(far):
        node, value = coin_at(window, tx, backwards, index)
        change, known = change + (value if node == source.node else 0.0), known + value
    unknown = total - known if total - known > 1e-12 * total else 0.0
    spending = _Spending(tx, origin, total, utxo.fee(window.coins, tx), change, unknown)
    own = group_of(state, origin, groups)
    if own >= 0:
        state.groups[own].amount = state.groups[own].value
        if total - change > 1e-12 * total:
            source.received += state.groups[own].value * (total - change) / total
    source.rules |= BY_COINS
    wide = min(groups, far) > 1 and groups * far > MOST_DIRECT_MOVES
    if wide or utxo.is_coinjoin(window.coins, tx):
        _pay_jointly(state, window, spending, groups)
    else:
        _pay_directly(state, window, spending, groups)
