"""Exchanges, pools and routers that nobody has tagged, recognised by how they behave.

A service mixes the money of strangers, so what leaves it says nothing of what came in. The test
reads only the window as it stands, so it needs no state and gives the same answer everywhere.

Anyone can send dust from a thousand addresses, so only real counterparties count: those that move
more than dust, and are not watched. Dust is measured against the node's own largest transfer here,
since enough of it would drag the asset's median down to itself.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from connectors.wording import counted, span
from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel, pasted_step, step, subroutine, widened
from streamd.graph.largest import largest_transfer
from streamd.graph.layout import EDGE, NO_SERVICE, OWN, RELAY, SERVICE, WATCHED
from streamd.graph.reading import Adjacency, Log, Role, entry_at, is_outgoing, row_of

if TYPE_CHECKING:
    from streamd.graph.window import Graph

_PARTNERS_TRANSFERS = 16  # that are read to see whether a sender of dust also sends more
_SAMPLE, _GLANCE = 64, 8  # of a node's transfers, evenly spaced; a glance settles most large hubs
_TWO_WAY_SAMPLE, _PAIR_READ = 256, 128  # transfers, to find partners that move money both ways
_FEW = 6  # so few real ones in a sample that is mostly dust say nothing of the rest

_NONE, _IS_CROWDED, _IS_LASTING, _IS_TWO_WAY = range(4)


@step
def _dust_at(adjacency: Adjacency, log: Log, number: int) -> tuple[float, float]:
    """The amounts below which a node's transfers are dust: any, and a payment of its own accord."""
    largest, size = largest_transfer(adjacency, log, number), adjacency.nodes[number].size
    return (
        largest / max(thresholds.DUST_TIMES, thresholds.DUST_TIMES_EACH * size),
        largest / max(thresholds.DUST_TIMES, thresholds.PAID_DUST_TIMES_EACH * size),
    )


@step
def _sampled(adjacency: Adjacency, node: Any, at: int, count: int) -> Any:
    """Entry `at` of `count` evenly spaced ones, from the node's oldest to its latest."""
    stride = (node.size - 1) / max(count - 1, 1)
    return entry_at(adjacency, node, int(at * stride + 0.5))


@step
def _is_real(adjacency: Adjacency, log: Log, entry: Any, dust: tuple[float, float]) -> bool:
    weight = abs(log.weight[row_of(entry)])
    if weight < dust[1] or adjacency.nodes[entry.neighbour].flags & WATCHED:
        return False
    return weight >= dust[0] or (is_outgoing(entry) and adjacency.two_way[entry.neighbour] == 0)


@step
def _also_moves_more(adjacency: Adjacency, log: Log, number: int, entry: Any, dust: float) -> bool:
    """Whether the two ends of a dust transfer lately had a real one too, in its direction."""
    partner = adjacency.nodes[entry.neighbour]
    for rank in range(max(partner.size - _PARTNERS_TRANSFERS, 0), partner.size):
        other = entry_at(adjacency, partner, rank)
        is_same_pair = other.neighbour == number and is_outgoing(other) != is_outgoing(entry)
        if is_same_pair and log.weight[row_of(other)] >= dust:
            return partner.flags & WATCHED == 0
    return False


@step
def _largest_reply(adjacency: Adjacency, log: Log, number: int, entry: Any) -> float:
    """The largest recent transfer between the two ends of this one, in the other direction."""
    node, other, is_out = adjacency.nodes[number], entry.neighbour, not is_outgoing(entry)
    if adjacency.nodes[other].size < node.size:
        node, other, is_out = adjacency.nodes[other], number, not is_out
    largest = 0.0
    for rank in range(max(node.size - _PAIR_READ, 0), node.size):
        each = entry_at(adjacency, node, rank)
        if each.neighbour == other and is_outgoing(each) == is_out:
            largest = max(largest, abs(log.weight[row_of(each)]))
    return largest


@pasted_step
def _real_two_way(adjacency: Adjacency, log: Log, number: int, dust: float) -> int:
    """The partners with more than dust in both directions, as far as it takes to make a service."""
    node, found, real = adjacency.nodes[number], (-1, -1, -1, -1, -1, -1), 0
    count = min(node.size, _TWO_WAY_SAMPLE)
    for at in range(count):
        entry = _sampled(adjacency, node, at, count)
        other = widened(entry.neighbour)
        if adjacency.two_way[other] == 0 or other == number or other in found:
            continue
        is_real = _is_real(adjacency, log, entry, (dust, dust))
        if is_real and _largest_reply(adjacency, log, number, entry) >= dust:
            found, real = (other, found[0], found[1], found[2], found[3], found[4]), real + 1
            if real == thresholds.SERVICE_TWO_WAY:
                break
    return real


