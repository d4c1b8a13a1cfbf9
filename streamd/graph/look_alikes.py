"""Address poisoning: an address that was made to begin and end as a victim's counterparty does.

Its maker gets it into the victim's history, by dust, a zero transfer or a forged one, and hopes
that the victim copies it from there. The judgement reads only the window as it stands.
"""

from __future__ import annotations

import math
import weakref
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from connectors.addresses import kind_of
from connectors.wording import common_start
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.graph.layout import EDGE, Log
from streamd.graph.memory import grown
from streamd.graph.name_text import is_packed
from streamd.graph.names import Names
from streamd.graph.spam import are_spam
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK
from streamd.graph.transfers import Transfers

if TYPE_CHECKING:
    from streamd.graph.storage import Storage
    from streamd.graph.window import Graph

# For each kind of address: the length of the start that all share, and the size of its alphabet.
_KINDS = {"Ethereum": (2, 16), "Tron": (1, 58), "Solana": (0, 58)}
_TAIL = 4  # last characters that must agree; wallets show at least so many
_LEAST_BITS = 20.0  # of agreement in all, and so many more than it takes to
_SPARE_BITS = 12.0  # tell the victim's counterparties apart, so that chance is no explanation
_DUST = 0.01  # of the largest transfer with either of the two
_ROWS = 20_000  # of an address's latest transfers that are read
_NODES = 200  # and of its assets, the busiest first
_VICTIMS = 20  # common counterparties that are looked at
_RIVALS = 50  # addresses that resemble one
_BUCKETS = 1 << 18
_SHORTEST, _AT = 32, ord("@")


class _Index(NamedTuple):
    """The nodes whose addresses end alike, as doubly linked lists. A link is a node plus 1."""

    first: Array  # (_BUCKETS,) int32; bucket 0 is for the nodes that are in no list
    bucket: Array  # int32, by node
    next: Array
    previous: Array


class LookAlikes:
    """Its index catches up with the log when it is asked, so it costs nothing until then."""

    def __init__(self, graph: Graph, storage: Storage) -> None:
        self._graph: Graph = weakref.proxy(graph)  # which owns this, and must be free to go
        self._storage = storage
        self._index = _Index(*(np.zeros(size, np.int32) for size in (_BUCKETS, 0, 0, 0)))
        self._changes: int | None = None  # of the graph, when the index last caught up
        self._verdicts: dict[str, str] = {}  # by address, for the graph as it then was

    def forget_verdicts(self) -> None:
        """What they rest on has changed."""
        self._verdicts = {}

    def imitated_by(self, name: str) -> str:
        """The address that this one, or this node's, is made to look like; "" if there is none."""
        graph = self._graph
        if len(name) < _SHORTEST or kind_of(address := graph.address_of(name)) not in _KINDS:
            return ""
        if self._changes is None:  # compile before the lock is taken
            _enter(self._index, self._storage.names, graph.log, 0, 0)
            _list(self._index, np.zeros(_SHORTEST, np.uint8), np.zeros(0, np.int32))
        with graph.lock:
            self._catch_up()
            if address not in self._verdicts:
                self._verdicts[address] = self._judge(address)
            return self._verdicts[address]

    def _catch_up(self) -> None:
        graph, index = self._graph, self._index
        if self._changes == graph.changes:
            return
        self.forget_verdicts()
        if (capacity := len(graph.adjacency.nodes)) > len(index.bucket):
            columns = (grown(column, len(column), capacity) for column in index[1:])
            self._index = _Index(index.first, *columns)
        new = graph.log_end if self._changes is None else graph.changes - self._changes
        _enter(self._index, self._storage.names, graph.log, graph.log_end, new)
        self._changes = graph.changes

    def _ending_as(self, address: str) -> dict[str, list[int]]:
        """The nodes of this address and of those that end as it does, by address."""
        graph, text = self._graph, np.frombuffer(bytearray(address.encode()), np.uint8)
        nodes = np.empty(_list(self._index, text, np.zeros(0, np.int32)), np.int32)
        _list(self._index, text, nodes)
        nodes = nodes[graph.adjacency.nodes["pairs"][nodes] > 0]
        found: dict[str, list[int]] = {}
        named = zip(graph.names(nodes), nodes.tolist(), strict=True)
        for name, node in sorted(named, key=lambda it: (-graph.degree(it[1]), it[0])):
            if (own := name.partition("@")[0])[-_TAIL:] == address[-_TAIL:]:
                found.setdefault(own, []).append(node)
        return found

    def _judge(self, address: str) -> str:
        alike = self._ending_as(address)
        nodes = alike.pop(address, [])
        bits = {other: agreement_bits(address, other) for other in alike}
        rivals = [it for it in sorted(bits, key=lambda it: -bits[it]) if bits[it] >= _LEAST_BITS]
        if not (nodes and rivals):
            return ""
        own, found = self._history(nodes), []
        for rival in rivals[:_RIVALS]:
            theirs = self._history(alike[rival])
            for victim in np.intersect1d(own.address, theirs.address)[:_VICTIMS]:
                mine, other = own.with_only(victim), theirs.with_only(victim)
                crowd = self._graph.adjacency.nodes["pairs"][other.node].max()
                if bits[rival] < math.log2(crowd) + _SPARE_BITS:
                    continue
                older, newer = self._since(other, mine), self._since(mine, other)
                if older < newer and not are_spam(self._graph, other.rows.index).all():
                    found.append((older, rival))
        return min(found)[1] if found else ""

    def _history(self, nodes: list[int]) -> _History:
        graph, nodes = self._graph, nodes[:_NODES]
        index = np.unique(np.concatenate([graph.transfers_at(it, _ROWS).index for it in nodes]))
        rows = Transfers.at(graph.log, index[graph.is_edge(index)])
        is_paid = np.isin(rows.target, nodes)
        others = np.where(is_paid, rows.source, rows.target)
        return _History(rows, is_paid, others, graph.address_hashes(others))

    def _since(self, one: _History, other: _History) -> tuple[int, float, int]:
        """How well the victim knows `one`: the less, the better.

        What counts is the first transfer in earnest: a payment by the victim, or more than dust.
        So a look-alike does not become the original when the original's older transfers expire.
        """
        graph, rows = self._graph, one.rows
        is_real, theirs = ~are_spam(graph, rows.index), ~are_spam(graph, other.rows.index)
        is_earnest = is_real.copy()
        for node in np.unique(other.node[theirs]).tolist():
            largest = other.rows.weight[theirs & (other.node == node)].max()
            is_earnest &= one.is_paid | (one.node != node) | (rows.weight >= _DUST * largest)
        rank, chosen = next(
            (rank, it) for rank, it in enumerate((is_earnest, is_real, is_real | True)) if it.any()
        )
        return rank, float(rows.time[chosen].min()), int(rows.index[chosen].min())


