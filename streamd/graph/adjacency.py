"""Each node's transfers, as a ring buffer in a shared pool.

A ring is contiguous, so a walk picks a transfer with one memory access, and it is in order of
arrival, so expiry takes from its head. Blocks come in powers of two and are reused by size.
"""

from typing import Any

from streamd.compute.kernels import Array, step
from streamd.graph.layout import INDEX_SHIFT, Adjacency

POOL_END = 32


@step
def place(node: Any, rank: int) -> int:
    """Where in the pool the node's entry number `rank` lies; 0 is the oldest."""
    return node.start + ((node.head + rank) & ((1 << node.order) - 1))


@step
def _copy(entries: Array, source: int, target: int) -> None:
    entries[target].neighbour = entries[source].neighbour
    entries[target].transfer = entries[source].transfer


@step
def _take_block(adjacency: Adjacency, order: int) -> int:
    start = adjacency.free[order]
    if start < 0:
        start = adjacency.free[POOL_END]
        adjacency.free[POOL_END] += 1 << order
    else:
        # A free block's first entry holds the next free block, in two halves.
        link = adjacency.entries[start]
        adjacency.free[order] = (link.neighbour << 31) | link.transfer
    return start


@step
def _return_block(adjacency: Adjacency, node: Any) -> None:
    link = adjacency.entries[node.start]
    link.neighbour = adjacency.free[node.order] >> 31
    link.transfer = adjacency.free[node.order] & 0x7FFFFFFF
    adjacency.free[node.order] = node.start


@step
def _move(adjacency: Adjacency, node: Any, order: int) -> None:
    start = _take_block(adjacency, order)
    for rank in range(node.size):
        _copy(adjacency.entries, place(node, rank), start + rank)
    if node.size > 0:
        _return_block(adjacency, node)
    node.start, node.head, node.order = start, 0, order


@step
def append(adjacency: Adjacency, node: Any, neighbour: int, transfer: int) -> None:
    """Add an entry as the node's newest. `transfer` is a shifted log index with its two bits."""
    if node.size == 0 or node.size == 1 << node.order:
        _move(adjacency, node, 0 if node.size == 0 else node.order + 1)
    entry = adjacency.entries[place(node, node.size)]
    entry.neighbour, entry.transfer = neighbour, transfer
    node.size += 1


@step
def rank_from(entries: Array, node: Any, row: int) -> int:
    """The rank of the node's first entry whose log index is `row` or more."""
    low, high = 0, node.size
    if high == 0 or entries[place(node, 0)].transfer >> INDEX_SHIFT >= row:
        return 0
    while low < high:
        middle = (low + high) >> 1
        if entries[place(node, middle)].transfer >> INDEX_SHIFT < row:
            low = middle + 1
        else:
            high = middle
    return low


@step
def discard(adjacency: Adjacency, node: Any, row: int) -> None:
    """Remove the entry for a log row, closing the gap from the nearer end."""
    entries = adjacency.entries
    rank = rank_from(entries, node, row)
    if 2 * rank < node.size:
        for at in range(rank, 0, -1):
            _copy(entries, place(node, at - 1), place(node, at))
        node.head = (node.head + 1) & ((1 << node.order) - 1)
    else:
        for at in range(rank, node.size - 1):
            _copy(entries, place(node, at + 1), place(node, at))
    node.size -= 1
    if node.size == 0:
        _return_block(adjacency, node)
    elif node.order > 2 and node.size <= 1 << (node.order - 2):
        _move(adjacency, node, node.order - 1)
