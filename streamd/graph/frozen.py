"""The graph at one moment, readable from any thread while the live one moves on."""

from __future__ import annotations

import copy

import msgspec
import numpy as np

from connectors.events import ATTRIBUTE_PREFIX
from streamd.compiled import Array, lean_kernel, prefetch
from streamd.graph.blocks import Chain
from streamd.graph.layout import (
    ATTRIBUTE,
    COINJOIN,
    DEAD,
    EDGE,
    RELAY,
    RETAINED,
    SERVICE,
    Log,
    Payments,
)
from streamd.graph.names import NUMBERS
from streamd.graph.snapshot import Snapshot
from streamd.graph.storage import Storage, kept_before, payments_to_keep
from streamd.graph.text import as_column, as_list, gather
from streamd.saved import Saved, nest, pack

COUNTERS = (
    "serial",
    "oldest_serial",
    "changes",
    "events",
    "duplicates",
    "late",
    "retracted",
    "evicted",
)
CURSORS = ("fresh", "sweep")


class Header(msgspec.Struct, frozen=True):
    """What a saved graph holds beside its columns."""

    clock: float
    unit: str
    counters: dict[str, int]
    chain: Chain


@lean_kernel
def _number_nodes(source: Array, target: Array, new_number: Array, old_number: Array) -> int:
    """Renumber both columns, in place, by first appearance. Returns how many nodes there are."""
    count = 0
    for row in range(len(source)):
        for column in (source, target):
            prefetch(new_number, column[min(row + 16, len(column) - 1)])
            node = column[row]
            if new_number[node] < 0:
                new_number[node], old_number[count] = count, node
                count += 1
            column[row] = new_number[node]
    return count


@lean_kernel
def _sort_stably(key: Array, order: Array, starts: Array, into: Array) -> None:
    """A counting sort of `order` by `key[order]`; `starts` is zero, with a place for each key."""
    for value in key:
        starts[value + 1] += 1
    for value in range(1, len(starts)):
        starts[value] += starts[value - 1]
    for at in range(len(order)):
        prefetch(key, order[min(at + 16, len(order) - 1)])
        value = key[order[at]]
        into[starts[value]] = order[at]
        starts[value] += 1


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


def _by_pair(source: Array, target: Array, nodes: int) -> Array:
    order = np.arange(len(source), dtype=np.int32)
    for key in (target, source):
        order, unsorted = np.empty_like(order), order
        _sort_stably(key, unsorted, np.zeros(nodes + 1, np.int32), order)
    return order


