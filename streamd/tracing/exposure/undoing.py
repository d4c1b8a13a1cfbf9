"""Undoing the exposure that removed transfers had caused.

Money sits at junctions: an address's pool, or its inputs to one transaction. A move takes it from
one junction, its tail, to another, its head. If a third of what was at a junction turns out never
to have arrived, every later move out of that junction loses a third. A move that was carried on
within a transaction has no tail, and loses what the move before it lost.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Journal, Move
from streamd.tracing.propagation.layout import ENDED, PASSED, POOLED, UNSPENT, resting_local
from streamd.tracing.propagation.moments import balance_after
from streamd.tracing.records import FEES, NO_ADDRESS

ROUNDING = 1e-9  # what is left below this share of an amount is nothing
_SINKS = {FEES: "fees", NO_ADDRESS: "no_address"}
Junction = tuple[str, int]  # an address, with POOLED or the serial of a transaction that it pays


def undo(
    holders: Holders, journal: Journal, origin: str, is_gone: Callable[[Junction, int], bool]
) -> list[Move]:
    """Remove some of an origin's moves, and shrink the later ones that their money had funded.

    A move is removed if `is_gone(its tail, the serial of its record)`; its money is then back with
    its payer. Returns the moves that lost anything.
    """
    moves, changed, gone = journal.moves.get(origin, []), [], set[Move]()
    content, removed = _first_contents(holders, origin, moves), defaultdict[Junction, float](float)
    shares: dict[Move | None, float] = {}
    for move in moves:
        tail, head = _tail(move), _head(move)
        if is_gone(tail, move.serial) or (not move.amount and move.previous in gone):
            share = 1.0
        elif move.is_carried:
            share = shares.get(move.previous, 0.0)
        elif tail[0] != origin and content[tail] > 0:
            share = min(1.0, max(0.0, removed[tail] / content[tail]))
        else:
            share = 0.0
        share = round(share) if min(share, 1 - share) < ROUNDING else share
        content[tail] -= move.amount
        content[head] += move.amount
        removed[tail] -= share * move.amount
        removed[head] += share * move.amount
        if share:
            shares[move] = share
            changed.append(move)
        if share == 1:
            gone.add(move)
    for move in reversed(changed):  # a holder gets its payments back before it loses its receipts
        _reduce(holders, move, shares[move])
    left = [move for move in moves if move not in gone]
    for move in left:
        if move.onward >= 0 and is_gone(_head(move), move.onward):
            _unspend(holders, journal, move)
    if changed:
        journal.replace(origin, left)
        journal.keep_coins({move.transfer.target for move in changed}, lambda c: c not in gone)
        _mend_paths(holders, origin, left, gone)
    return changed


def restore_balances(
    graph: Graph, holders: Holders, name: str, paid: float, first_row: int
) -> None:
    """Give an address's pool back the net amount that it had `paid` in removed transfers.

    A removed payment may have been the only sign that it had the money. So the balance never rises
    above what its remaining rows before `first_row` show.
    """
    table, numbers = holders.state.holders, list(holders.at[name].values())
    node = int(table["node"][numbers[0]])
    rows = graph.transfers_at(node, graph.degree(node))
    shown = balance_after(graph.log, node, rows.index[rows.index < first_row].astype(np.int32))
    least = table["held_local"][numbers] - table["passed"][numbers]
    balances = np.maximum(np.minimum(table["balance"][numbers] + paid, shown), least)
    table["balance"][numbers] = balances * table["flowing"][numbers]


def _tail(move: Move) -> Junction:
    if move.is_carried:
        return "", PASSED
    return move.transfer.source, move.serial if move.by_coins else POOLED


def _head(move: Move) -> Junction:
    return move.transfer.target, move.onward


def _first_contents(holders: Holders, origin: str, moves: list[Move]) -> dict[Junction, float]:
    """What each pool held before the oldest move in the journal."""
    content = defaultdict[Junction, float](float)
    numbers = holders.of[origin]
    for number, held in zip(numbers, holders.records["held"][numbers].tolist(), strict=True):
        content[holders.names[number], POOLED] = held
    for move in moves:
        content[_tail(move)] += move.amount
        content[_head(move)] -= move.amount
    return defaultdict(float, {at: max(0.0, held) for at, held in content.items()})


def _add(
    holders: Holders, name: str, origin: str, field: str, amount: float, rate: float = 1.0
) -> None:
    """Add to a field of a holder and to its local twin, unless the holder has been forgotten."""
    if (number := holders.at.get(name, {}).get(origin)) is not None:
        total = holders.state.holders[field][number] + amount
        holders.state.holders[field][number] = total if total > ROUNDING * abs(amount) else 0.0
    if field in ("held", "received"):
        _add(holders, name, origin, f"{field}_local", amount * rate)


def _reduce(holders: Holders, move: Move, share: float) -> None:
    """Take a share of a move's money back from its payee to its payer."""
    origin, payer, payee = move.origin, move.transfer.source, move.transfer.target
    amount = share * move.amount
    if move.is_carried:
        pass  # the move before it gives the money back
    elif payer == origin:
        _add(holders, origin, origin, "received", -amount)
        _hand_back(holders, origin, share * move.taken_over)
    elif not move.by_coins:
        _add(holders, payer, origin, "held", amount, move.rate)
    if move.by_coins and payee in _SINKS:
        _add(holders, origin, origin, _SINKS[payee], -amount)
        if payer == origin and payee == FEES:
            _add(holders, origin, origin, "balance", amount)
    elif PASSED < move.onward < 0:
        field = "held" if move.onward == POOLED else "in_coins"
        _add(holders, payee, origin, field, -amount, move.rate)
    if payee != origin:
        _add(holders, payee, origin, "received", -share * move.credited, move.rate)
    for field in ("amount", "credited", "taken_over"):
        setattr(move, field, getattr(move, field) * (1 - share))


def _hand_back(holders: Holders, name: str, amount: float) -> None:
    """Traced money that a watched address had paid on as its own rests with it again."""
    numbers, passed = list(holders.at[name].values()), holders.state.holders["passed"]
    if amount and (total := passed[numbers].sum()):
        passed[numbers] *= max(0.0, 1 - amount / total)


def _unspend(holders: Holders, journal: Journal, coin: Move) -> None:
    """The transaction that spent this coin is gone, so the coin rests with its holder again."""
    name = coin.transfer.target
    is_tracked = coin.origin in holders.at.get(name, ())
    coin.onward = UNSPENT if is_tracked else ENDED
    if is_tracked:
        _add(holders, name, coin.origin, "in_coins", coin.amount)
        journal.add_coin(coin)


def _mend_paths(holders: Holders, origin: str, moves: list[Move], gone: set[Move]) -> None:
    """Where a path ran through a removed move, lead it by the largest remaining one instead."""
    largest: dict[str, Move] = {}
    for move in moves:
        if move.previous in gone:
            move.previous = largest.get(move.transfer.source)
        best = largest.get(move.transfer.target)
        is_change = move.transfer.source == move.transfer.target
        if not is_change and (best is None or move.credited > best.credited):
            largest[move.transfer.target] = move
    for number in holders.of[origin][1:]:
        record = holders.state.holders[number]
        record["passed"] = min(record["passed"], resting_local(record))
        if holders.paths[number] in gone:
            holders.paths[number] = last = largest.get(holders.names[number])
            record["parent"], record["from_parent"] = -1, 0.0
            record["largest"], record["depth"] = (last.credited, last.hops) if last else (0.0, 1)
