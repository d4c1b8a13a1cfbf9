"""The arrays in which money is followed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array

# Why money goes no further than a holder.
OPEN, AT_SERVICE, AT_HUB, AT_LIMIT = range(4)

HOLDER = np.dtype(
    [
        ("node", np.int32),
        ("origin", np.int32),  # the holder that the money comes from; an origin names itself
        ("parent", np.int32),  # the holder that paid the largest part, or -1
        ("depth", np.int32),  # hops on that path; a relay adds none
        ("largest", np.float64),
        ("from_parent", np.float64),  # what the parent has paid since it became that
        ("received", np.float64),  # for an origin: all that it sent out
        ("held", np.float64),
        ("balance", np.float64),  # all its money, traced or not
        ("relay", np.bool_),
        ("flowing", np.bool_),  # its balance is kept up to date
        ("end", np.uint8),
        # The rest can be rebuilt, or holds within one run.
        ("next", np.int32),  # 1 + the next flowing holder at the same node, or 0
        ("hop", np.int32),  # the last hop of its path, if that changed in run `credited`
        ("first", np.int32),  # its moments in run `opened`
        ("stop", np.int32),
        ("opened", np.int64),
        ("credited", np.int64),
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
        ("first", np.int32),  # its entries
        ("stop", np.int32),
        ("visits", np.int32),
    ],
    align=True,
)
# One transfer on a holder's timeline, with the traced amount that it carried.
ENTRY = np.dtype([("row", np.int32), ("payer", np.int32), ("moved", np.float64)], align=True)
# A step on the path of a holder's largest part.
HOP = np.dtype(
    [("row", np.int32), ("payer", np.int32), ("holder", np.int32), ("previous", np.int32)],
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
        ("since", np.float64),  # an origin's earlier transfers are not followed
        ("first_row", np.int64),  # nor are those before this row of the log
        ("holders", np.int64),
        ("run", np.int64),
        # Of the current run:
        ("entries", np.int64),
        ("moments", np.int64),
        ("queued", np.int64),
        ("hops", np.int64),
        ("credited", np.int64),
        ("passes", np.int64),
        ("unfollowed", np.float64),
        ("truncated", np.bool_),
    ],
    align=True,
)


class Pools(NamedTuple):
    """All that `propagate` works on. A holder is one node's part of one origin's money."""

    scalars: Array  # (1,) SCALARS
    holders: Array  # HOLDER
    slots: Array  # int32 1 + holder, open-addressed by node and origin
    flowing_at: Array  # int32 for each node: 1 + its first flowing holder, or 0
    entries: Array  # ENTRY
    moments: Array  # MOMENT
    queue: Array  # int32 heap of moments
    hops: Array  # HOP
    credited: Array  # int32 holders that received something in this run


def new_pools(nodes: int, holders: int, work: int) -> Pools:
    """Room for `work` transfers a run. The arrays take memory only as they are used."""
    scalars = np.zeros(1, SCALARS)
    scalars["since"] = -math.inf
    return Pools(
        scalars=scalars,
        holders=np.zeros(holders, HOLDER),
        slots=np.zeros(2 * holders + 1, np.int32),
        flowing_at=np.zeros(nodes, np.int32),
        entries=np.empty(work, ENTRY),
        moments=np.empty(work, MOMENT),
        queue=np.empty(work, np.int32),
        hops=np.empty(work, HOP),
        credited=np.empty(holders, np.int32),
    )