@pasted_step
def _survey(adjacency: Adjacency, log: Log, number: int) -> tuple[float, float, float]:
    """From a sample: a node's real pairs, its real two-way counterparties, and their seconds."""
    node, dust = adjacency.nodes[number], _dust_at(adjacency, log, number)
    count, first, last = min(node.size, _SAMPLE), math.inf, -math.inf
    real, false, is_dust_returned = 0, 0, False
    seen = (-1, -1, -1, -1, -1, -1)  # the latest partners, so that a regular one counts once
    for at in range(count):
        entry = _sampled(adjacency, node, at, count)
        if log.state[row_of(entry)] < EDGE:
            continue
        is_real = _is_real(adjacency, log, entry, dust)
        if is_real:
            time = log.time[row_of(entry)]
            first = min(first, time)
            last = max(last, time)
        key = 4 * entry.neighbour + 2 * is_real + is_outgoing(entry)
        if key in seen:
            continue
        seen = (key, seen[0], seen[1], seen[2], seen[3], seen[4])
        if is_real:
            real += 1
        elif not _also_moves_more(adjacency, log, number, entry, dust[0]):
            false += 1
            is_dust_returned |= adjacency.two_way[entry.neighbour] > 0
    if real == 0 or (real < _FEW and false > real):
        return 0.0, 0.0, 0.0
    each = node.pairs / (real + false)  # the pairs that one in the sample stands for
    two_way = adjacency.two_way[number] + 0.0
    if is_dust_returned and two_way >= thresholds.SERVICE_TWO_WAY:
        two_way = _real_two_way(adjacency, log, number, dust[0]) + 0.0
    return node.pairs - each * false, two_way, last - first


@subroutine
def _real_among(adjacency: Adjacency, log: Log, number: int, count: int) -> int:
    """How many of `count` evenly spaced transfers are real."""
    node, dust, real = adjacency.nodes[number], _dust_at(adjacency, log, number), 0
    for at in range(count):
        real += _is_real(adjacency, log, _sampled(adjacency, node, at, count), dust)
    return real


@step
def _kind(pairs: float, two_way: float, seconds: float) -> int:
    if pairs >= thresholds.SERVICE_CROWD:
        return _IS_CROWDED
    if two_way >= thresholds.SERVICE_TWO_WAY and pairs - two_way >= thresholds.SERVICE_SOME:
        return _IS_TWO_WAY
    is_lasting = pairs >= thresholds.SERVICE_MANY and seconds >= thresholds.SERVICE_LASTING_SECONDS
    return _IS_LASTING if is_lasting else _NONE


@step
def _active_seconds(adjacency: Adjacency, log: Log, number: int) -> float:
    node = adjacency.nodes[number]
    first, last = entry_at(adjacency, node, 0), entry_at(adjacency, node, node.size - 1)
    return log.time[row_of(last)] - log.time[row_of(first)]


@subroutine
def _behaviour_of_busy(adjacency: Adjacency, log: Log, number: int) -> int:
    """Most nodes fail even with their dust, and most large hubs pass at a glance."""
    pairs, two_way = adjacency.nodes[number].pairs + 0.0, adjacency.two_way[number] + 0.0
    is_crowd, seconds = pairs >= thresholds.SERVICE_CROWD, 0.0
    if pairs >= thresholds.SERVICE_MANY and not is_crowd:
        seconds = _active_seconds(adjacency, log, number)
    if _kind(pairs, two_way, seconds) == _NONE:
        return _NONE
    if is_crowd and _real_among(adjacency, log, number, _GLANCE) >= _GLANCE - 1:
        return _IS_CROWDED
    return _kind(*_survey(adjacency, log, number))


@step
def _behaviour(adjacency: Adjacency, log: Log, number: int) -> int:
    node = adjacency.nodes[number]
    if node.pairs < thresholds.SERVICE_SOME or node.flags & (WATCHED | NO_SERVICE | OWN | RELAY):
        return _NONE
    return _behaviour_of_busy(adjacency, log, number)


@step
def is_hub(adjacency: Adjacency, log: Log, number: int, most_transfers: int) -> bool:
    """Whether a node has more real transfers than that, and nothing says that it is no service."""
    node = adjacency.nodes[number]
    if node.size <= most_transfers or node.flags & (NO_SERVICE | OWN | RELAY):
        return False
    count = min(node.size, _SAMPLE)
    real = _real_among(adjacency, log, number, count)
    return (real >= _FEW or count == node.size) and real * node.size > most_transfers * count


@step
def is_likely_service(adjacency: Adjacency, log: Log, number: int) -> bool:
    """Whether a node behaves as a service does. One that is ours, watched or tagged never is."""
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


def likely_service_nodes(graph: Graph) -> Array:
    """The numbers of all the window's nodes that behave as services, and have no such tag."""
    with graph.lock:
        busy = np.flatnonzero(graph.used_adjacency().nodes["pairs"] >= thresholds.SERVICE_SOME)
        return busy[are_services(graph, busy) & ~graph.has_role(busy, Role.SERVICE)]


def service_reason(graph: Graph, name: str) -> str:
    """Why an address is taken for a service, as a clause; empty if it is not."""
    nodes = graph.find_all([name])
    (behaviour,), (seconds,) = _judged(graph, nodes)
    if behaviour == _NONE:
        return ""
    rows = graph.transfers_at(int(nodes[0]), 4 * thresholds.SERVICE_CROWD)
    payers, payees = (set(ends.tolist()) - {nodes[0]} for ends in (rows.source, rows.target))
    some = "" if len(rows) < 4 * thresholds.SERVICE_CROWD else "at least "
    dealt = f"it has dealt with {some}{counted(len(payers | payees), 'address', 'addresses')}"
    if behaviour == _IS_TWO_WAY:
        return f"{dealt}, and both pays and is paid by {some}{len(payers & payees):,} of them"
    return f"{dealt} over {span(seconds)}" if behaviour == _IS_LASTING else dealt
