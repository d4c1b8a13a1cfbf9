"""Adding one row to the transfer log and removing one, with all that follows from it."""

from streamd.compiled import Array, prefetch, step
from streamd.graph import core
from streamd.graph.adjacency import append, discard
from streamd.graph.exact_sum import accumulate
from streamd.graph.layout import (
    DEAD,
    DISTURBED,
    EDGE,
    IDLE,
    INDEX_SHIFT,
    MEMBER,
    OUTGOING,
    WALKABLE,
    WATCHED,
    Adjacency,
    Arrays,
    Log,
)
from streamd.graph.pairs import find_pair, pair_home, trusted_count, vacate_pair


@step
def prefetch_edge(nodes: Array, pairs: Array, source: int, target: int) -> None:
    prefetch(nodes, source)
    prefetch(nodes, target)
    prefetch(pairs, pair_home(pairs, source, target))


@step
def _count_pair(tally: Array, nodes: Array, source: int, target: int, change: int) -> None:
    tally[0].pairs += change
    for node in (source, target):
        had_edge = nodes[node].pairs > 0
        nodes[node].pairs += change
        tally[0].nodes += int(nodes[node].pairs > 0) - int(had_edge)


@step
def _disturb(graph: Arrays, source: int, target: int, count: int) -> None:
    """A pair gained or is losing its transfer number `count`.

    Only counts of three significant bits matter, so a busy pair disturbs its community each time
    that it has changed by about a fifth, and not with every transfer.
    """
    nodes, tally = graph.adjacency.nodes, graph.tally[0]
    for node, other in ((source, target), (target, source)):
        calm_member = nodes[node].flags & (MEMBER | DISTURBED) == MEMBER
        if calm_member and nodes[other].flags & (MEMBER | WATCHED) and 8 * (count & -count) > count:
            nodes[node].flags |= DISTURBED
            graph.disturbed[tally.disturbed] = node
            tally.disturbed += 1


@step
def _add_edge(graph: Arrays, source: int, target: int, trusted: bool) -> None:
    tally, nodes, pairs = graph.tally, graph.adjacency.nodes, graph.pairs
    pair = pairs[find_pair(pairs, source, target)]
    if pair.count == 0:
        pair.source, pair.target = source, target
        _count_pair(tally, nodes, source, target, 1)
    pair.count += 1
    if trusted:
        if pair.trusted == 0 and trusted_count(pairs, target, source) == 0:
            core.join(nodes, source, target)
        pair.trusted += 1
        _disturb(graph, source, target, pair.trusted)
        nodes[source].strength += 1
        nodes[target].strength += 1
    tally[0].transfers += 1
    tally[0].changes += 1


@step
def _remove_edge(graph: Arrays, source: int, target: int, trusted: bool) -> None:
    tally, nodes, pairs = graph.tally, graph.adjacency.nodes, graph.pairs
    at = find_pair(pairs, source, target)
    if trusted:
        _disturb(graph, source, target, pairs[at].trusted)
        pairs[at].trusted -= 1
        nodes[source].strength -= 1
        nodes[target].strength -= 1
        if pairs[at].trusted == 0 and trusted_count(pairs, target, source) == 0:
            core.part(nodes, source, target)
    pairs[at].count -= 1
    if pairs[at].count == 0:
        vacate_pair(pairs, at)
        _count_pair(tally, nodes, source, target, -1)
    tally[0].transfers -= 1
    tally[0].changes += 1


@step
def _link(adjacency: Adjacency, source: int, target: int, entry: int) -> None:
    for side in range(1 if source == target else 2):
        node, other = (source, target) if side == 0 else (target, source)
        append(adjacency, adjacency.nodes[node], other, entry | (OUTGOING if side == 0 else 0))


@step
def _unlink(tally: Array, adjacency: Adjacency, idle: Array, log: Log, row: int) -> None:
    for side in range(1 if log.source[row] == log.target[row] else 2):
        number = log.source[row] if side == 0 else log.target[row]
        node = adjacency.nodes[number]
        discard(adjacency, node, row)
        if node.size == 0 and not node.flags & IDLE:
            node.flags |= IDLE
            idle[tally[0].idle] = number
            tally[0].idle += 1


@step
def link_row(graph: Arrays, row: int) -> None:
    """Make a row that was just written to the log part of the graph."""
    log = graph.log
    source, target, state = log.source[row], log.target[row], log.state[row]
    _link(graph.adjacency, source, target, (row << INDEX_SHIFT) | (WALKABLE * (state == EDGE)))
    if state >= EDGE:
        _add_edge(graph, source, target, state == EDGE)
        accumulate(graph.weight_bins, log.weight[row])
    graph.tally[0].rows += 1


@step
def remove_row(graph: Arrays, row: int) -> None:
    log = graph.log
    source, target, state = log.source[row], log.target[row], log.state[row]
    _unlink(graph.tally, graph.adjacency, graph.idle, log, row)
    if state >= EDGE:
        _remove_edge(graph, source, target, state == EDGE)
        accumulate(graph.weight_bins, -log.weight[row])
    log.state[row] = DEAD
    graph.tally[0].rows -= 1
