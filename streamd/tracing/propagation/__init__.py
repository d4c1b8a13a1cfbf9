"""The one place where money is followed in time: for traces, paths, screening and exposure.

There are two rules, and the input decides which one applies to a payment:

- `coins.py`, where a transaction names the outputs that it spends. Each of its outputs carries
  the traced share of its inputs.
- `pooling.py`, everywhere else. An address's money is one pool, and what it pays carries the traced
  share that the pool has at that moment (the "haircut" rule).

Within one transaction on accounts, `swaps.py` says where pooled money goes on without resting.

Both rules are linear in the traced amount, so each part can be pushed on by itself. A coin joins
its address's pool once that address pays without naming coins, and pooled money stays pooled.
`layout.py` explains the words: origin, holder, move, moment and run.

In the kernels, `+ 0` widens a 32-bit field to 64 bits, so that the step that takes it is compiled
only once.
"""

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.window import Graph
from streamd.tracing.propagation.coins import follow_coins
from streamd.tracing.propagation.layout import (
    AT_HUB,
    AT_SERVICE,
    NO_SEEDS,
    PASSED,
    TraceState,
    holders_of,
    moves_of,
)
from streamd.tracing.propagation.pooling import begin_run, follow_pools


def propagate(
    state: TraceState, graph: Graph, nodes: Array, is_origin: Array, seeds: Array = NO_SEEDS
) -> TraceState:
    """Do one run: follow the money at `nodes` (n,) int64 as far as it has gone, into `state`.

    Where `is_origin` (n,) bool is true, the node's own payments are traced too. `seeds` (k,) SEED
    are traced coins of earlier runs that have now been spent; they become the first `k` moves.
    Returns the state for further kernels of this run.
    """
    window, state = graph.window, state._replace(accounts=graph.accounts)
    state.scalars["log_end"] = graph.log_end
    begin_run(state, window, nodes, is_origin)
    if len(seeds) or graph.has_coins:  # input without coins never compiles the coin rule
        follow_coins(state, window, np.unique(nodes[is_origin]), seeds)
    follow_pools(state, window)
    if graph.needs is not None:
        _tell_needs(state, graph)
    return state


def _tell_needs(state: TraceState, graph: Graph) -> None:
    """Tell a graph with a part of the past whose transfers this run has depended on."""
    holders, moves = holders_of(state), moves_of(state)
    totals = np.maximum(holders["received"][holders["origin"]], np.finfo(float).tiny)
    shares, at_hub = holders["received"] / totals, holders["end"] == AT_HUB
    goes_on = ~at_hub & (holders["end"] != AT_SERVICE)
    graph.need(holders["node"][goes_on], shares[goes_on])
    graph.need(holders["node"][at_hub], shares[at_hub], only_a_sample=True)
    if state.scalars[0]["doubts_swaps"]:  # whether a pool is one then depends on its behaviour
        passed = moves[moves["holder"] == PASSED]
        payees = graph.log.source if state.scalars[0]["backwards"] else graph.log.target
        shares = passed["amount"] / totals[passed["origin"]]
        graph.need(payees[passed["row"]], shares, only_a_sample=True)
