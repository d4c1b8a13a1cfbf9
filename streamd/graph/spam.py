"""Transfers that a stranger can make in anyone's name: those of nothing, and forged ones.

Any contract can claim that any address has paid its token. Such a transfer is taken for forged
unless something speaks for it. The verdict is made once, when its tick closes, and stays with its
row. Nothing is removed, and traces follow forged transfers like any other.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from connectors.assets import ZERO_ADDRESSES
from connectors.events import SIGNED
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.serialization import StateArrays, nest, unnest
from streamd.findings.records import Transfer
from streamd.graph.reading import (
    Adjacency,
    Log,
    Role,
    entry_at,
    is_outgoing,
    is_walkable,
    row_of,
)
from streamd.graph.receipts import Receipts
from streamd.graph.text import encoded, hashes_of
from streamd.graph.transfers import Transfers

if TYPE_CHECKING:
    from streamd.graph.window import Graph

FORGED = "forged"  # the edge attribute that is 1 for a transfer that is taken for forged
_LONGEST_ROUTE = 8  # swaps in a row within one transaction


class Dealings(NamedTuple):
    """For each of some nodes, what it has in the window apart from spam: (n,) bool each."""

    any: Array
    pays: Array


def are_spam(graph: Graph, rows: Array) -> Array:
    """For each log row, whether it is a transfer of nothing, or is taken for forged."""
    is_zero = (graph.log.weight[rows] == 0) & graph.is_edge(rows)
    is_forged = graph.has_attribute(FORGED, rows)
    # In a part of the past, the payer's receipt of the token may simply not be loaded yet.
    graph.need(graph.log.source[rows[is_forged]], 0.0, only_a_sample=True)
    return is_zero | is_forged


def real_transfers(graph: Graph, first_row: int) -> tuple[Transfer, ...]:
    """Those between two nodes from this log row on, without the spam."""
    rows = graph.all_transfers(first_row)
    return graph.describe(rows[graph.is_edge(rows.index) & ~are_spam(graph, rows.index)])


def real_dealings(graph: Graph, nodes: Array) -> Dealings:
    """For (n,) node numbers; -1 has none."""
    forged = graph.edge_attribute(FORGED) if FORGED in graph.attribute_names else np.zeros(0)
    found = Dealings(np.zeros(len(nodes), np.bool_), np.zeros(len(nodes), np.bool_))
    _find_dealings(graph.adjacency, graph.log, forged, nodes.astype(np.int64), *found)
    return found


@lean_kernel
def _find_dealings(
    adjacency: Adjacency, log: Log, forged: Array, nodes: Array, deals: Array, pays: Array
) -> None:
    for at in range(len(nodes)):
        node = adjacency.nodes[max(nodes[at], 0)]
        for rank in range(node.size - 1 if nodes[at] >= 0 else -1, -1, -1):
            entry = entry_at(adjacency, node, rank)
            row = row_of(entry)
            is_zero = is_walkable(entry) and log.weight[row] == 0
            if not (is_zero or (len(forged) > 0 and forged[row] == 1)):
                deals[at] = True
                if is_outgoing(entry) and is_walkable(entry):
                    pays[at] = True
                    break


class ForgeryJudge:
    """Sets the attribute `FORGED`. It remembers who has received which unknown token."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # Apart, so that a chain's ordinary traffic does not push out what watched addresses hold.
        self._receipts = {"watched": Receipts(), "others": Receipts()}

    def judge(self, first_row: int) -> None:
        """Judge the log's rows from `first_row` on."""
        graph = self._graph
        if not graph.has_forgeable_assets:
            return
        with graph.lock:
            rows = self._transfers(first_row)
            standing = graph.forgeable(rows.source)
            if not standing.is_forgeable.any():
                return
            own = rows[standing.is_forgeable]
            is_held = self._is_held(own) | self._is_mint(own)
            is_held &= ~standing.is_counterfeit[standing.is_forgeable]
            forged = standing.is_forgeable.copy()
            forged[forged] = ~(is_held | graph.has_attribute(SIGNED, own.index))
            if forged.any():
                forged = self._without_swaps(rows, forged, standing.is_counterfeit)
                graph.set_attribute(FORGED, rows.index[forged])
            self._remember(own)

    def saved(self) -> StateArrays:
        """Arrays that it never changes."""
        parts = (nest(name, it.saved()) for name, it in self._receipts.items())
        return {name: array for part in parts for name, array in part.items()}

    def load(self, saved: StateArrays) -> None:
        """A state from before forgeries were judged still has the receipts of its window."""
        if saved:
            self._receipts = {name: Receipts(unnest(name, saved)) for name in self._receipts}
        elif self._graph.has_forgeable_assets:
            self._remember(self._forgeable_before(self._graph.tick_start))

    def _transfers(self, first_row: int) -> Transfers:
        rows = self._graph.all_transfers(first_row)
        return rows[self._graph.is_edge(rows.index) & (rows.weight > 0)]

    def _forgeable_before(self, stop: int) -> Transfers:
        rows = self._transfers(self._graph.log_start)
        return rows[self._graph.forgeable(rows.source).is_forgeable & (rows.index < stop)]

    def _is_held(self, rows: Transfers) -> Array:
        """Whether each payer has received the token before, in this tick or in any earlier one."""
        keys = self._graph.name_hashes(rows.source)
        payees, first = np.unique(rows.target, return_index=True)
        place = np.minimum(payees.searchsorted(rows.source), len(payees) - 1)
        receipt = first[place]
        is_held = (payees[place] == rows.source) & (receipt < np.arange(len(rows)))
        for receipts in self._receipts.values():
            is_held |= receipts.has(keys)
        return is_held

    def _is_mint(self, rows: Transfers) -> Array:
        minters = hashes_of(*encoded(ZERO_ADDRESSES))
        return np.isin(self._graph.address_hashes(rows.source), minters)

    def _without_swaps(self, rows: Transfers, forged: Array, counterfeit: Array) -> Array:
        """The mask without the transfers whose payer is really paid in the same transaction.

        That is a leg of a swap, or a loan that is paid back.
        """
        graph, transaction = self._graph, rows.transaction.view(np.uint64)
        payer, payee = (graph.address_hashes(it) ^ transaction for it in (rows.source, rows.target))
        for _ in range(_LONGEST_ROUTE):
            if not (legs := forged & np.isin(payer, payee[~(forged | counterfeit)])).any():
                break
            forged = forged & ~legs
        return forged

    def _remember(self, rows: Transfers) -> None:
        graph = self._graph
        is_watched = graph.has_role(rows.target, Role.WATCHED)
        keys = graph.name_hashes(rows.target)
        for receipts, own in zip(self._receipts.values(), (is_watched, ~is_watched), strict=True):
            receipts.add(keys[own])
            if receipts.is_full:
                payees = np.unique(self._forgeable_before(graph.log_end).target)
                alike = graph.has_role(payees, Role.WATCHED) == (own is is_watched)
                receipts.forget_oldest(but=graph.name_hashes(payees[alike]))
