"""The records in which money is followed.

- An **origin** is an address whose payments are traced.
- A **holder** is one address's part of one origin's money. An origin is a holder of its own money.
- A **move** is some of one origin's money on one transfer.
- A **moment** is all the transfers of one holder that share a timestamp.
- A **local** amount is in the asset in which the money now is. Any other amount is in the origin's
  asset, as the origin paid it, so that shares need no prices. The two differ after a swap.
- A **run** is one call of `propagate`. A trace is one run; exposure does one in each tick, and
  keeps its holders from one to the next.

A backward trace is a forward one with time reversed, and with payers and payees swapped. Names and
comments speak of the forward direction.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.legs import LEG, MAX_LEGS, Accounts
from streamd.graph.memory import zeros

# A holder's `end`: why money that reaches it is followed no further.
OPEN, AT_SERVICE, AT_HUB, AT_LIMIT, AT_UNSEEN = range(5)
# An origin's `rules`, as bits: those that have moved its money.
BY_COINS, BY_POOLING, BY_SWAP, BY_MIXED_ORDERS, BY_BRIDGE = 1, 2, 4, 8, 16
# A move's `payer` or `holder` where that is no address: a transaction that joins many payers, the
# miner, or an output or input without an address.
JOINED, MINER, NOBODY = -1, -2, -3
# A move's `onward` where no transaction spends its money: it has joined the holder's pool, it is
# an unspent coin, or it is not followed any further.
POOLED, UNSPENT, ENDED = -1, -2, -3
# A move's `holder` and `onward` where its payee passes the money on within the transaction.
PASSED = -4

# The names up to `rules` are those of a checkpoint's columns.
HOLDER = np.dtype(
    [
        ("node", np.int32),
        ("origin", np.int32),  # the holder that the money comes from; an origin names itself
        ("parent", np.int32),  # the holder that paid it the largest part, or -1
        ("depth", np.int32),  # the hops that this part made; a relay adds none
        ("largest", np.float64),  # the size of this part
        ("from_parent", np.float64),  # all that the parent has paid it since becoming its parent
        ("received", np.float64),  # traced money that has reached it; for an origin, all it paid
        ("held", np.float64),  # traced money that rests in its pool
        ("in_coins", np.float64),  # traced money that rests in its outputs; it is never swapped
        ("received_local", np.float64),  # unused for an origin
        ("held_local", np.float64),
        ("passed", np.float64),  # local: of what rests, what a watched address paid on as its own
        ("fees", np.float64),  # for an origin: its money that went to miners
        ("no_address", np.float64),  # for an origin: what went to outputs without an address
        ("balance", np.float64),  # all the money in its pool, traced or not
        ("reached", np.float64),  # the time at which traced money first arrived
        ("is_mule", np.bool_),  # see mules.py
        ("relay", np.bool_),  # its node stands for a large transaction
        ("flowing", np.bool_),  # it has a pool, which each run brings up to date
        ("end", np.uint8),
        ("rules", np.uint8),
        ("next", np.int32),  # 1 + the next flowing holder at the same node, or 0
        # The rest holds only within one run. A field named `..._in` is the number of that run.
        ("credited_in", np.int64),
        ("last_move", np.int32),  # the move that brought the largest part
        ("group", np.int32),  # its place in `groups`, if it pays into the current transaction
        ("opened_in", np.int64),
        ("first_moment", np.int32),  # its range of `moments`
        ("stop_moment", np.int32),
        ("scanned_in", np.int64),
        ("pools_until", np.float64),  # the time of its last payment that names no coins
        ("searched_in", np.int64),  # for a mule's payees
    ],
    align=True,
)
SAVED_FIELDS = HOLDER.names[: HOLDER.names.index("next")] if HOLDER.names else ()

MOMENT = np.dtype(
    [
        ("time", np.float64),
        ("pool", np.float64),  # all the holder's money at this time
        ("carry", np.float64),  # the share of the pool that stays for the next moment
        ("waiting", np.float64),  # traced money that has arrived and is not yet shared out
        ("waiting_local", np.float64),
        ("holder", np.int32),
        ("first", np.int32),  # its range of `rows`
        ("stop", np.int32),
        ("visits", np.int32),  # how often waiting money has been shared out
        ("is_two_way", np.bool_),  # the holder both pays and is paid
    ],
    align=True,
)
MOVE = np.dtype(
    [
        ("origin", np.int32),
        ("payer", np.int32),  # a holder, or JOINED
        ("holder", np.int32),  # the payee: a holder, or JOINED, MINER, NOBODY or PASSED
        ("previous", np.int32),  # the move that brought the payer most of it; -1 if not in this run
        ("row", np.int32),  # the transfer's row of the log; -1 by the coin rule
        ("payment", np.int32),  # the transfer's row of the payment table, or -1
        ("output", np.int32),  # by the coin rule, its index in that transaction
        ("onward", np.int32),  # the transaction that spends it, or POOLED, UNSPENT or ENDED
        ("depth", np.int32),  # hops from the origin
        # It goes on from `previous` within a transaction, which `payer` brought the money into.
        ("is_carried", np.bool_),
        ("amount", np.float64),
        ("local", np.float64),  # the traced part of `weight`
        ("credited", np.float64),  # the part of `amount` that had not been at the payee before
        ("weight", np.float64),  # all that the payer paid the payee, traced or not
        ("value", np.float64),  # by the coin rule, the whole output
        ("time", np.float64),
    ],
    align=True,
)
# The traced coins that one holder pays into the current transaction.
GROUP = np.dtype(
    [
        ("holder", np.int32),
        ("move", np.int32),  # the move that brought the largest of them; -1 for an origin's own
        ("amount", np.float64),  # the traced money in them
        ("value", np.float64),  # all the address's inputs, traced or not
    ],
    align=True,
)
# A traced coin of an earlier run, which one of the new transfers takes on.
SEED = np.dtype(
    [
        ("holder", np.int32),
        ("onward", np.int32),  # the transaction that spends it; UNSPENT if it joins the pool
        ("depth", np.int32),
        ("amount", np.float64),
        ("time", np.float64),
    ],
    align=True,
)
NO_SEEDS = np.zeros(0, SEED)

SCALARS = np.dtype(
    [
        # What to follow, as given to `new_state`. Money always stops at a tagged service.
        ("backwards", np.bool_),
        ("since", np.float64),  # only transfers in this span are followed
        ("until", np.float64),
        ("sought", np.uint16),  # money stops at nodes with this `Role`
        # Which of the origin's own payments to follow. The bounds above hold for every hop.
        ("own_since", np.float64),
        ("own_until", np.float64),
        ("own_transaction", np.int64),  # as in `Transfers`, or 0 for any
        # With only some of them, money that comes back may go on by the others. It then goes to
        # holder 1, the origin's twin, in place of resting with the origin.
        ("has_twin", np.bool_),
        # Going back, a swap's other side may have paid with money of its own: follow that too.
        ("doubts_swaps", np.bool_),
        ("max_hops", np.int64),
        ("hub_transfers", np.int64),  # money stops at a node with more transfers
        ("every_coin", np.bool_),  # coins are followed past `max_hops` and likely services
        ("min_share", np.float64),  # of the origin's money: less does not make a new holder
        ("min_coin_share", np.float64),  # the same, for the coin rule
        ("min_purity", np.float64),  # a smaller part still does, if it is this much of its transfer
        # What lasts from run to run.
        ("first_row", np.int64),  # earlier runs have seen the log up to here
        ("holders", np.int64),
        ("run", np.int64),
        # Of the current run. The first five say how much of the array of that name is in use.
        ("legs", np.int64),
        ("rows", np.int64),
        ("moments", np.int64),
        ("woken", np.int64),
        ("moves", np.int64),
        ("log_end", np.int64),
        ("work", np.int64),  # transfers and coins looked at; never less than `moves`
        ("unfollowed", np.float64),  # traced money that was lost from sight
        ("truncated", np.bool_),  # an array ran out of room
    ],
    align=True,
)
_UNLIMITED = {
    **dict.fromkeys(("since", "own_since"), -math.inf),
    **dict.fromkeys(("until", "own_until", "min_purity"), math.inf),
}


class TraceState(NamedTuple):
    """All that `propagate` works on."""

    scalars: Array  # (1,) SCALARS
    holders: Array  # HOLDER
    slots: Array  # int32: a hash table of 1 + holder, by its node and its origin's node
    rows: Array  # int32 log rows: each holder's transfers in time order, end to end
    moments: Array  # MOMENT
    woken: Array  # int32: the moments at which money has just begun to wait
    groups: Array  # GROUP
    moves: Array  # MOVE: the result of a run, each after those that brought its money
    legs: Array  # LEG: those of the transaction that was read last
    accounts: Accounts  # the graph's, during a run
    targets: Array = np.zeros(0, np.int64)  # nodes at which money stops too
    go_betweens: Array = np.zeros(0, np.int64)  # nodes that are no services, however they behave
    bridges: Array = np.zeros((0, 2), np.int64)  # the log rows of a deposit and its payout
    # For a state that lasts several runs, int32 for each node: 1 + its first flowing holder, or 0.
    flowing_at: Array = np.zeros(0, np.int32)


def new_state(holders: int, work: int, /, **limits: Any) -> TraceState:
    """Room for so many holders, and for `work` transfers a run. Unused room takes no memory.

    `limits` are fields of SCALARS or of the state; one that is None keeps its default.
    """
    arrays = {name: limits.pop(name) for name in TraceState._field_defaults if name in limits}
    scalars = np.zeros(1, SCALARS)
    for field, value in (*_UNLIMITED.items(), *limits.items()):
        if value is not None:
            scalars[field] = value
    return TraceState(
        scalars=scalars,
        holders=zeros(holders, HOLDER),
        slots=np.zeros(2 * holders + 1, np.int32),
        rows=np.empty(work, np.int32),
        moments=np.empty(work, MOMENT),
        woken=np.empty(work, np.int32),
        groups=np.empty(holders, GROUP),
        moves=np.empty(work, MOVE),
        legs=np.empty(MAX_LEGS, LEG),
        accounts=Accounts(*[np.zeros(0)] * len(Accounts._fields)),
        **arrays,
    )


def holders_of(state: TraceState) -> Array:
    """The HOLDER records in use."""
    return state.holders[: state.scalars[0]["holders"]]


def moves_of(state: TraceState) -> Array:
    """The MOVE records of the last run."""
    return state.moves[: state.scalars[0]["moves"]]


def resting_at(holders: Array) -> Array:
    """The traced money that rests with each of these HOLDER records."""
    return holders["held"] + holders["in_coins"]


def resting_local(holders: Array) -> Array:
    """The same money, in each holder's own asset."""
    return holders["held_local"] + holders["in_coins"]
