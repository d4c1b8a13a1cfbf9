"""A tick's run: the rows and coins that go in, and the moves that come out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, kernel, lean_kernel, step
from streamd.graph import coins as utxo
from streamd.graph.reading import Window, has_any_role, is_in, is_live
from streamd.graph.ticks import Check, Tick
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Journal, Move
from streamd.tracing.moves import transfers_of
from streamd.tracing.propagation import propagate
from streamd.tracing.propagation.coins import name_their_coins
from streamd.tracing.propagation.layout import SEED, UNSPENT, moves_of, resting_local
from streamd.tracing.propagation.mules import name_payees_of_mules

_INPUT = np.dtype(
    [("tx", "i8"), ("node", "i8"), ("parent", "i8"), ("output", "i8"), ("value", "f8")]
)


class _Marks(NamedTuple):
    role: int
    tracked: Array
    flowing_at: Array


def watched_rows(graph: Graph, holders: Holders, first_row: int) -> Array:
    """The log rows from `first_row` on that can move watched money, or dilute it in a pool."""
    rows = np.empty(graph.log_end - first_row, np.int64)
    return rows[: _find_rows(graph.window, _marks(holders), first_row, rows)]


def watched_check(holders: Callable[[], Holders], seen_serials: Array) -> Check:
    """It wants a tick that has `watched_rows`. Of any other it notes the `next_serial`."""
    return Check(_has_rows, lambda: (_marks(holders()), seen_serials))


def _marks(holders: Holders) -> _Marks:
    return _Marks(int(holders.role), holders.tracked.members, holders.state.flowing_at)


@step
def _is_watched_row(window: Window, marks: _Marks, row: int) -> bool:
    adjacency, log, _ = window
    payer, payee = log.source[row], log.target[row]
    return is_live(log, row) and (
        has_any_role(adjacency.nodes[payer], marks.role)
        or has_any_role(adjacency.nodes[payee], marks.role)
        or is_in(marks.tracked, adjacency, payer)
        or (is_in(marks.tracked, adjacency, payee) and marks.flowing_at[payee] != 0)
    )


@lean_kernel
def _find_rows(window: Window, marks: _Marks, first: int, found: Array) -> int:
    count = 0
    for row in range(first, first + len(found)):
        if _is_watched_row(window, marks, row):
            found[count] = row
            count += 1
    return count


@lean_kernel
def _has_rows(window: Window, tick: Tick, own: tuple[_Marks, Array]) -> int:
    marks, seen_serials = own
    for row in range(tick.first, tick.end):
        if _is_watched_row(window, marks, row):
            return True
    seen_serials[0] = tick.next_serial
    return False


def follow(
    graph: Graph,
    holders: Holders,
    journal: Journal,
    rows: Array,
    nodes: Array,
    is_origin: Array,
    first_row: int,
) -> list[Move]:
    """Do one run over the log's `rows`, which are new from `first_row` on, and journal its moves.

    `nodes` and `is_origin` are as for `propagate`. The holders must have room for the new origins.
    """
    spent, at = coins_taken_on(graph, journal, rows), holders.at
    seeds = [
        (at[coin.transfer.target][coin.origin], tx, coin.hops, coin.amount, coin.transfer.time)
        for coin, tx in spent
    ]
    holders.state.scalars["first_row"] = first_row
    state = propagate(holders.state, graph, nodes, is_origin, np.array(seeds, SEED))
    name_payees_of_mules(state, graph.window, rows, len(holders.names))
    holders.name_new()
    if not holders.state.scalars[0]["moves"]:
        return []
    moves = read_moves(graph, holders, [coin for coin, _ in spent])
    journal.keep_coins({coin.transfer.target for coin, _ in spent}, lambda _: True)
    if journal.size > 2 * holders.settings.max_tracked:
        journal.shorten(holders.settings.max_tracked)
    journal.add(moves)
    return moves


def coins_taken_on(graph: Graph, journal: Journal, rows: Array) -> list[tuple[Move, int]]:
    """The traced coins that these rows spend, each with the transaction that spends it.

    When an address pays without naming coins, all of its coins join its pool. They are listed with
    UNSPENT in place of a transaction.
    """
    if not journal.unspent or not len(rows):
        return []
    log, window = graph.log, graph.window
    payers = np.unique(log.source[rows]).tolist()
    named = zip(payers, graph.names(payers), strict=True)
    names = {node: name for node, name in named if name in journal.unspent}
    rows = rows[np.isin(log.source[rows], list(names))]
    if not len(rows):
        return []
    by_coins = name_their_coins(window, rows)
    inputs = _inputs_of(window, np.unique(log.payment[rows[by_coins]]).astype(np.int64))
    outputs = {node: _by_output(journal.unspent[name]) for node, name in names.items()}
    found: list[tuple[Move, int]] = []
    for tx, node, parent, output, value in inputs[np.isin(inputs["node"], list(names))].tolist():
        spent = (parent, output) if parent >= 0 else _expired_coin(graph, outputs[node], value)
        found += [(coin, tx) for coin in outputs[node].pop(spent, ())]
    for node in log.source[rows[~by_coins & graph.is_edge(rows)]].tolist():
        found += [(coin, UNSPENT) for coins in outputs.pop(node, {}).values() for coin in coins]
    return found


def _by_output(coins: list[Move]) -> dict[tuple[int, int], list[Move]]:
    outputs: dict[tuple[int, int], list[Move]] = {}
    for coin in coins:
        outputs.setdefault((coin.serial, coin.output), []).append(coin)
    return outputs


def _expired_coin(
    graph: Graph, outputs: dict[tuple[int, int], list[Move]], value: float
) -> tuple[int, int]:
    """The oldest output of exactly this value whose transaction has left the window.

    The graph does not keep which output outside the window an input names.
    """
    alike = (output for output, coins in outputs.items() if coins[0].value == value)
    return next(
        (output for output in alike if not _is_in_window(graph.window, output[0])), (-1, -1)
    )


@lean_kernel
def _is_in_window(window: Window, serial: int) -> bool:
    return utxo.with_serial(window.coins, serial) >= 0


@kernel
def _inputs_of(window: Window, transactions: Array) -> Array:
    """Their inputs as _INPUT records. `parent` is a serial, or -1 if it has left the window."""
    coins, count = window.coins, 0
    for tx in transactions:
        count += utxo.input_count(coins, tx)
    found, count = np.empty(count, _INPUT), 0
    for tx in transactions:
        for index in range(utxo.input_count(coins, tx)):
            entry, (parent, output) = found[count], utxo.parent_of(coins, tx, index)
            entry.tx, entry.node, entry.output = tx, utxo.input_node(coins, tx, index), output
            entry.parent = coins.serial[parent] if parent >= 0 else -1
            entry.value = utxo.input_amount(coins, tx, index)
            count += 1
    return found


def read_moves(graph: Graph, holders: Holders, seeds: list[Move]) -> list[Move]:
    """The last run's new moves, in order, as they go into the journal.

    It also notes in each of the run's `seeds` what spent it, and updates the holders' paths.
    """
    state = holders.state
    records = moves_of(state)
    onward = _serials(graph, records["onward"])
    for seed, serial in zip(seeds, onward.tolist(), strict=False):
        seed.onward = serial
    payees = np.unique(records["holder"][records["holder"] >= 0])
    rerouted = payees[state.holders["credited_in"][payees] == state.scalars[0]["run"]]
    path_ends = state.holders["last_move"][rerouted]
    numbers = _worth_keeping(holders, records, path_ends)
    numbers = numbers[numbers >= len(seeds)]
    kept, made, seen = records[numbers], dict(enumerate(seeds)), set()
    fields = ["origin", "payer", "previous", "row", "amount", "local", "credited", "depth"]
    for number, transfer, serial, next_serial, values, (output, value, is_carried) in zip(
        numbers.tolist(),
        transfers_of(graph, state, kept),
        _serials(graph, kept["payment"]).tolist(),
        onward[numbers].tolist(),
        kept[fields].tolist(),
        kept[["output", "value", "is_carried"]].tolist(),
        strict=True,
    ):
        origin, payer, previous, row, amount, local, credited, hops = values
        made[number] = Move(
            transfer,
            made[previous] if previous >= 0 else holders.paths[payer],
            holders.names[origin],
            amount,
            credited,
            hops,
            serial,
            by_coins=row < 0,
            output=output,
            value=value,
            onward=next_serial,
            repeats=row >= 0 and (origin, row) in seen,
            rate=local / amount if amount else 1.0,
            is_carried=is_carried,
        )
        seen.add((origin, row))
    for holder, last in zip(rerouted.tolist(), path_ends.tolist(), strict=True):
        holders.paths[holder] = made[last]
    for origin in np.unique(records["origin"][records["payer"] == records["origin"]]).tolist():
        _take_over(holders, records, origin, made)
    return list(made.values())[len(seeds) :]


def _serials(graph: Graph, payments: Array) -> Array:
    """The serial in place of each row of the payment table; negative values stay."""
    serials = payments.astype(np.int64)
    serials[payments >= 0] = graph.coins.serial[payments[payments >= 0]]
    return serials


def _worth_keeping(holders: Holders, records: Array, on_paths: Array) -> Array:
    """The numbers of all moves, except diluted dust from a pool that no path runs through."""
    settings, sent = holders.settings, holders.state.holders["received"][records["origin"]]
    keep = (records["row"] < 0) | (records["amount"] >= settings.min_share * sent)
    keep |= records["local"] >= holders.state.scalars[0]["min_purity"] * records["weight"]
    keep[on_paths] = True
    keep[records["previous"][records["previous"] >= 0]] = True
    return np.flatnonzero(keep)


def _take_over(holders: Holders, records: Array, origin: int, made: dict[int, Move]) -> None:
    """Note how much of an origin's payments was traced money already, so that it counts once.

    A watched address is taken to pay on such money before its own.
    """
    table, numbers = holders.state.holders, list(holders.at[holders.names[origin]].values())
    waiting = resting_local(table[numbers]) - table["passed"][numbers]
    if not waiting.any():
        return
    arrives, place = np.isin(records["holder"], numbers), {n: at for at, n in enumerate(numbers)}
    for holder, amount in records[arrives][["holder", "local"]].tolist():
        waiting[place[holder]] -= amount
    waiting = np.maximum(waiting, 0.0)
    leaves = (records["payer"] == origin) & ~records["is_carried"]
    order = np.flatnonzero(arrives | leaves)
    if (records["row"][order] >= 0).all():  # within one stamp, only the log tells what came first
        order = order[np.lexsort((records["row"][order], records["time"][order]))]
    for number in order.tolist():
        amount = float(records[number]["local"])
        if arrives[number]:
            waiting[place[records[number]["holder"]]] += amount
        elif total := float(waiting.sum()):
            passed = waiting * min(1.0, amount / total)
            table["passed"][numbers] += passed
            waiting -= passed
            made[number].taken_over = min(amount, total)
