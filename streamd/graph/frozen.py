"""The graph at one moment, readable from any thread while the live one moves on; its snapshot."""

from __future__ import annotations

import numpy as np

from connectors.events import ATTRIBUTE_PREFIX
from streamd.compute.kernels import Array, lean_kernel, prefetch
from streamd.graph.blocks import Chain
from streamd.graph.layout import ATTRIBUTE, DISTRUST, EDGE, RELAY, RETAINED, SERVICE, Log, Payments
from streamd.graph.memory import grown, pieces
from streamd.graph.name_index import stable_order
from streamd.graph.names import NUMBERS
from streamd.graph.snapshot import Snapshot
from streamd.graph.storage import Storage
from streamd.graph.taking_back import TakenBack
from streamd.graph.text import as_column, as_list

_STRAY_DISTRUST = 0.01  # the share of negative amounts that refunds in a ledger may explain
_TOP_RATING = 10  # ratings are whole numbers up to this, and an edge without a weight has 1


class FrozenGraph:
    """Made in a moment: it copies only the few columns that the live graph overwrites."""

    def __init__(
        self, storage: Storage, chain: Chain, unit: str, taken_back: list[TakenBack]
    ) -> None:
        self.scalars = scalars = storage.scalars.copy()
        self.chain, self.unit, self.taken_back = chain.copy(), unit, list(taken_back)
        self.assets, self.former_names = storage.assets.saved(), storage.former_names
        log = Log(*(column[: scalars["end"]] for column in storage.arrays.log))
        self.log = log._replace(state=log.state.copy())
        self.attributes = {n: c[: scalars["end"]] for n, c in storage.edge_attributes.items()}
        numbers = storage.names.used[NUMBERS]
        self.spans, self.text = storage.names.spans[:numbers].copy(), storage.names.text
        self.flags = storage.arrays.adjacency.nodes["flags"][:numbers].copy()
        payments = Payments(
            *(column[: scalars["payments"]] for column in storage.payment_table.payments)
        )
        count = len(payments.key)
        rival = grown(payments.rival, count, count)  # a copy that takes no memory if all are 0
        self.payments = payments._replace(
            key=payments.key.copy(), block=payments.block.copy(), rival=rival
        )
        self.id_text = storage.payment_table.text
        coins = storage.coins
        self.coins = coins._replace(
            form=coins.form[: coins.covered[0]].copy(), covered=coins.covered.copy()
        )
        self.spends = {name: table.entries() for name, table in storage.spends._asdict().items()}

    def holds_payments(self) -> bool:
        """Whether its edges are money: hardly any is distrust, and not all weigh as ratings do."""
        state, weight = self.log.state, self.log.weight
        distrust = sum(np.count_nonzero(state[part] == DISTRUST) for part in pieces(len(state)))
        if distrust > _STRAY_DISTRUST * self.scalars["transfers"]:
            return False
        weights = (weight[part][state[part] >= EDGE] for part in pieces(len(state)))
        return any(((it != np.rint(it)) | (abs(it) > _TOP_RATING)).any() for it in weights)

    def count_as_services(self, nodes: Array) -> None:
        """Its snapshots then take these for services, as if they were tagged."""
        self.flags[nodes] |= SERVICE

    def numbering(self, rows: Array) -> tuple[Array, Array]:
        """Number the nodes of the marked rows by first appearance, as no result depends on theirs.

        Returns each node's new number, or -1, and the node that has each new number.
        """
        new_number = np.full(len(self.spans), -1, np.int32)
        old_number = np.empty(len(self.spans), np.int32)
        count = _number_nodes(self.log.source, self.log.target, rows, new_number, old_number)
        return new_number, old_number[:count]


