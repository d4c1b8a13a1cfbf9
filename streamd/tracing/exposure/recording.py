"""From the moves of a run to the journal and the holders' paths."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import MIN_PURITY, Holders
from streamd.tracing.exposure.journal import Move
from streamd.tracing.moves import moves_of, transfers_of


def read_moves(graph: Graph, holders: Holders, seeds: list[Move]) -> list[Move]:
    """The last run's new moves, in order. Its `seeds` learn what took them on."""
    state = holders.state
    records = moves_of(state)
    onward = _serials(graph, records["onward"])
    for seed, serial in zip(seeds, onward.tolist(), strict=False):
        seed.onward = serial
    payees = np.unique(records["holder"][records["holder"] >= 0])
    led = payees[state.holders["credited"][payees] == state.scalars[0]["run"]]
    numbers = _worth_keeping(holders, records, state.holders["move"][led])
    numbers = numbers[numbers >= len(seeds)]
    kept, made, seen = records[numbers], dict(enumerate(seeds)), set()
    fields = [
        "origin",
        "payer",
        "previous",
        "row",
        "amount",
        "credited",
        "depth",
        "output",
        "value",
    ]
    for number, transfer, serial, next_serial, values in zip(
        numbers.tolist(),
        transfers_of(graph, state, kept),
        _serials(graph, kept["payment"]).tolist(),
        onward[numbers].tolist(),
        kept[fields].tolist(),
        strict=True,
    ):
        origin, payer, previous, row, amount, credited, hops, output, value = values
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
        )
        seen.add((origin, row))
    for holder, last in zip(led.tolist(), state.holders["move"][led].tolist(), strict=True):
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
    """All moves but the dust that pools pass to addresses that hold more already."""
    settings, sent = holders.settings, holders.state.holders["received"][records["origin"]]
    least = np.minimum(settings.min_share * sent, MIN_PURITY * records["weight"])
    keep = (records["row"] < 0) | (records["amount"] >= least)
    keep[on_paths] = True
    keep[records["previous"][records["previous"] >= 0]] = True
    return np.flatnonzero(keep)


def _take_over(holders: Holders, records: Array, origin: int, made: dict[int, Move]) -> None:
    """Note how much of an origin's payments was traced money already, so that it counts once.

    A watched address is taken to pay on such money before its own.
    """
    table, numbers = holders.state.holders, list(holders.at[holders.names[origin]].values())
    waiting = table["held"][numbers] + table["in_coins"][numbers] - table["passed"][numbers]
    if not waiting.any():
        return
    arrives, place = np.isin(records["holder"], numbers), {n: at for at, n in enumerate(numbers)}
    for holder, amount in records[arrives][["holder", "amount"]].tolist():
        waiting[place[holder]] -= amount
    waiting = np.maximum(waiting, 0.0)
    for number in np.flatnonzero(arrives | (records["payer"] == origin)).tolist():
        amount = float(records[number]["amount"])
        if arrives[number]:
            waiting[place[records[number]["holder"]]] += amount
        elif total := float(waiting.sum()):
            passed = waiting * min(1.0, amount / total)
            table["passed"][numbers] += passed
            waiting -= passed
            made[number].taken_over = min(amount, total)
