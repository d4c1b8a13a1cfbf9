"""The graph at one moment, readable from any thread while the live one moves on; its snapshot."""

from __future__ import annotations

import numpy as np

from connectors.arrays import offsets_of
from connectors.events import ATTRIBUTE_PREFIX
from streamd.compute.kernels import Array, lean_kernel, prefetch
from streamd.graph.blocks import Chain
from streamd.graph.layout import ATTRIBUTE, DISTRUST, EDGE, RELAY, RETAINED, SERVICE, Log, Payments
from streamd.graph.memory import grown, pieces
from streamd.graph.name_index import stable_order
from streamd.graph.name_text import NameList, names_at
from streamd.graph.names import NUMBERS
from streamd.graph.snapshot import Snapshot
from streamd.graph.storage import Storage
from streamd.graph.taking_back import TakenBack

_STRAY_DISTRUST = 0.01  # the share of negative amounts that refunds in a ledger may explain
_TOP_RATING = 10  # ratings are whole numbers up to this, and an edge without a weight has 1


class FrozenLog:
    """The transfers and their nodes. It copies only the columns that the live graph overwrites."""

    def __init__(self, storage: Storage) -> None:
        self.scalars = scalars = storage.scalars.copy()
        log = Log(*(column[: scalars["end"]] for column in storage.arrays.log))
        self.log = log._replace(state=log.state.copy())
        self.attributes = {n: c[: scalars["end"]] for n, c in storage.edge_attributes.items()}
        numbers = storage.names.used[NUMBERS]
        self.names = NameList(storage.names.spans[:numbers].copy(), storage.names.text)
        self.flags = storage.arrays.adjacency.nodes["flags"][:numbers].copy()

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

    def numbering(self, rows: Array, first: int = 0) -> tuple[Array, Array]:
        """Number the nodes of the marked rows by first appearance, as no result depends on theirs.

        `rows` begins at the row `first`. Returns each node's new number, or -1, and the node that
        has each new number.
        """
        new_number = np.full(len(self.names), -1, np.int32)
        old_number = np.empty(len(self.names), np.int32)
        source, target = self.log.source[first:], self.log.target[first:]
        return new_number, old_number[: _number_nodes(source, target, rows, new_number, old_number)]


class FrozenGraph(FrozenLog):
    """With the payments, their coins, and all else that a checkpoint holds."""

    def __init__(
        self, storage: Storage, chain: Chain, unit: str, taken_back: list[TakenBack]
    ) -> None:
        super().__init__(storage)
        self.chain, self.unit, self.taken_back = chain.copy(), unit, list(taken_back)
        self.assets, self.former_names = storage.assets.saved(), storage.former_names
        count = int(self.scalars["payments"])
        payments = Payments(*(column[:count] for column in storage.payment_table.payments))
        rival = grown(payments.rival, count, count)  # a copy that takes no memory if all are 0
        # Copied in as few bytes as the numbers need.
        block = payments.block.astype(np.min_scalar_type(payments.block.max(initial=0)))
        self.payments = payments._replace(key=payments.key.copy(), block=block, rival=rival)
        self.id_text = storage.payment_table.text
        coins = storage.coins
        self.coins = coins._replace(
            form=coins.form[: coins.covered[0]].copy(), covered=coins.covered.copy()
        )
        self.spends = {name: table.entries() for name, table in storage.spends._asdict().items()}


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


def snapshot_of(graph: FrozenLog, most_transfers: int | None = None) -> Snapshot:
    """Of the window, or its latest transfers. Equal windows give equal snapshots."""
    log, first = graph.log, 0
    if most_transfers is not None and graph.scalars["transfers"] > most_transfers:
        first = _row_of_transfer(log.state, int(graph.scalars["transfers"]) - most_transfers)
    edges = log.state[first:] >= EDGE
    new_number, old_number = graph.numbering(edges, first)
    nodes = len(old_number)
    pairs = new_number[log.source[first:][edges]].astype(np.int64) * nodes
    pairs += new_number[log.target[first:][edges]]
    order = stable_order(pairs.view(np.uint64)).astype(np.int32)
    pairs = pairs[order]
    starts_pair = np.ones(len(order) + 1, np.bool_)
    starts_pair[1:-1] = pairs[1:] != pairs[:-1]
    pairs = pairs[starts_pair[:-1]]
    indptr = offsets_of(np.bincount(pairs // nodes, minlength=nodes))
    targets = (pairs % nodes).astype(np.int32)
    del pairs
    bounds, weight = np.flatnonzero(starts_pair), np.empty(len(targets))
    _sum_runs(log.weight[first:][edges][order], bounds, weight)
    attributes = {
        name: _latest(values[first:][edges][order], bounds)
        for name, values in sorted(graph.attributes.items())
    }
    count = np.diff(bounds).astype(np.int32)
    del order, bounds
    flags = graph.flags[old_number]
    rows, keepers = _rows(graph, RETAINED, new_number, first)
    return Snapshot(
        name_list=graph.names[old_number],
        indptr=indptr,
        indices=targets,
        weight=weight,
        count=count,
        retained=np.bincount(keepers, log.weight[rows], nodes).astype(np.float64, copy=False),
        relay=flags & RELAY != 0,
        service=flags & SERVICE != 0,
        node_attributes=_node_attributes(graph, new_number, nodes),
        edge_attributes=attributes,
    )


def _row_of_transfer(state: Array, number: int) -> int:
    """The row of the live transfer that has so many before it; the log's end if there is none."""
    for part in pieces(len(state)):
        rows = np.flatnonzero(state[part] >= EDGE)
        if number < len(rows):
            return int(part.start + rows[number])
        number -= len(rows)
    return len(state)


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


def _rows(graph: FrozenLog, state: int, new_number: Array, first: int = 0) -> tuple[Array, Array]:
    """The rows in a state whose source is in the snapshot, and that source."""
    rows = first + np.flatnonzero(graph.log.state[first:] == state)
    nodes = new_number[graph.log.source[rows]]
    return rows[nodes >= 0], nodes[nodes >= 0]


def _node_attributes(graph: FrozenLog, new_number: Array, count: int) -> dict[str, Array]:
    rows, nodes = _rows(graph, ATTRIBUTE, new_number)
    no_placeholder = graph.log.source[rows] != graph.log.target[rows]
    rows, nodes = rows[no_placeholder], nodes[no_placeholder]
    attribute = graph.log.target[rows]
    kinds = np.unique(attribute)
    columns = {}
    names = names_at(graph.names.spans[kinds], graph.names.text)
    for name, kind in sorted(zip(names, kinds, strict=True)):
        values = columns[name.removeprefix(ATTRIBUTE_PREFIX)] = np.full(count, np.nan)
        values[nodes[attribute == kind]] = graph.log.weight[rows[attribute == kind]]
    return columns


def _latest(values: Array, bounds: Array) -> Array:
    """The last value of each run that is set."""
    if len(values) == 0:
        return values
    last = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), bounds[:-1])
    return np.where(last >= 0, values[last], np.nan)
