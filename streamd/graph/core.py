"""The 2-core of the simple undirected graph, kept exact as edges come and go.

Outside the core the graph is a forest. There a node's `link` is its parent: the next node towards
the core, or towards the root (-1) of a tree that does not touch the core. Inside, `link` is the XOR
of the node's core neighbours, which names the last one left without a scan of a hub's transfers.
"""

from streamd.compute.kernels import Array, step
from streamd.graph.layout import CORE


@step
def _in_core(nodes: Array, node: int) -> bool:
    return nodes[node].flags & CORE != 0


@step
def _count_edge(nodes: Array, a: int, b: int, change: int) -> None:
    nodes[a].core_degree += change
    nodes[b].core_degree += change
    nodes[a].link ^= b
    nodes[b].link ^= a


@step
def _anchor(nodes: Array, node: int) -> tuple[int, int]:
    """The core node or root above a node, and how far above it is."""
    depth = 0
    while not _in_core(nodes, node) and nodes[node].link >= 0:
        node = nodes[node].link
        depth += 1
    return node, depth


@step
def _hang(nodes: Array, node: int, parent: int) -> None:
    """Make the node the root of its free tree, and put that below `parent`."""
    while node >= 0:
        above = nodes[node].link
        nodes[node].link = parent
        node, parent = above, node


@step
def _promote(nodes: Array, node: int) -> None:
    """Bring the path from a node up to the core into the core."""
    below = -1
    while not _in_core(nodes, node):
        above = nodes[node].link
        nodes[node].flags |= CORE
        nodes[node].link = 0
        if below >= 0:
            _count_edge(nodes, below, node, 1)
        below, node = node, above
    if below >= 0:
        _count_edge(nodes, below, node, 1)


@step
def _peel(nodes: Array, node: int) -> None:
    while _in_core(nodes, node) and nodes[node].core_degree < 2:
        nodes[node].flags &= ~CORE
        if nodes[node].core_degree == 0:
            nodes[node].link = -1
            return
        parent = nodes[node].link
        _count_edge(nodes, node, parent, -1)
        nodes[node].link = parent
        node = parent


@step
def join(nodes: Array, a: int, b: int) -> None:
    """Two nodes become neighbours. Call before their `strength` counts the new transfer."""
    if nodes[a].strength == 0 or nodes[b].strength == 0:
        leaf, stem = (a, b) if nodes[a].strength == 0 else (b, a)
        if nodes[stem].strength == 0:
            nodes[stem].link = -1
        nodes[leaf].link = stem
        return
    top_a, depth_a = _anchor(nodes, a)
    top_b, depth_b = _anchor(nodes, b)
    free_a, free_b = not _in_core(nodes, top_a), not _in_core(nodes, top_b)
    if top_a != top_b and (free_a or free_b):
        lower, upper = (a, b) if free_a and (not free_b or depth_a <= depth_b) else (b, a)
        _hang(nodes, lower, upper)
        return
    if free_a:  # the first cycle of a free tree
        _hang(nodes, a, -1)
        nodes[a].flags |= CORE
        nodes[a].link = 0
    _promote(nodes, a)
    _promote(nodes, b)
    _count_edge(nodes, a, b, 1)


@step
def part(nodes: Array, a: int, b: int) -> None:
    """Two nodes stop being neighbours."""
    if _in_core(nodes, a) and _in_core(nodes, b):
        _count_edge(nodes, a, b, -1)
        _peel(nodes, a)
        _peel(nodes, b)
    elif not _in_core(nodes, a) and nodes[a].link == b:
        nodes[a].link = -1
    else:
        nodes[b].link = -1
