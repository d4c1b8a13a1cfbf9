"""The arrays that hold the live graph, as compiled code sees them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Flags of a node.
RELAY = 1
COINJOIN = 2
WATCHED = 4
SERVICE = 8
RISKY = 16
CORE = 32  # in the 2-core of the simple undirected graph
IDLE = 64  # queued to be freed
MEMBER = 128  # of an active community
CHANGED = 256  # a member whose transfers with a member or a watched node have changed
BUSY = 512  # has many transfers; see pairs.py
OTHER_ASSET = 1024  # named `ADDRESS@ASSET`; see assets.py
NO_SERVICE = 2048  # a tag says that it is no service
HELD = 4096  # in some `NodeSet`
NAMED = 8192  # was itself given a role, and did not only inherit one from its address
OWN = 16384
INHERITED = WATCHED | SERVICE | NO_SERVICE | RISKY | OWN  # an address has these in every asset
# A marked node keeps its number.
MARKS = INHERITED | MEMBER | CHANGED | HELD

# The state of a row of the transfer log. Rows from EDGE on are edges.
DEAD = 0
RETAINED = 1
ATTRIBUTE = 2  # or, from a node to itself, a placeholder: see ingest.py
EDGE = 3
DISTRUST = 4

# An adjacency entry's `transfer` is a log index, shifted left past these two bits.
OUTGOING = 1
WALKABLE = 2
INDEX_SHIFT = 2

NODE = np.dtype(
    [
        ("start", np.uint32),  # its block in the adjacency pool: a ring of `1 << order` entries
        ("head", np.int32),  # the oldest entry's place in the ring
        ("size", np.int32),
        ("strength", np.int32),  # walkable entries
        ("pairs", np.int32),  # ordered pairs that it is part of
        ("core_degree", np.int32),
        ("link", np.int32),  # see core.py
        ("order", np.uint8),
        ("magnitude", np.uint8),  # see largest.py
        ("flags", np.uint16),
    ],
    align=True,
)
ENTRY = np.dtype([("neighbour", np.int32), ("transfer", np.int32)], align=True)
PAIR = np.dtype(
    [("source", np.int32), ("target", np.int32), ("count", np.int32), ("trusted", np.int32)],
    align=True,
)
SCALARS = np.dtype(
    [
        ("clock", np.float64),
        ("window", np.float64),
        ("max_rows", np.int64),
        ("head", np.int64),  # no live row of the log lies before this one
        ("end", np.int64),  # rows in the log, live or dead
        ("fresh", np.int64),  # the first row of the open tick
        ("sweep", np.int64),  # where the walker's slow sweep goes on
        ("rows", np.int64),  # live rows
        ("out_of_order", np.int64),
        ("idle", np.int64),
        ("changed_members", np.int64),
        ("payments", np.int64),  # rows in the payment table
        ("id_bytes", np.int64),
        ("serial", np.int64),  # payments ever seen
        ("oldest_serial", np.int64),  # older payments are forgotten
        ("nodes", np.int64),
        ("pairs", np.int64),
        ("busy_pairs", np.int64),
        ("transfers", np.int64),
        ("changes", np.int64),  # edges ever added or removed
        ("events", np.int64),
        ("duplicates", np.int64),
        ("late", np.int64),
        ("retracted", np.int64),
        ("evicted", np.int64),
    ],
    align=True,
)


class Adjacency(NamedTuple):
    """Each node's transfers in both directions, in order of arrival."""

    nodes: Array  # NODE
    entries: Array  # ENTRY
    free: Array  # (33,) int64: the first free block of each order or -1; last, the pool's end
    # For each node, the counterparties that it both pays and is paid by. Few nodes have any, and
    # NODE has no room left in its half of a cache line.
    two_way: Array  # int32


class Log(NamedTuple):
    """Every transfer in order of arrival. Only `state` changes once a row is written."""

    source: Array  # int32
    target: Array  # int32
    weight: Array  # float64
    time: Array  # float64
    payment: Array  # int32 row of the payment table, or -1
    state: Array  # uint8
    # The same for the rows of one transaction, and after a restart: a hash of its id. It is 0 for
    # a row that has no id, and is then never written, so that it takes no memory.
    transaction: Array  # int64


class Payments(NamedTuple):
    """A payment is one input record: a transaction with all its transfers, or an edge event.

    Those that have an id or a block are listed here, for evidence, duplicates and reorganisations.
    """

    key: Array  # uint64; 0 for a record that has no id or was retracted
    serial: Array  # int64
    time: Array  # float64
    span: Array  # int64 place of the id in the id text
    block: Array  # int32 number of the block that holds it, or 0
    rival: Array  # int32 another block that holds it too, or 0


class Arrays(NamedTuple):
    """All that changes when a record is applied."""

    scalars: Array  # (1,) SCALARS
    adjacency: Adjacency
    log: Log
    pairs: Array  # PAIR: see pairs.py
    out_of_order: Array  # int32: a heap, by time, of the rows that were older than the clock
    idle: Array  # int32: a stack of nodes that lost their last row
    changed_members: Array  # int32: a stack of the nodes flagged CHANGED
    weight_bins: Array  # see exact_sum.py
    coin_form: Array  # `Coins.form`: a transaction loses its coins with any one of its rows
