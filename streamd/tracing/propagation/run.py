"""One run: from the origins and the holders with new transfers, as far as the money has gone."""

from heapq import heappop, heappush
from typing import Any

import numpy as np

from streamd.compute.kernels import Array, kernel, step
from streamd.graph.adjacency import place, rank_from
from streamd.graph.layout import INDEX_SHIFT
from streamd.graph.window import Graph
from streamd.tracing.propagation.coins import MOST_DIRECT_MOVES, group_of, spend
from streamd.tracing.propagation.holders import add_move, slot_of
from streamd.tracing.propagation.layout import AT_LIMIT, ENDED, TraceState, Window, window_of
from streamd.tracing.propagation.outputs import arrive, coin_at, coin_count, is_followed
from streamd.tracing.propagation.pooling import begin_run, drain


@step
def _is_on_near_side(state: TraceState, window: Window, tx: int, node: int) -> bool:
    inputs = not state.scalars[0].backwards
    for index in range(coin_count(window, tx, inputs)):
        if coin_at(window, tx, inputs, index)[0] == node:
            return True
    return False


@kernel
def _own_transactions(state: TraceState, window: Window, origins: Array, known: int) -> Any:
    """A heap of the new transactions of these nodes; of all, where their holder is new too.

    Each entry is a transaction, negated backwards, with an origin and one of its moves or -1.
    """
    scalars, entries = state.scalars[0], window.adjacency.entries
    waiting = [(0, 0, 0)][:0]
    for node in origins:
        number, ring = state.slots[slot_of(state, node, node)] - 1, window.adjacency.nodes[node]
        if number < 0:
            continue
        first, last = 0 if number >= known else rank_from(entries, ring, scalars.first_row), -1
        for rank in range(max(first, ring.size - len(state.rows)), ring.size):
            tx = window.log.payment[entries[place(ring, rank)].transfer >> INDEX_SHIFT] + 0
            if tx != last and is_followed(state, window, tx):
                last = tx
                if _is_on_near_side(state, window, tx, node):
                    heappush(waiting, (-tx if scalars.backwards else tx, number, -1))
    return waiting


@step
def _plant(state: TraceState, window: Window, seeds: Array) -> None:
    """Make each seed a move, whose money has left the holder's coins."""
    for seed in seeds:
        number = state.slots[slot_of(state, seed.node + 0, seed.origin_node + 0)] - 1
        holder = state.holders[number]
        at = add_move(state, holder.origin + 0, number, number, seed.amount)
        move = state.moves[at]
        move.onward, move.depth, move.time = seed.onward, seed.depth, seed.time
        left = holder.in_coins - seed.amount
        holder.in_coins = left if left > 1e-12 * seed.amount else 0.0
        state.scalars[0].passes += 1
        arrive(state, window, at)


@step
def _join(state: TraceState, origin: int, at: int, groups: int) -> int:
    """Add a move, or with -1 the origin's own inputs, to the groups. Returns how many there are."""
    holder = origin if at < 0 else state.moves[at].holder + 0
    number = group_of(state, holder, groups)
    if number < 0:
        number, groups = groups, groups + 1
        state.holders[holder].group = number
        fresh = state.groups[number]
        fresh.holder, fresh.move, fresh.amount, fresh.value = holder, at, 0.0, 0.0
    group = state.groups[number]
    if at >= 0:
        group.amount += state.moves[at].amount
        if state.moves[at].amount > state.moves[group.move].amount:
            group.move = at
    return groups


@step
def _give_up(state: TraceState, at: int) -> None:
    state.scalars[0].truncated = True
    if at >= 0:
        move = state.moves[at]
        holder = state.holders[move.holder]
        move.onward, holder.end = ENDED, AT_LIMIT
        holder.in_coins += move.amount


@kernel
def _follow_coins(
    state: TraceState, window: Window, origins: Array, known: int, seeds: Array
) -> None:
    """Take the transactions in spend order. One whose parent came late comes up again."""
    scalars, seen = state.scalars[0], 0
    waiting = _own_transactions(state, window, origins, known)
    _plant(state, window, seeds)
    while True:
        for at in range(seen, scalars.moves):
            move = state.moves[at]
            if move.onward >= 0 and move.holder >= 0:
                order = -move.onward if scalars.backwards else move.onward + 0
                heappush(waiting, (order, move.origin + 0, at))
        seen = scalars.moves
        if not waiting:
            return
        order, origin, _ = waiting[0]
        tx, groups = abs(order), 0
        size = coin_count(window, tx, True) + coin_count(window, tx, False)
        fits = scalars.passes + MOST_DIRECT_MOVES + 2 * size <= len(state.moves)
        while waiting and waiting[0][0] == order and waiting[0][1] == origin:
            at = heappop(waiting)[2]
            if fits:
                groups = _join(state, origin, at, groups)
            else:
                _give_up(state, at)
        if fits:
            spend(state, window, tx, origin, groups)
            scalars.passes += max(size, scalars.moves - seen)


def propagate(state: TraceState, graph: Graph, nodes: Array, origins: Array, seeds: Array) -> None:
    """Follow money on from `nodes` (n,) int64 and `seeds` (k,) SEED, and leave it in `state`.

    Where `origins` (n,) bool is true, the node's own payments are traced. The first `k` moves of
    the result stand for the seeds. Input without coins never compiles the coin rule.
    """
    known, window = int(state.scalars[0]["holders"]), window_of(graph)
    begin_run(state, window, nodes, origins)
    if len(seeds) or graph.has_coins:
        _follow_coins(state, window, np.unique(nodes[origins]), known, seeds)
    drain(state, window)