class FrozenGraph:
    """Made in a moment: it copies only the few columns that the live graph overwrites."""

    def __init__(self, storage: Storage, chain: Chain, unit: str) -> None:
        self._tally = tally = storage.tally.copy()
        self._chain, self._unit = copy.copy(chain), unit
        self._chain.numbers, self._chain.standing = dict(chain.numbers), dict(chain.standing)
        log = Log(*(column[: tally["end"]] for column in storage.arrays.log))
        self._log = log._replace(state=log.state.copy())
        self._attributes = {n: c[: tally["end"]] for n, c in storage.edge_attributes.items()}
        numbers = storage.names.used[NUMBERS]
        self._spans, self._text = storage.names.spans[:numbers].copy(), storage.names.text
        self._flags = storage.arrays.adjacency.nodes["flags"][:numbers].copy()
        payments = Payments(*(column[: tally["payments"]] for column in storage.ledger.payments))
        self._payments = payments._replace(
            key=payments.key.copy(), block=payments.block.copy(), rival=payments.rival.copy()
        )
        self._id_text = storage.ledger.text

    def snapshot(self) -> Snapshot:
        """Nodes are numbered by first appearance, so equal windows give equal snapshots."""
        edges = self._log.state >= EDGE
        source, target, old_number, new_number = self._numbered(edges)
        nodes = len(old_number)
        order = _by_pair(source, target, nodes)
        source, target = source[order], target[order]
        starts_pair = np.ones(len(order) + 1, np.bool_)
        starts_pair[1:-1] = (source[1:] != source[:-1]) | (target[1:] != target[:-1])
        bounds = np.flatnonzero(starts_pair)
        source, target = source[bounds[:-1]], target[bounds[:-1]]
        weight = np.empty(len(source))
        _sum_runs(self._log.weight[edges][order], bounds, weight)
        flags = self._flags[old_number]
        return Snapshot(
            names=as_column(self._spans[old_number], self._text),
            indptr=np.append(0, np.cumsum(np.bincount(source, minlength=nodes))),
            indices=target,
            weight=weight,
            count=np.diff(bounds).astype(np.int32),
            retained=self._retained(new_number, nodes),
            relay=flags & RELAY != 0,
            service=flags & SERVICE != 0,
            node_attributes=self._node_attributes(new_number, nodes),
            edge_attributes={
                name: _latest(values[edges][order], bounds)
                for name, values in sorted(self._attributes.items())
            },
        )

    def saved(self) -> Saved:
        """The window's content alone. Rings, indexes and the core are rebuilt from it."""
        log, live = self._log, self._log.state != DEAD
        source, target, old_number, _ = self._numbered(live)
        name_offsets, name_text = gather(self._spans[old_number], self._text)
        payment = log.payment[live]
        keep = payments_to_keep(self._tally, self._payments, payment)
        payments = {name: column[keep] for name, column in self._payments._asdict().items()}
        id_offsets, id_text = gather(payments.pop("span"), self._id_text)
        counters = {name: int(self._tally[name]) for name in COUNTERS}
        counters |= {name: int(np.count_nonzero(live[: self._tally[name]])) for name in CURSORS}
        attributes = {name: values[live] for name, values in sorted(self._attributes.items())}
        return {
            "header": pack(Header(float(self._tally["clock"]), self._unit, counters, self._chain)),
            "name_offsets": name_offsets,
            "name_text": name_text,
            "flags": (self._flags[old_number] & (RELAY | COINJOIN)).astype(np.uint8),
            "source": source,
            "target": target,
            "weight": log.weight[live],
            "time": log.time[live],
            "state": log.state[live],
            "payment": np.append(kept_before(keep), np.int32(-1))[payment],
            **nest("payments", payments | {"id_offsets": id_offsets, "id_text": id_text}),
            **nest("attributes", {n: v for n, v in attributes.items() if not np.isnan(v).all()}),
        }

    def _numbered(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        source, target = self._log.source[rows], self._log.target[rows]
        new_number = np.full(len(self._spans), -1, np.int32)
        old_number = np.empty(len(self._spans), np.int32)
        count = _number_nodes(source, target, new_number, old_number)
        return source, target, old_number[:count], new_number

    def _rows(self, state: int, new_number: Array) -> tuple[Array, Array]:
        """The rows in a state whose source is in the snapshot, and that source."""
        rows = np.flatnonzero(self._log.state == state)
        nodes = new_number[self._log.source[rows]]
        return rows[nodes >= 0], nodes[nodes >= 0]

    def _retained(self, new_number: Array, count: int) -> Array:
        rows, nodes = self._rows(RETAINED, new_number)
        return np.bincount(nodes, self._log.weight[rows], count).astype(np.float64, copy=False)

    def _node_attributes(self, new_number: Array, count: int) -> dict[str, Array]:
        rows, nodes = self._rows(ATTRIBUTE, new_number)
        attribute = self._log.target[rows]
        kinds = np.unique(attribute)
        columns = {}
        for name, kind in sorted(zip(as_list(self._spans[kinds], self._text), kinds, strict=True)):
            values = columns[name.removeprefix(ATTRIBUTE_PREFIX)] = np.full(count, np.nan)
            values[nodes[attribute == kind]] = self._log.weight[rows[attribute == kind]]
        return columns


def _latest(values: Array, bounds: Array) -> Array:
    """The last value of each run that is set."""
    if len(values) == 0:
        return values
    last = np.maximum.reduceat(np.where(np.isnan(values), -1, np.arange(len(values))), bounds[:-1])
    return np.where(last >= 0, values[last], np.nan)