class _History(NamedTuple):
    """An address's transfers, and for each its counterparty."""

    rows: Transfers
    is_paid: Array  # the address is the payee
    node: Array
    address: Array  # the hash of that node's address

    def with_only(self, address: np.uint64) -> _History:
        own = self.address == address
        return _History(self.rows[own], self.is_paid[own], self.node[own], self.address[own])


def agreement_bits(address: str, other: str) -> float:
    """How unlikely it is that chance gave two addresses the start and the end that they share.

    Zeros at either end do not count: many contracts have them, to save gas.
    """
    if (kind := kind_of(address)) != kind_of(other):
        return 0.0
    skipped, alphabet = _KINDS[kind]
    start = common_start(address[skipped:], other[skipped:])
    end = common_start(address[::-1], other[::-1])
    start, end = (it.lstrip("0") if it.startswith("000") else it for it in (start, end))
    return (len(start) + len(end)) * math.log2(alphabet)


@step
def _bucket_of(text: Array, start: int, length: int) -> int:
    """By the last characters before the name's @, if it has one."""
    if length < _SHORTEST:
        return 0
    stop = start + _SHORTEST
    while stop < start + length and text[stop] != _AT:
        stop += 1
    key = 0
    for at in range(stop - _TAIL, stop):
        key = key * 131 + text[at]
    return 1 + key % (_BUCKETS - 1)


@step
def _move(index: _Index, node: int, bucket: int) -> None:
    """Put a node in another list: its number may have been given to another name."""
    before, after = index.previous[node], index.next[node]
    if index.bucket[node] > 0:
        if before > 0:
            index.next[before - 1] = after
        else:
            index.first[index.bucket[node]] = after
        if after > 0:
            index.previous[after - 1] = before
    index.bucket[node] = bucket
    if bucket > 0:
        after = index.first[bucket]
        index.previous[node], index.next[node], index.first[bucket] = 0, after, node + 1
        if after > 0:
            index.previous[after - 1] = node + 1


@lean_kernel
def _enter(index: _Index, names: Names, log: Log, end: int, count: int) -> None:
    """Enter both ends of the log's last `count` transfers."""
    row = end - 1
    while row >= 0 and count > 0:
        if log.state[row] >= EDGE:
            count -= 1
            for node in (log.source[row], log.target[row]):
                span = names.spans[node]
                length = 0 if is_packed(names.text, span) else span & LENGTH_MASK  # not of `_KINDS`
                bucket = _bucket_of(names.text, span >> LENGTH_BITS, length)
                if bucket != index.bucket[node]:
                    _move(index, node, bucket)
        row -= 1


@lean_kernel
def _list(index: _Index, address: Array, nodes: Array) -> int:
    """Fill `nodes` from the address's list as far as it has room, and return the list's length."""
    count, link = 0, index.first[_bucket_of(address, 0, len(address))]
    while link > 0:
        if count < len(nodes):
            nodes[count] = link - 1
        count += 1
        link = index.next[link - 1]
    return count
