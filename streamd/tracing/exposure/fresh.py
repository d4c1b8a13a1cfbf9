"""Finding, among a tick's new rows, those that can move watched money, and the coins they spend."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array, kernel, lean_kernel
from streamd.graph import coins as utxo
from streamd.graph.layout import DEAD, EDGE, TRACKED, WATCHED
from streamd.graph.window import Graph
from streamd.tracing.exposure.journal import Journal, Move
from streamd.tracing.propagation.layout import UNSPENT, Window, window_of

_INPUT = np.dtype(
    [("tx", "i8"), ("node", "i8"), ("parent", "i8"), ("output", "i8"), ("value", "f8")]
)


@lean_kernel
def marked_rows(window: Window, flowing_at: Array, first: int, found: Array) -> int:
    """Put in `found` those of the next `len(found)` rows that concern watched money; count them."""
    nodes, log, count = window.adjacency.nodes, window.log, 0
    for row in range(first, first + len(found)):
        if log.state[row] == DEAD:
            continue
        source, target = log.source[row], log.target[row]
        if nodes[source].flags & (WATCHED | TRACKED) or (
            nodes[target].flags & WATCHED
            or (nodes[target].flags & TRACKED and flowing_at[target] != 0)
        ):
            found[count] = row
            count += 1
    return count


@kernel
def _name_coins(window: Window, rows: Array) -> Array:
    """For each of `rows` (n,), whether the coin rule applies to it: (n,) bool."""
    return np.array([utxo.has_outpoints(window.coins, window.log.payment[row] + 0) for row in rows])


@kernel
def _inputs_of(window: Window, transactions: Array) -> Array:
    """Their inputs as _INPUT records, with the parent's serial, or -1 outside the window."""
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


def coins_taken_on(graph: Graph, journal: Journal, rows: Array) -> list[tuple[Move, int]]:
    """The traced coins that these rows spend, each with the transaction that does.

    That is UNSPENT for the coins of an address that pays without naming any: they join its pool.
    """
    if not journal.unspent or not len(rows):
        return []
    log, window = graph.log, window_of(graph)
    payers = np.unique(log.source[rows]).tolist()
    named = zip(payers, graph.names(payers), strict=True)
    names = {node: name for node, name in named if name in journal.unspent}
    rows = rows[np.isin(log.source[rows], list(names))]
    if not len(rows):
        return []
    by_coins = _name_coins(window, rows)
    inputs = _inputs_of(window, np.unique(log.payment[rows[by_coins]]).astype(np.int64))
    outputs = {node: _by_output(journal.unspent[name]) for node, name in names.items()}
    found: list[tuple[Move, int]] = []
    for tx, node, parent, output, value in inputs[np.isin(inputs["node"], list(names))].tolist():
        spent = (parent, output) if parent >= 0 else _expired_coin(graph, outputs[node], value)
        found += [(coin, tx) for coin in outputs[node].pop(spent, ())]
    for node in log.source[rows[~by_coins & (log.state[rows] == EDGE)]].tolist():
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
    return next((output for output in alike if not _is_held(window_of(graph), output[0])), (-1, -1))


@lean_kernel
def _is_held(window: Window, serial: int) -> bool:
    return utxo.with_serial(window.coins, serial) >= 0
