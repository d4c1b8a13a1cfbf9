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
from streamd.tracing.propagation.layout import NO_SEEDS, TraceState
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
    return state
