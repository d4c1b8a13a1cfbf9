"""The arrays in which money is followed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.coins import Coins
from streamd.graph.layout import Adjacency, Log
from streamd.graph.memory import zeros
from streamd.graph.window import Graph

# Why money goes no further than a holder.
OPEN, AT_SERVICE, AT_HUB, AT_LIMIT = range(4)
# The rules that have moved an origin's money, as bits.
BY_COINS, BY_POOLING = 1, 2
# What stands in a move in place of a holder: a transaction that joins many payers, the miner, and
# an output or input without an address.
JOINED, MINER, NOBODY = -1, -2, -3
# What stands in a move in place of the transaction that takes its money on.
POOLED, UNSPENT, ENDED = -1, -2, -3

HOLDER = np.dtype(
    [
        ("node", np.int32),
        ("origin", np.int32),  # the holder that the money comes from; an origin names itself
        ("parent", np.int32),  # the holder that paid the largest part, or -1
        ("depth", np.int32),  # hops on that path; a relay adds none
        ("largest", np.float64),
        ("from_parent", np.float64),  # what the parent has paid since it became that
        ("received", np.float64),  # for an origin: all that it sent out
        ("held", np.float64),  # in its pool
        ("in_coins", np.float64),  # and in outputs
        ("passed", np.float64),  # of those, what a watched address has paid on as its own
        ("fees", np.float64),  # for an origin: what went to miners
        ("no_address", np.float64),  # for an origin: what went to outputs without an address
        ("balance", np.float64),  # all its money, traced or not
        ("reached", np.float64),  # when the first part came
        ("is_mule", np.bool_),  # see mules.py
        ("relay", np.bool_),
        ("flowing", np.bool_),  # its balance is kept up to date
        ("end", np.uint8),
        ("rules", np.uint8),  # for an origin
        # The rest can be rebuilt, or holds within one run.
        ("next", np.int32),  # 1 + the next flowing holder at the same node, or 0
        ("move", np.int32),  # the last move of its path, if that changed in run `credited`
        ("group", np.int32),  # its part in the transaction at hand, if that names it
        ("first", np.int32),  # its moments in run `opened`
        ("stop", np.int32),
        ("opened", np.int64),
        ("credited", np.int64),
        ("searched", np.int64),
        ("scanned", np.int64),
        ("pools_until", np.float64),  # in run `scanned`: its last payment without coins
    ],
    align=True,
)
SAVED_FIELDS = HOLDER.names[: HOLDER.names.index("next")] if HOLDER.names else ()

# A holder's transfers that share a timestamp.
MOMENT = np.dtype(
    [
        ("time", np.float64),
        ("pool", np.float64),  # the money that its transfers are shares of
        ("carry", np.float64),  # the share that stays for the next moment
        ("waiting", np.float64),  # traced money that has yet to go through
        ("holder", np.int32),
        ("first", np.int32),  # its rows
        ("stop", np.int32),
        ("visits", np.int32),
    ],
    align=True,
)
# Traced money on one transfer. Followed backwards, `payer` is the one that was paid.
MOVE = np.dtype(
    [
        ("origin", np.int32),
        ("payer", np.int32),  # a holder, or JOINED
        ("holder", np.int32),  # or JOINED, MINER or NOBODY
        ("previous", np.int32),  # the move that brought the payer most of it; -1 if in no such run
        ("row", np.int32),  # in the log; -1 by the coin rule
        ("payment", np.int32),  # the record that it is part of, or -1
        ("output", np.int32),  # by the coin rule, its index in that transaction
        ("onward", np.int32),  # the transaction that takes it on, or POOLED, UNSPENT or ENDED
        ("depth", np.int32),
        ("amount", np.float64),  # the traced part of `weight`
        ("credited", np.float64),  # the part of that which the holder had not seen before
        ("weight", np.float64),
        ("value", np.float64),  # of the whole output
        ("time", np.float64),
    ],
    align=True,
)
# One holder's traced coins among the inputs of the transaction at hand.
GROUP = np.dtype(
    [
        ("holder", np.int32),
        ("move", np.int32),  # that brought the largest of them; -1 for an origin's own
        ("amount", np.float64),
        ("value", np.float64),  # all that the address puts in
    ],
    align=True,
)
# A traced coin from an earlier run, which the new transfers take on.
SEED = np.dtype(
    [
        ("node", np.int32),
        ("origin_node", np.int32),
        ("onward", np.int32),  # the transaction that spends it, or UNSPENT
        ("depth", np.int32),
        ("amount", np.float64),
        ("time", np.float64),
    ],
    align=True,
)
# The limits of a run, which is one call of `propagate`, and how much of each array is in use.
SCALARS = np.dtype(
    [
        ("backwards", np.bool_),
        ("stop_flags", np.int64),  # nodes with these flags keep what they get
        ("max_hops", np.int64),
        ("hub_transfers", np.int64),
        ("min_share", np.float64),
        ("min_coin_share", np.float64),  # the same, for the coin rule
        ("min_purity", np.float64),  # a smaller part is followed if it is this much of its transfer
        ("every_coin", np.bool_),  # coins are followed past `max_hops` and likely services
        ("target", np.int64),  # a node that keeps what it gets, or -1
        ("since", np.float64),  # only transfers in this span are followed
        ("until", np.float64),
        ("first_row", np.int64),  # earlier runs have seen the log up to here
        ("holders", np.int64),
        ("run", np.int64),
        # Of the current run:
        ("rows", np.int64),
        ("moments", np.int64),
        ("queued", np.int64),
        ("moves", np.int64),
        ("passes", np.int64),
        ("unfollowed", np.float64),
        ("truncated", np.bool_),
    ],
    align=True,
)


class Window(NamedTuple):
    """The parts of the graph that are read."""

    adjacency: Adjacency
    log: Log
    coins: Coins


def window_of(graph: Graph) -> Window:
    """The graph's arrays, which hold until it next changes."""
    return Window(graph.adjacency, graph.log, graph.coins)


class TraceState(NamedTuple):
    """All that `propagate` works on. A holder is one node's part of one origin's money."""

    scalars: Array  # (1,) SCALARS
    holders: Array  # HOLDER
    slots: Array  # int32 1 + holder, open-addressed by node and origin
    flowing_at: Array  # int32 for each node: 1 + its first flowing holder, or 0
    rows: Array  # int32 log rows: the timelines of the holders, end to end
    moments: Array  # MOMENT
    queue: Array  # int32 heap of moments
    groups: Array  # GROUP
    moves: Array  # MOVE: the result of a run, each after those that brought its money


def new_state(nodes: int, holders: int, work: int) -> TraceState:
    """Room for `work` transfers a run. The arrays take memory only as they are used."""
    scalars = np.zeros(1, SCALARS)
    scalars["since"], scalars["until"] = -math.inf, math.inf
    scalars["min_purity"], scalars["target"] = math.inf, -1
    return TraceState(
        scalars=scalars,
        holders=zeros(holders, HOLDER),
        slots=np.zeros(2 * holders + 1, np.int32),
        flowing_at=zeros(nodes, np.int32),
        rows=np.empty(work, np.int32),
        moments=np.empty(work, MOMENT),
        queue=np.empty(work, np.int32),
        groups=np.empty(holders, GROUP),
        moves=np.empty(work, MOVE),
    )
