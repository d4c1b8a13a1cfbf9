"""Reading the moves of a run: as transfers, as paths, and by the rule that made them."""

from __future__ import annotations

import numpy as np

from connectors.events import RELAY_PREFIX
from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.window import Graph
from streamd.tracing.propagation.layout import (
    BY_COINS,
    BY_POOLING,
    JOINED,
    MINER,
    NOBODY,
    TraceState,
)
from streamd.tracing.records import FEES, NO_ADDRESS, TraceRule

_RULES: dict[int, TraceRule] = {BY_COINS: "coins", BY_POOLING: "pooling"}
_NAMES = {MINER: FEES, NOBODY: NO_ADDRESS}


def moves_of(state: TraceState) -> Array:
    """The MOVE records of the last run."""
    return state.moves[: state.scalars[0]["moves"]]


def rule_of(bits: int, graph: Graph) -> TraceRule:
    """The name for BY_COINS and BY_POOLING; with neither, the rule that this input would get."""
    return _RULES.get(bits or (BY_COINS if graph.has_coins else BY_POOLING), "both")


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
    weights, times = moves["weight"].tolist(), moves["time"].tolist()
    return list(map(Transfer, sources, targets, weights, times, ids))


def main_paths(graph: Graph, state: TraceState, last: Array) -> list[tuple[Transfer, ...]]:
    """The path that ends with each of these moves, oldest transfer first; empty for -1."""
    moves = moves_of(state)
    needed, frontier = np.zeros(len(moves), bool), last
    while len(frontier := frontier[frontier >= 0]):
        frontier = frontier[~needed[frontier]]
        needed[frontier] = True
        frontier = moves["previous"][frontier]
    numbers, backwards = np.flatnonzero(needed), state.scalars[0]["backwards"]
    transfers = transfers_of(graph, state, moves[numbers])
    paths: dict[int, tuple[Transfer, ...]] = {-1: ()}
    steps = zip(numbers.tolist(), moves["previous"][numbers].tolist(), transfers, strict=True)
    for number, previous, transfer in steps:
        paths[number] = (transfer, *paths[previous]) if backwards else (*paths[previous], transfer)
    return [paths[number] for number in last.tolist()]
