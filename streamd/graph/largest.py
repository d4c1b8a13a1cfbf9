"""Roughly the largest transfer of each node, against which its other transfers may be dust.

A BUSY node keeps the power of two of that amount in its `magnitude`, exactly, as transfers come and
go. Any other node has so few transfers that they are read.
"""

import math
from typing import Any

from streamd.compute.kernels import step, subroutine, widened
from streamd.graph.adjacency import place
from streamd.graph.layout import BUSY, EDGE, INDEX_SHIFT, Adjacency, Log

_ONE, _HIGHEST = 128, 255  # the magnitude of amounts from 1/2 to 1, and the highest that there is


@step
def _magnitude(log: Log, row: int) -> int:
    """0 for a row that moves nothing from one node to another."""
    if log.state[row] < EDGE or log.weight[row] == 0:
        return 0
    return min(max(math.frexp(log.weight[row])[1] + _ONE, 1), _HIGHEST)


@subroutine
def greatest_magnitude(adjacency: Adjacency, log: Log, number: int, at_most: int = _HIGHEST) -> int:
    """Among a node's transfers. The search starts at the oldest, and ends on finding `at_most`."""
    node, greatest = adjacency.nodes[number], 0
    for rank in range(node.size):
        row = adjacency.entries[place(node, rank)].transfer >> INDEX_SHIFT
        greatest = max(greatest, _magnitude(log, row))
        if greatest >= at_most:
            break
    return greatest


@step
def count_in(node: Any, log: Log, row: int) -> None:
    """A row has been linked to the node."""
    if node.flags & BUSY:
        node.magnitude = max(node.magnitude, _magnitude(log, row))


@step
def count_out(adjacency: Adjacency, log: Log, number: int, row: int) -> None:
    """A row has been unlinked from the node, and is not yet marked dead."""
    node = adjacency.nodes[number]
    if node.flags & BUSY and _magnitude(log, row) == node.magnitude:
        node.magnitude = greatest_magnitude(adjacency, log, number, widened(node.magnitude))


@step
def largest_transfer(adjacency: Adjacency, log: Log, number: int) -> float:
    """Rounded down to a power of two."""
    node = adjacency.nodes[number]
    found = node.magnitude if node.flags & BUSY else greatest_magnitude(adjacency, log, number)
    return math.ldexp(0.5, found - _ONE)
