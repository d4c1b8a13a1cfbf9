"""Reading the moves of a run: as transfers, and as the paths that the money took."""

from __future__ import annotations

import heapq
from collections import defaultdict
from functools import cache, partial
from math import fsum

import numpy as np
from msgspec.structs import replace

from connectors.events import RELAY_PREFIX
from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.window import Graph
from streamd.tracing.propagation import layout
from streamd.tracing.propagation.layout import JOINED, PASSED, POOLED, TraceState, moves_of
from streamd.tracing.records import FEES, NO_ADDRESS, Path, TraceRule

_RULES: dict[int, TraceRule] = {layout.BY_COINS: "coins", layout.BY_POOLING: "pooling"}
_NAMES = {layout.MINER: FEES, layout.NOBODY: NO_ADDRESS, PASSED: ""}
_CONVERSIONS = {
    layout.BY_SWAP: "It went through swaps, so amounts are in the asset in which they rest.",
    layout.BY_MIXED_ORDERS: (
        "A transaction on the way settled several orders at once; they share it in proportion."
    ),
    layout.BY_BRIDGE: "It crossed a bridge by a link that was made by hand.",
}
_NEGLIGIBLE = 1e-12  # of the largest path
_Key = tuple[int, int, int, int]
_Step = tuple[int, ...]  # the moves on one transfer: several coins between the same two addresses


def rule_of(bits: int, graph: Graph) -> TraceRule:
    """The name for an origin's `rules`. If nothing has moved, the rule for this input."""
    bits &= layout.BY_COINS | layout.BY_POOLING
    return _RULES.get(bits, "both") if bits else "coins" if graph.has_coins else "pooling"


def conversions_of(bits: int) -> tuple[str, ...]:
    """What an origin's `rules` say of swaps and bridges, as sentences."""
    return tuple(sentence for bit, sentence in _CONVERSIONS.items() if bits & bit)


def transfers_of(graph: Graph, state: TraceState, moves: Array) -> list[Transfer]:
    """The transfer of each MOVE, in the direction in which it was paid."""
    ids = graph.ids(moves["payment"])

    def names(holders: Array) -> list[str]:
        found = graph.names(state.holders["node"][np.maximum(holders, 0)])
        for at in np.flatnonzero(holders < 0).tolist():
            found[at] = RELAY_PREFIX + ids[at] if holders[at] == JOINED else _NAMES[holders[at]]
        return found

    ends = names(moves["payer"]), names(moves["holder"])
    sources, targets = ends[::-1] if state.scalars[0]["backwards"] else ends
    within = np.flatnonzero(moves["is_carried"] | (moves["holder"] == PASSED))
    for side, column in ((sources, graph.log.source), (targets, graph.log.target)):
        for at, name in zip(within, graph.names(column[moves["row"][within]]), strict=True):
            side[at] = name
    weights, times = moves["weight"].tolist(), moves["time"].tolist()
    return list(map(Transfer, sources, targets, weights, times, ids))


def whole_transfers(graph: Graph, state: TraceState, moves: Array) -> list[tuple[Transfer, float]]:
    """The transfer that each MOVE is on, as its transaction has it, and the traced part of that.

    By the coin rule a move is one coin, and a transfer is all that one address pays another.
    """
    every = moves_of(state)
    related = every[np.isin(every["payment"], moves["payment"])]
    traced, coins = defaultdict[_Key, float](float), defaultdict[_Key, dict[int, float]](dict)
    columns = related[["local", "output", "weight"]].tolist()
    for key, (local, output, weight) in zip(_keys(related), columns, strict=True):
        traced[key] += local
        coins[key][output] = weight
    edges, found = cache(partial(_edges_of, graph)), []
    for key, row in zip(_keys(moves), transfers_of(graph, state, moves), strict=True):
        if key[0] < 0 <= key[1]:
            weight = edges(key[1]).get((row.source, row.target)) or fsum(coins[key].values())
            row = replace(row, weight=weight)
        found.append((row, min(traced[key], abs(row.weight))))
    return found


def carriers(graph: Graph, state: TraceState) -> list[tuple[Transfer, float]]:
    """`whole_transfers` for all of a run: each once, in the order of payment, without change."""
    moves = moves_of(state)
    moves = moves[list({key: at for at, key in enumerate(_keys(moves))}.values())]
    moves = moves[np.lexsort((moves["row"], moves["payment"], moves["time"]))]
    return [it for it in whole_transfers(graph, state, moves) if it[0].source != it[0].target]


def _keys(moves: Array) -> list[_Key]:
    """Equal for the moves on one transfer: its row of the log, or else its transaction and ends."""
    columns = moves[["row", "payment", "payer", "holder"]].tolist()
    return [it if it[0] < 0 else (it[0], 0, 0, 0) for it in columns]


def _edges_of(graph: Graph, tx: int) -> dict[tuple[str, str], float]:
    """What each address pays each other one in a transaction with coins."""
    first, size, log = int(graph.coins.first_row[tx]), 64, graph.log
    while first + size < graph.log_end and log.payment[first + size] == tx:
        size *= 4
    rows = first + np.flatnonzero(log.payment[first : min(first + size, graph.log_end)] == tx)
    edges = defaultdict[tuple[str, str], float](float)
    ends = zip(graph.names(log.source[rows]), graph.names(log.target[rows]), strict=True)
    for pair, weight in zip(ends, log.weight[rows].tolist(), strict=True):
        edges[pair] += weight
    return edges