@lean_kernel
def _number_nodes(
    source: Array, target: Array, rows: Array, new_number: Array, old_number: Array
) -> int:
    count = 0
    for row in range(len(rows)):
        if rows[row]:
            for column in (source, target):
                prefetch(new_number, column[min(row + 16, len(column) - 1)])
                node = column[row]
                if new_number[node] < 0:
                    new_number[node], old_number[count] = count, node
                    count += 1
    return count


def snapshot_of(graph: FrozenGraph, most_transfers: int | None = None) -> Snapshot:
    """Of the window, or its latest transfers. Equal windows give equal snapshots."""
    log, first = graph.log, 0
    edges = log.state >= EDGE
    if most_transfers is not None and graph.scalars["transfers"] > most_transfers:
        first = int(np.flatnonzero(edges)[-most_transfers])
        edges[:first] = False
    new_number, old_number = graph.numbering(edges)
    source, target = new_number[log.source[edges]], new_number[log.target[edges]]
    nodes = len(old_number)
    order = stable_order((source.astype(np.int64) * nodes + target).view(np.uint64))
    source, target = source[order], target[order]
    starts_pair = np.ones(len(order) + 1, np.bool_)
    starts_pair[1:-1] = (source[1:] != source[:-1]) | (target[1:] != target[:-1])
    bounds = np.flatnonzero(starts_pair)
    source, target = source[bounds[:-1]], target[bounds[:-1]]
    weight = np.empty(len(source))
    _sum_runs(log.weight[edges][order], bounds, weight)
    flags = graph.flags[old_number]
    rows, keepers = _rows(graph, RETAINED, new_number, first)
    return Snapshot(
        names=as_column(graph.spans[old_number], graph.text),
        indptr=np.append(0, np.cumsum(np.bincount(source, minlength=nodes))),
        indices=target,
        weight=weight,
        count=np.diff(bounds).astype(np.int32),
        retained=np.bincount(keepers, log.weight[rows], nodes).astype(np.float64, copy=False),
        relay=flags & RELAY != 0,
        service=flags & SERVICE != 0,
        node_attributes=_node_attributes(graph, new_number, nodes),
        edge_attributes={
            name: _latest(values[edges][order], bounds)
            for name, values in sorted(graph.attributes.items())
        },
    )


@lean_kernel
def _sum_runs(values: Array, bounds: Array, sums: Array) -> None:
    """Neumaier's compensated sum of each run, which all but hides the order of arrival."""
    for run in range(len(sums)):
        total = lost = 0.0
        for at in range(bounds[run], bounds[run + 1]):
            value = values[at]
            small, large = (value, total) if abs(total) >= abs(value) else (total, value)
            total += value
            lost += (large - total) + small
        sums[run] = total + lost


def _rows(graph: FrozenGraph, state: int, new_number: Array, first: int = 0) -> tuple[Array, Array]:
    """The rows in a state whose source is in the snapshot, and that source."""
    rows = first + np.flatnonzero(graph.log.state[first:] == state)
    nodes = new_number[graph.log.source[rows]]
    return rows[nodes >= 0], nodes[nodes >= 0]


def _node_attributes(graph: FrozenGraph, new_number: Array, count: int) -> dict[str, Array]:
    rows, nodes = _rows(graph, ATTRIBUTE, new_number)
    no_placeholder = graph.log.source[rows] != graph.log.target[rows]
    rows, nodes = rows[no_placeholder], nodes[no_placeholder]
    attribute = graph.log.target[rows]
    kinds = np.unique(attribute)
    columns = {}
    for name, kind in sorted(zip(as_list(graph.spans[kinds], graph.text), kinds, strict=True)):
        values = columns[name.removeprefix(ATTRIBUTE_PREFIX)] = np.full(count, np.nan)
        values[nodes[attribute == kind]] = graph.log.weight[rows[attribute == kind]]
    return columns


def _latest(values: Array, bounds: Array) -> Array:
    """The last value of each run that is set."""
    if len(values) == 0:
        return values
    last = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), bounds[:-1])
    return np.where(last >= 0, values[last], np.nan)
