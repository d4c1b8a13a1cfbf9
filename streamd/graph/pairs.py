"""How many transfers run between two nodes.

Nearly always one of the two has few transfers, and reading its ring gives the answer. Only pairs
of two BUSY nodes are counted in a table, which is open-addressed, with count 0 for empty.
"""

from typing import Any

from streamd.compute.kernels import Array, lean_kernel, step, subroutine, widened
from streamd.compute.randomness import below, mix
from streamd.graph.adjacency import place
from streamd.graph.largest import greatest_magnitude
from streamd.graph.layout import BUSY, EDGE, INDEX_SHIFT, OUTGOING, WALKABLE, Adjacency, Arrays
from streamd.graph.slots import following, may_move_back

_BUSY_ABOVE, _CALM_AT = 32, 8  # transfers; far apart, so that a node seldom changes sides
_MAX_LOAD = 0.7


@step
def _home(pairs: Array, source: int, target: int) -> int:
    """Both directions share a home, so the second look-up finds its cache line waiting."""
    return below(mix((min(source, target) << 32) | max(source, target)), len(pairs))


@step
def _find(pairs: Array, source: int, target: int) -> int:
    """The place of the pair, or the empty one where it belongs."""
    at = _home(pairs, source, target)
    while pairs[at].count != 0 and (pairs[at].source != source or pairs[at].target != target):
        at = following(pairs, at)
    return at


@step
def _copy(pair: Any, into: Any) -> None:
    into.source, into.target = pair.source, pair.target
    into.count, into.trusted = pair.count, pair.trusted


@step
def _vacate(pairs: Array, gap: int) -> None:
    at = following(pairs, gap)
    while pairs[at].count != 0:
        if may_move_back(gap, at, _home(pairs, pairs[at].source, pairs[at].target)):
            _copy(pairs[at], pairs[gap])
            gap = at
        at = following(pairs, at)
    pairs[gap].count = pairs[gap].trusted = 0


@lean_kernel
def copy_pairs(pairs: Array, into: Array) -> None:
    """Enter every pair into the larger, empty table `into`."""
    for at in range(len(pairs)):
        if pairs[at].count != 0:
            _copy(pairs[at], into[_find(into, pairs[at].source, pairs[at].target)])


@step
def has_room(scalars: Any, pairs: Array, rows: int) -> bool:
    """A row may make both its nodes busy, and each then brings in its pairs."""
    most = min(scalars.busy_pairs + 2 * (_BUSY_ABOVE + 1) * rows, scalars.pairs + rows)
    return most < _MAX_LOAD * len(pairs)


@step
def both_busy(nodes: Array, a: int, b: int) -> bool:
    return nodes[a].flags & nodes[b].flags & BUSY != 0


@subroutine
def count_in_table(
    scalars: Array, pairs: Array, source: int, target: int, trusted: bool, change: int
) -> None:
    """Count one transfer more, or with a `change` of -1 one fewer, between two busy nodes."""
    at = _find(pairs, source, target)
    pair = pairs[at]
    scalars[0].busy_pairs += pair.count == 0
    pair.source, pair.target = source, target
    pair.count += change
    pair.trusted += change * trusted
    if pair.count == 0:
        _vacate(pairs, at)
        scalars[0].busy_pairs -= 1


@step
def transfers_between(graph: Arrays, source: int, target: int) -> tuple[int, int, int]:
    """From source to target: all, and those that are not distrust; and such ones the other way."""
    nodes, entries, pairs = graph.adjacency.nodes, graph.adjacency.entries, graph.pairs
    if both_busy(nodes, source, target):
        pair, reply = pairs[_find(pairs, source, target)], pairs[_find(pairs, target, source)]
        return widened(pair.count), widened(pair.trusted), widened(reply.trusted)
    at_source = nodes[source].size <= nodes[target].size
    node, other = (nodes[source], target) if at_source else (nodes[target], source)
    count = trusted = back = 0
    for rank in range(node.size):
        entry = entries[place(node, rank)]
        if entry.neighbour == other:
            walkable = entry.transfer & WALKABLE != 0
            if (entry.transfer & OUTGOING != 0) != at_source:
                back += walkable
            elif walkable or graph.log.state[entry.transfer >> INDEX_SHIFT] >= EDGE:
                count += 1
                trusted += walkable
    return count, trusted, back


@step
def are_neighbours(adjacency: Adjacency, pairs: Array, a: int, b: int) -> bool:
    """Whether a transfer other than distrust joins them. It reads `a`'s ring if it can."""
    nodes = adjacency.nodes
    if both_busy(nodes, a, b):
        return pairs[_find(pairs, a, b)].trusted + pairs[_find(pairs, b, a)].trusted > 0
    node, other = (nodes[b], a) if nodes[a].flags & BUSY else (nodes[a], b)
    for rank in range(node.size):
        entry = adjacency.entries[place(node, rank)]
        if entry.neighbour == other and entry.transfer & WALKABLE:
            return True
    return False


@subroutine
def _change_sides(
    scalars: Array, adjacency: Adjacency, state: Array, pairs: Array, own: int
) -> None:
    node = adjacency.nodes[own]
    node.flags ^= BUSY
    for rank in range(node.size):
        entry = adjacency.entries[place(node, rank)]
        other = entry.neighbour
        if adjacency.nodes[other].flags & BUSY and state[entry.transfer >> INDEX_SHIFT] >= EDGE:
            source, target = (own, other) if entry.transfer & OUTGOING else (other, own)
            trusted, change = entry.transfer & WALKABLE != 0, 1 if node.flags & BUSY else -1
            count_in_table(scalars, pairs, source, target, trusted, change)


@step
def keep_busy_flag(graph: Arrays, number: int) -> None:
    """Call it for both nodes of a row, once that has been linked or unlinked and counted."""
    node = graph.adjacency.nodes[number]
    if node.size <= _CALM_AT if node.flags & BUSY else node.size > _BUSY_ABOVE:
        _change_sides(graph.scalars, graph.adjacency, graph.log.state, graph.pairs, number)
        node.magnitude = greatest_magnitude(graph.adjacency, graph.log, number)