def main_paths(graph: Graph, state: TraceState, last: Array) -> list[tuple[Transfer, ...]]:
    """The way of the largest part up to each of these moves, oldest first; empty for -1."""
    moves = moves_of(state)
    needed, frontier = np.zeros(len(moves), bool), last
    while len(frontier := frontier[frontier >= 0]):
        frontier = frontier[~needed[frontier]]
        needed[frontier] = True
        frontier = moves["previous"][frontier]
    numbers, backwards = np.flatnonzero(needed), state.scalars[0]["backwards"]
    transfers = [row for row, _ in whole_transfers(graph, state, moves[numbers])]
    paths: dict[int, tuple[Transfer, ...]] = {-1: ()}
    steps = zip(numbers.tolist(), moves["previous"][numbers].tolist(), transfers, strict=True)
    for number, previous, transfer in steps:
        paths[number] = (transfer, *paths[previous]) if backwards else (*paths[previous], transfer)
    return [paths[number] for number in last.tolist()]


class Junctions:
    """Splits the money that reached a holder into paths, for a trace whose origin is holder 0.

    Moves meet at junctions: an address's pool, or an address's inputs to one transaction. A move
    leaves its tail and enters its head. What leaves a junction is made of what is in it, in
    proportion, so a path's amount is a product of shares. A move that is carried on within a
    transaction has one source, and so a tail of its own.
    """

    def __init__(self, graph: Graph, state: TraceState) -> None:
        self._graph, self._state = graph, state
        self._moves = moves = moves_of(state)
        through = np.where(moves["row"] < 0, moves["payment"], POOLED)
        alone = _junction(np.array(PASSED), np.arange(len(moves)))
        self._tails = np.where(moves["is_carried"], alone, _junction(moves["payer"], through))
        # Event 2n is move n leaving its tail, and 2n + 1 is it entering its head.
        ends = np.stack([self._tails, _junction(moves["holder"], moves["onward"])], axis=1).ravel()
        self._order = np.argsort(ends, kind="stable")
        self._ends = ends[self._order]

    def paths_to(self, holders: Array, limit: int) -> tuple[Path, ...]:
        """Up to `limit` large paths to any of these holders, in the order of their arrival.

        A path is built from its end, by the largest step into each junction. The other steps are
        put aside as `turns`, and the largest of those begins the next path.
        """
        arrivals = np.flatnonzero(np.isin(self._moves["holder"], holders))
        turns: list[tuple[float, tuple[_Step, ...]]] = [
            (-amount, (step,))
            for step, amount in self._steps(arrivals, self._moves["amount"][arrivals], limit)
        ]
        taken: list[tuple[float, list[int]]] = []  # each way's amount, and a move for each step
        for _ in range(4 * limit):
            if not turns:
                break
            size, steps = heapq.heappop(turns)
            while (first := self._moves[steps[0][-1]])["payer"] != 0 or first["is_carried"]:
                (best, share), *others = self._steps(*self._sources_of(steps[0][-1]), limit)
                for step, smaller in others:
                    heapq.heappush(turns, (size * smaller, (step, *steps)))
                size, steps = size * share, (best, *steps)
            taken.append((-float(size), [step[0] for step in steps]))
        numbers = sorted({move for _, moves in taken for move in moves})
        described = whole_transfers(self._graph, self._state, self._moves[numbers])
        on, traced = dict(zip(numbers, described, strict=True)), dict(described)
        found = defaultdict[tuple[Transfer, ...], float](float)
        for amount, moves in taken:
            in_time = moves[::-1] if self._state.scalars[0]["backwards"] else moves
            found[tuple(on[move][0] for move in in_time)] += amount
        least = _NEGLIGIBLE * max(found.values(), default=0.0)
        chosen = [path for path in sorted(found, key=lambda p: -found[p]) if found[path] > least]
        chosen = sorted(chosen[:limit], key=lambda path: (path[-1].time, path[0].time))
        return tuple(Path(found[path], path, tuple(traced[it] for it in path)) for path in chosen)

    def _steps(self, moves: Array, amounts: Array, limit: int) -> list[tuple[_Step, float]]:
        """The `limit` largest steps that these moves make, with their amounts, largest first."""
        rows = np.where(self._moves["is_carried"][moves], -1, self._moves["row"][moves])
        _, first, step = np.unique(
            np.where(rows < 0, self._tails[moves], -(2**62) + rows.astype(np.int64)),
            return_index=True,
            return_inverse=True,
        )
        totals = np.bincount(step, amounts)
        largest = np.lexsort((first, -totals))[:limit].tolist()
        return [(tuple(moves[step == at].tolist()), float(totals[at])) for at in largest]

    def _sources_of(self, move: int) -> tuple[Array, Array]:
        """The moves that brought a move's money, and the share of each.

        Each earlier move out of the junction took the same share of everything that was in it.
        """
        if self._moves["is_carried"][move]:
            return self._moves["previous"][move : move + 1], np.ones(1)
        tail = self._tails[move]
        events = self._order[self._ends.searchsorted(tail) : self._ends.searchsorted(tail, "right")]
        events = events[events < 2 * move]
        moves, entering = events // 2, events % 2 == 1
        amounts = self._moves["amount"][moves]
        after = np.maximum(np.cumsum(np.where(entering, amounts, -amounts)), 0.0)
        stays = np.where(entering, 1.0, after / np.maximum(after + amounts, np.finfo(float).tiny))
        left = (amounts * np.cumprod(stays[::-1])[::-1])[entering]
        if not left.sum() > 0:  # all that remained was rounding
            left = amounts[entering] + np.finfo(float).tiny
        return moves[entering], left / left.sum()


def _junction(holder: Array, transaction: Array) -> Array:
    return (holder.astype(np.int64) << 32) + transaction
