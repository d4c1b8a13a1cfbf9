"""The transfers inside a set of nodes, read from the live graph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, place_of, step
from streamd.findings.records import Transfer
from streamd.graph.reading import (
    Adjacency,
    Log,
    entry_at,
    is_outgoing,
    is_retained,
    is_walkable,
    is_watched,
    row_at,
    row_of,
)
from streamd.graph.window import Graph
from streamd.walker.pieces import LABEL, ROWS, label_pieces

SCAN = 4096  # a member's latest transfers that are read
INSIDE = np.dtype(
    [
        ("time", "f8"),
        ("weight", "f8"),
        ("row", "i8"),
        ("transaction", "i8"),  # negative, and like no other, for a transfer that has none
        ("source", "i4"),  # places among the members
        ("target", "i4"),
        ("change", "?"),  # paid to one of the transaction's own payers
    ],
    align=True,
)


@dataclass(frozen=True)
class Interior:
    names: tuple[str, ...]  # sorted
    transfers: Array  # INSIDE, oldest first
    counts: Array  # (n, n) transfers from one member to another
    cohesion: float
    watchlist: float
    nodes: Array  # (n,) their numbers; -1 for one that has left the window
    has_zeros: bool = False  # transfers of nothing between members, which are left out

    @classmethod
    def of(cls, graph: Graph, members: frozenset[str]) -> Interior:
        names = tuple(sorted(members))
        nodes = graph.find_all(names)
        room = sum(min(size, SCAN) for size in graph.adjacency.nodes["size"][nodes].tolist())
        transfers, counts = np.empty(room, INSIDE), np.zeros((len(names), len(names)), np.int32)
        found, zeros, *scores = _gather(graph.adjacency, graph.log, nodes, transfers, counts)
        cohesion, watchlist = scores
        rows, times = transfers["row"][:found], transfers["time"][:found]
        # The log has a chain's transactions in its own order, whatever their stamps say.
        order = rows.argsort() if graph.have_coins(nodes) else np.lexsort((rows, times))
        return cls(names, transfers.take(order), counts, cohesion, watchlist, nodes, zeros > 0)

    def evidence(self, graph: Graph, most: int) -> tuple[Transfer, ...]:
        latest, name = self.transfers[-most:], self.names.__getitem__
        source, target = (map(name, latest[end].tolist()) for end in ("source", "target"))
        weight, time = latest["weight"].tolist(), latest["time"].tolist()
        ids = graph.ids(graph.log.payment[latest["row"]])
        return tuple(map(Transfer, source, target, weight, time, ids))

    def pieces(self, cut_bridges: bool) -> list[frozenset[str]]:
        """What holds together, largest first."""
        forest = np.empty((ROWS, len(self.names)), np.int32)
        label_pieces(self.counts + self.counts.T, len(self.names), cut_bridges, forest)
        pieces: dict[int, list[str]] = {}
        for name, label in zip(self.names, forest[LABEL].tolist(), strict=True):
            pieces.setdefault(label, []).append(name)
        return sorted(map(frozenset, pieces.values()), key=len, reverse=True)


@step
def _first_row_read(adjacency: Adjacency, number: int) -> int:
    node = adjacency.nodes[number]
    return row_at(adjacency, node, max(node.size - SCAN, 0))


@step
def _is_change(adjacency: Adjacency, log: Log, number: int, rank: int) -> bool:
    """Whether the node paid itself in the transaction behind its entry `rank`."""
    node = adjacency.nodes[number]
    payment = log.payment[row_at(adjacency, node, rank)]
    for direction in (-1, 1):
        other = rank + direction
        while payment >= 0 and 0 <= other < node.size:
            row = row_at(adjacency, node, other)
            if log.payment[row] != payment:
                break
            if is_retained(log, row):
                return True
            other += direction
    return False


@lean_kernel
def _gather(
    adjacency: Adjacency, log: Log, members: Array, inside: Array, counts: Array
) -> tuple[int, int, float, float]:
    """Fill `inside` and `counts`. Returns the transfers, the zero ones, cohesion and contact.

    A transfer is taken at its payee, or at its payer if the payee has too many later ones.
    """
    found, zeros, ends, strength, contact = 0, 0, 0.0, 0, 0.0
    for here in range(len(members)):
        if members[here] < 0:
            continue
        node = adjacency.nodes[members[here]]
        strength += node.strength
        contact = max(contact, 1.0 if is_watched(node) else 0.0)
        for rank in range(max(node.size - SCAN, 0), node.size):
            entry = entry_at(adjacency, node, rank)
            if not is_walkable(entry):
                continue
            there, row = place_of(members, entry.neighbour), row_of(entry)
            if there < 0:
                if contact == 0 and is_watched(adjacency.nodes[entry.neighbour]):
                    contact = 0.5 if log.weight[row] > 0 else 0.0
                continue
            if log.weight[row] == 0:  # anyone can make one, in anyone's name
                zeros += 1
                continue
            ends += max(node.size / SCAN, 1.0)
            outgoing = is_outgoing(entry)
            if outgoing and row >= _first_row_read(adjacency, entry.neighbour):
                continue
            transfer = inside[found]
            transfer.source, transfer.target = (here, there) if outgoing else (there, here)
            transfer.time, transfer.weight, transfer.row = log.time[row], log.weight[row], row
            transfer.transaction = log.transaction[row] or -1 - row
            transfer.change = not outgoing and _is_change(adjacency, log, members[here], rank)
            counts[transfer.source, transfer.target] += 1
            found += 1
    return found, zeros, min(ends / max(strength - zeros, 1), 1.0), contact
