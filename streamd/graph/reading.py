"""How code outside this package reads the live graph, without knowing its bits.

A kernel takes `graph.window`, or a part of it. A node is `adjacency.nodes[number]`. It has `size`
(its transfers), `strength` (those that pay another node) and `pairs` (its payers plus its payees).
Its transfers are ranked by arrival, from 0. Each is an entry, whose `neighbour` is the other end
and whose row of the log holds the rest:

    node = adjacency.nodes[number]
    for rank in range(node.size):
        entry = entry_at(adjacency, node, rank)
        if is_receipt(entry):
            received += log.weight[row_of(entry)]

Python asks the `Graph` itself, with `has_role`, `is_edge` and `transfers_at`.
"""

from enum import IntFlag
from typing import Any, NamedTuple

from streamd.compute.kernels import Array, prefetch, step
from streamd.graph import layout
from streamd.graph.adjacency import place, rank_from
from streamd.graph.coins import Coins, has_coins
from streamd.graph.layout import (
    CORE,
    DEAD,
    EDGE,
    HELD,
    INDEX_SHIFT,
    NO_SERVICE,
    OTHER_ASSET,
    OUTGOING,
    OWN,
    RELAY,
    RETAINED,
    RISKY,
    SERVICE,
    WALKABLE,
    WATCHED,
)
from streamd.graph.layout import Adjacency as Adjacency
from streamd.graph.layout import Log as Log


class Window(NamedTuple):
    """The live graph as kernels read it: `graph.window`. It holds until the graph next changes."""

    adjacency: Adjacency
    log: Log
    coins: Coins


class Role(IntFlag):
    """What the graph knows a node to be. Several can be joined with `|`."""

    RELAY = layout.RELAY  # no address: it stands for a large transaction
    WATCHED = layout.WATCHED
    SERVICE = layout.SERVICE  # by a tag; services.py also judges by behaviour
    NO_SERVICE = layout.NO_SERVICE  # a tag overrules that judgement
    RISKY = layout.RISKY  # money from it or to it is exposed
    OWN = layout.OWN  # an address of ours
    LISTED = layout.INHERITED  # any of the roles that a list gives
    MEMBER = layout.MEMBER  # of a community: `Graph.take_changed_members` reports on it


def have_role(adjacency: Adjacency, nodes: Array, roles: Role) -> Array:
    """For each node number, whether it has any of the roles. The number -1 has none."""
    return (adjacency.nodes["flags"][nodes] & int(roles) != 0) & (nodes >= 0)


@step
def entry_at(adjacency: Adjacency, node: Any, rank: int) -> Any:
    """The node's transfer number `rank`; 0 is the oldest."""
    return adjacency.entries[place(node, rank)]


@step
def row_at(adjacency: Adjacency, node: Any, rank: int) -> int:
    """The log row of the node's transfer number `rank`."""
    return adjacency.entries[place(node, rank)].transfer >> INDEX_SHIFT


@step
def rank_of_row(adjacency: Adjacency, node: Any, row: int) -> int:
    """The rank of the node's first transfer at or after a log row; `node.size` if it has none."""
    return rank_from(adjacency.entries, node, row)


@step
def request_entry(adjacency: Adjacency, node: Any, rank: int) -> int:
    """Start fetching an entry from memory. Returns a ticket for `requested_entry`."""
    ticket = place(node, rank)
    prefetch(adjacency.entries, ticket)
    return ticket


@step
def requested_entry(adjacency: Adjacency, ticket: int) -> Any:
    return adjacency.entries[ticket]


@step
def row_of(entry: Any) -> int:
    """The entry's row of the log."""
    return entry.transfer >> INDEX_SHIFT


@step
def is_outgoing(entry: Any) -> bool:
    """Whether the node is the row's source, whatever kind of row that is."""
    return entry.transfer & OUTGOING != 0


@step
def is_walkable(entry: Any) -> bool:
    """Whether the entry is a payment or a receipt: no retained amount, attribute or distrust."""
    return entry.transfer & WALKABLE != 0


@step
def is_receipt(entry: Any) -> bool:
    """Whether another node paid this one."""
    return entry.transfer & (WALKABLE | OUTGOING) == WALKABLE


@step
def is_payment(entry: Any) -> bool:
    """Whether this node paid another."""
    return entry.transfer & (WALKABLE | OUTGOING) == WALKABLE | OUTGOING


@step
def is_live(log: Log, row: int) -> bool:
    """Whether a row is still in the window."""
    return log.state[row] != DEAD


@step
def is_edge(log: Log, row: int) -> bool:
    """Whether a row is live, and pays an amount of 0 or more from one node to another."""
    return log.state[row] == EDGE


@step
def is_retained(log: Log, row: int) -> bool:
    """Whether a row is live, and is an amount that its node paid to itself."""
    return log.state[row] == RETAINED


@step
def same_transaction(log: Log, row: int, other: int) -> bool:
    """Whether two rows are part of one act. A row without an id is an act of its own."""
    return log.transaction[row] == log.transaction[other] != 0


@step
def deals_in_coins(adjacency: Adjacency, coins: Coins, number: int) -> bool:
    """Whether the node's latest transfer came with its transaction's inputs and outputs."""
    node = adjacency.nodes[number]
    return node.size > 0 and has_coins(
        coins, coins.log.payment[row_at(adjacency, node, node.size - 1)]
    )


@step
def is_relay(node: Any) -> bool:
    return node.flags & RELAY != 0


@step
def has_any_role(node: Any, roles: int) -> bool:
    """`roles` are values of `Role`, joined with `|`."""
    return node.flags & roles != 0


@step
def is_watched(node: Any) -> bool:
    return node.flags & WATCHED != 0


@step
def is_risky(node: Any) -> bool:
    return node.flags & RISKY != 0


@step
def is_listed(node: Any) -> bool:
    """Whether any list gives it a role. Every address with a category has one."""
    return node.flags & layout.INHERITED != 0


@step
def is_own(node: Any) -> bool:
    return node.flags & OWN != 0


@step
def is_tagged_service(node: Any) -> bool:
    return node.flags & SERVICE != 0


@step
def is_no_service(node: Any) -> bool:
    """Whether a tag says that it is something else, however it behaves."""
    return node.flags & NO_SERVICE != 0


@step
def in_core(node: Any) -> bool:
    """Whether the node is in the 2-core: on a cycle, or on a path between two."""
    return node.flags & CORE != 0


@step
def in_main_asset(node: Any) -> bool:
    """Whether its name is a plain address, and not `ADDRESS@ASSET`."""
    return node.flags & OTHER_ASSET == 0


@step
def is_in(members: Array, adjacency: Adjacency, number: int) -> bool:
    """Whether a node is in the `NodeSet` whose `members` these are."""
    # The flag lies beside what the caller reads anyway, and spares most nodes a cache miss.
    return adjacency.nodes[number].flags & HELD != 0 and number < len(members) and members[number]


@step
def pays_a_payer(adjacency: Adjacency, number: int) -> bool:
    """Whether the node has a counterparty that it both pays and is paid by."""
    return adjacency.two_way[number] > 0
