"""Following a newly watched address's money from before the window.

It is followed in a graph of the past up to the window's edge, and from there through the window.
That leaves the holders that watching it all along would have left.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.window import Graph
from streamd.tracing.exposure import saving
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Journal
from streamd.tracing.exposure.run import follow
from streamd.tracing.origins import are_origins
from streamd.tracing.propagation.moments import balance_after

_OLD_SERIALS = 1 << 62  # from here on, so that none is that of a record in the window


class Recalled(NamedTuple):
    """A graph with the whole histories of some addresses, and of all that their money reached."""

    addresses: Sequence[str]
    graph: Graph


class Apart(NamedTuple):
    """The money of a few origins, followed apart from that of all the others."""

    holders: Holders
    journal: Journal


def follow_past(past: Recalled, like: Holders, until: float = np.inf) -> Apart:
    """The addresses' money in the graph of their past, as it lay at the time `until`."""
    graph = past.graph
    holders, journal = Holders(graph, like.settings, like.role), Journal()
    nodes = graph.find_all(graph.in_every_asset(past.addresses)).astype(np.int64)
    nodes = nodes[nodes >= 0]
    nodes = nodes[are_origins(graph, nodes, holders.role, ())]
    holders.make_room(len(nodes))
    holders.state.scalars["until"] = until
    follow(graph, holders, journal, _rows_at(graph, nodes), nodes, np.ones(len(nodes), np.bool_), 0)
    records = holders.records
    graph.need(records["node"][records["flowing"]], 0.0)  # the payees of mules too
    for number in np.flatnonzero(records["flowing"] & ~records["relay"] & (until < np.inf)):
        rows = _rows_at(graph, records["node"][[number]])
        rows = rows[graph.log.time[rows] <= until].astype(np.int32)
        balance = balance_after(graph.log, int(records["node"][number]), rows)
        records["balance"][number] = max(0.0, balance - records["fees"][number])
    return Apart(holders, journal)


def follow_on(window: Graph, before: Apart, serials: Mapping[str, int]) -> Apart:
    """The same money after all of the window, which holds none of the transfers so far.

    `serials` are those that other origins' moves have, by transaction: a coin has one for all.
    """
    moves = [move for each in before.journal.moves.values() for move in each]
    ids = {move.serial: move.transfer.id for move in moves if move.serial >= 0}
    new = {old: serials.get(id) or _old_serial(id) for old, id in ids.items()}
    for move in moves:
        move.serial = new.get(move.serial, -1)
        move.onward = new.get(move.onward, _OLD_SERIALS) if move.onward >= 0 else move.onward
    holders, journal = Holders(window, before.holders.settings, before.holders.role), Journal()
    saving.load(saving.saved(*before), window, holders, journal)
    holders.make_room(0)
    records = holders.records
    goes_on = records["flowing"] | np.isin(holders.names, list(journal.unspent))
    nodes = np.unique(records["node"][goes_on]).astype(np.int64)
    is_origin = np.isin(nodes, records["node"][[each[0] for each in holders.of.values()]])
    follow(window, holders, journal, _rows_at(window, nodes), nodes, is_origin, 0)
    return Apart(holders, journal)


def _rows_at(graph: Graph, nodes: Array) -> Array:
    each = (graph.transfers_at(node, graph.degree(node)).index for node in nodes.tolist())
    return np.unique(np.concatenate([np.zeros(0, np.int64), *each]))


def _old_serial(id: str) -> int:
    return _OLD_SERIALS + int.from_bytes(blake2b(id.encode(), digest_size=7).digest())
