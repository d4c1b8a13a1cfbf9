"""Exchanges, pools and routers that nobody has tagged, recognised by how they behave.

A service mixes the money of strangers, so what leaves it says nothing of what came in. The test
reads only the window as it stands, so it needs no state and gives the same answer everywhere.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from connectors.wording import counted, span
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.layout import NO_SERVICE, RELAY, SERVICE, WATCHED
from streamd.graph.reading import Adjacency, Log, Role, entry_at, row_of

if TYPE_CHECKING:
    from streamd.graph.window import Graph

_CROWD = 1000  # counterparties that nobody but a service has
_MANY = 100  # counterparties that a launderer has in a burst, and a service day after day
_LASTING_SECONDS = 2 * 86_400.0
_SOME, _TWO_WAY = 24, 5  # counterparties, and those of them that it both pays and is paid by

_NONE, _IS_CROWDED, _IS_LASTING, _IS_TWO_WAY = range(4)


@step
def _active_seconds(adjacency: Adjacency, log: Log, number: int) -> float:
    node = adjacency.nodes[number]
    first, last = entry_at(adjacency, node, 0), entry_at(adjacency, node, node.size - 1)
    return log.time[row_of(last)] - log.time[row_of(first)]


@step
def _behaviour(adjacency: Adjacency, log: Log, number: int) -> int:
    node = adjacency.nodes[number]
    if node.pairs < _SOME or node.flags & (WATCHED | NO_SERVICE | RELAY):
        return _NONE
    if node.pairs >= _CROWD:
        return _IS_CROWDED
    two_way = adjacency.two_way[number]
    if two_way >= _TWO_WAY and node.pairs - two_way >= _SOME:
        return _IS_TWO_WAY
    if node.pairs >= _MANY and _active_seconds(adjacency, log, number) >= _LASTING_SECONDS:
        return _IS_LASTING
    return _NONE


@step
def is_likely_service(adjacency: Adjacency, log: Log, number: int) -> bool:
    """Whether a node behaves as a service does. A watched or otherwise tagged one never is."""
    return _behaviour(adjacency, log, number) != _NONE


@step
def ends_flow(adjacency: Adjacency, log: Log, number: int) -> bool:
    """Whether a node is a service, by its tag or by its behaviour."""
    return adjacency.nodes[number].flags & SERVICE != 0 or is_likely_service(adjacency, log, number)


@lean_kernel
def _judge(adjacency: Adjacency, log: Log, nodes: Array, behaviour: Array, seconds: Array) -> None:
    for at in range(len(nodes)):
        if nodes[at] >= 0 and adjacency.nodes[nodes[at]].size > 0:
            behaviour[at] = _behaviour(adjacency, log, nodes[at])
            seconds[at] = _active_seconds(adjacency, log, nodes[at])


def _judged(graph: Graph, nodes: Array) -> tuple[Array, Array]:
    behaviour, seconds = np.zeros(len(nodes), np.uint8), np.zeros(len(nodes))
    _judge(graph.adjacency, graph.log, nodes.astype(np.int32), behaviour, seconds)
    return behaviour, seconds


def are_services(graph: Graph, nodes: Array) -> Array:
    """For each of (n,) node numbers, whether it is a tagged or a likely service. -1 is neither."""
    return (_judged(graph, nodes)[0] != _NONE) | graph.has_role(nodes, Role.SERVICE)


def service_reason(graph: Graph, name: str) -> str:
    """Why an address is taken for a service, as a clause; empty if it is not."""
    nodes = graph.find_all([name])
    (behaviour,), (seconds,) = _judged(graph, nodes)
    if behaviour == _NONE:
        return ""
    rows = graph.transfers_at(int(nodes[0]), 4 * _CROWD)
    payers, payees = (set(ends.tolist()) - {nodes[0]} for ends in (rows.source, rows.target))
    some = "" if len(rows) < 4 * _CROWD else "at least "
    dealt = f"it has dealt with {some}{counted(len(payers | payees), 'address', 'addresses')}"
    if behaviour == _IS_TWO_WAY:
        return f"{dealt}, and both pays and is paid by {some}{len(payers & payees):,} of them"
    return f"{dealt} over {span(seconds)}" if behaviour == _IS_LASTING else dealt
