"""The memory behind the graph: growth, and compaction once enough of it is dead.

Both make new arrays and leave those that a frozen graph reads as they were, so it needs no copy.
Neither changes the order of anything, so when they happen does not affect any result.
"""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers
from streamd.compute.kernels import Array, lean_kernel
from streamd.graph import exact_sum, names, slots
from streamd.graph.adjacency import POOL_END, place
from streamd.graph.ingest import apply_records
from streamd.graph.layout import (
    DEAD,
    ENTRY,
    IDLE,
    INDEX_SHIFT,
    NODE,
    PAIR,
    TALLY,
    Adjacency,
    Arrays,
    Log,
    Payments,
)
from streamd.graph.memory import grown, moved, zeros
from streamd.graph.pairs import copy_pairs
from streamd.graph.payments import PaymentTable, Records, index_keys, remembered
from streamd.graph.text import gather, spans_of

_LOG_TYPES = Log(*(np.zeros(1, t) for t in ("i4", "i4", "f8", "f8", "i4", "u1")))
_PAYMENT_TYPES = Payments(*(np.zeros(1, t) for t in ("u8", "i8", "f8", "i8", "i4", "i4")))
_GROWTH = 2.0  # of a log with no dead row, whose spare room stays untouched
_SPARE = 1.4  # capacity after compaction, against the live rows: dead rows never exceed the rest


@lean_kernel
def _renumber_entries(adjacency: Adjacency, count: int, new_index: Array) -> None:
    for number in range(count):
        node = adjacency.nodes[number]
        for rank in range(node.size):
            entry = adjacency.entries[place(node, rank)]
            bits = entry.transfer & ((1 << INDEX_SHIFT) - 1)
            entry.transfer = (new_index[entry.transfer >> INDEX_SHIFT] << INDEX_SHIFT) | bits


def kept_before(keep: Array) -> Array:
    """For each place, the end included, how many are kept before it: a kept row's new index."""
    before = np.zeros(len(keep) + 1, np.int32)
    np.cumsum(keep, out=before[1:])
    return before


def payments_to_keep(tally: np.void, payments: Payments, log: Log) -> Array:
    """Those that the duplicate filter remembers, and those whose id a live row shows."""
    keep = remembered(tally, payments)
    _mark_shown(log, int(tally["end"]), keep)
    return keep


@lean_kernel
def _mark_shown(log: Log, end: int, keep: Array) -> None:
    for row in range(end):
        if log.state[row] != DEAD and log.payment[row] >= 0:
            keep[log.payment[row]] = True


class Storage:
    def __init__(self, window_seconds: float, max_rows: int) -> None:
        tally = np.zeros(1, TALLY)
        self.tally = tally[0]
        self.tally["clock"], self.tally["window"] = -math.inf, window_seconds
        self.tally["max_rows"] = max_rows
        free = np.append(np.full(POOL_END, -1, np.int64), 0)
        self.names = names.no_names()
        self.arrays = Arrays(
            tally=tally,
            adjacency=Adjacency(np.zeros(16, NODE), np.zeros(16, ENTRY), free),
            log=Log(*(column.copy() for column in _LOG_TYPES)),
            pairs=np.zeros(16, PAIR),
            stragglers=np.zeros(1, np.int32),
            idle=np.zeros(16, np.int32),
            disturbed=np.zeros(16, np.int32),
            weight_bins=np.zeros(exact_sum.BINS, np.int64),
        )
        payments = Payments(*(column.copy() for column in _PAYMENT_TYPES))
        self.ledger = PaymentTable(payments, np.zeros(16, np.uint64), np.zeros(16, np.uint8))
        self.edge_attributes: dict[str, Array] = {}  # columns beside the log's

    def intern(self, column: pa.LargeStringArray) -> tuple[Array, Array]:
        """The node number and hash of each name, entering those that are new."""
        self.names = names.with_room(self.names, column)
        adjacency, capacity = self.arrays.adjacency, len(self.names.spans)
        if capacity > len(adjacency.nodes):
            nodes = grown(adjacency.nodes, self.names.used[names.NUMBERS], capacity)
            self.arrays = self.arrays._replace(
                adjacency=adjacency._replace(nodes=nodes),
                idle=grown(self.arrays.idle, self.tally["idle"], capacity),
                disturbed=grown(self.arrays.disturbed, self.tally["disturbed"], capacity),
            )
        return names.look_up(self.names, *string_buffers(column), create=True)

    def release(self, *candidates: Array) -> None:
        """Free the names of idle nodes, and of these if they have no row."""
        idle = self.arrays.idle[: self.tally["idle"]]
        for nodes in (idle, *candidates):
            names.release(self.names, self.arrays.adjacency.nodes, nodes)
        self.tally["idle"] = 0

    def let_go(self, candidates: Array) -> None:
        """Have the next `release` look at these nodes. Until then a staged batch may use them."""
        flags, count = self.arrays.adjacency.nodes["flags"], self.tally["idle"]
        nodes = np.unique(candidates[flags[candidates] & IDLE == 0])
        flags[nodes] |= IDLE
        self.arrays.idle[count : count + len(nodes)] = nodes
        self.tally["idle"] += len(nodes)

    def apply(self, records: Records, start: int, stop: int) -> None:
        while (start := apply_records(self.arrays, self.ledger, records, start, stop)) < stop:
            pairs = zeros(2 * len(self.arrays.pairs), PAIR)
            copy_pairs(self.arrays.pairs, pairs)
            self.arrays = self.arrays._replace(pairs=pairs)

    def reserve_rows(self, rows: int) -> None:
        tally = self.tally
        if tally["end"] + rows > len(self.arrays.log.state):
            factor = _GROWTH if tally["rows"] == tally["end"] else _SPARE
            self._resize_log(int(factor * (tally["rows"] + rows)))
        # At worst every ring doubles, then shrinks to nothing. Unused room is never touched.
        adjacency = self.arrays.adjacency
        used = int(adjacency.free[POOL_END])
        needed = used + 8 * int(tally["rows"]) + 24 * rows
        if needed > len(adjacency.entries):
            entries = moved(adjacency.entries, used, needed * 3 // 2)
            self.arrays = self.arrays._replace(adjacency=adjacency._replace(entries=entries))

    def reserve_payments(self, count: int, id_bytes: int) -> None:
        tally, log = self.tally, self.arrays.log
        has_rows = tally["payments"] + count <= len(self.ledger.payments.key)
        if has_rows and tally["id_bytes"] + id_bytes <= len(self.ledger.text):
            return
        keep, end = payments_to_keep(tally, self.ledger.payments, log), tally["end"]
        if not keep.all():
            new_row = np.append(kept_before(keep), np.int32(-1))
            payment = grown(new_row[log.payment[:end]], end, len(log.payment))
            self.arrays = self.arrays._replace(log=log._replace(payment=payment))
        del log
        self.keep_payments(keep, count, id_bytes)

    def keep_payments(self, keep: Array, spare: int, spare_bytes: int) -> None:
        """Keep the marked rows of the payment table, with room for at least `spare` more."""
        count = self.tally["payments"] = int(np.count_nonzero(keep))
        capacity = int(_SPARE * (count + spare)) + 1
        # One part at a time, so that only one exists twice.
        for name in Payments._fields:
            column = grown(getattr(self.ledger.payments, name)[: len(keep)][keep], count, capacity)
            payments = self.ledger.payments._replace(**{name: column})
            self.ledger = self.ledger._replace(payments=payments)
        index = zeros(int(capacity / slots.MAX_LOAD) + 2, np.uint64)
        self.ledger = self.ledger._replace(slots=index)
        index_keys(payments.key[:count], index)
        room = len(self.ledger.text) // 2 + 2 * spare_bytes
        offsets, text = gather(payments.span[:count], self.ledger.text, spare=room)
        self.ledger = self.ledger._replace(text=text[: int(_SPARE * (offsets[-1] + spare_bytes))])
        payments.span[:count], self.tally["id_bytes"] = spans_of(offsets), offsets[-1]

    def edge_attribute(self, name: str) -> Array:
        if name not in self.edge_attributes:
            self.edge_attributes[name] = np.full(len(self.arrays.log.state), np.nan)
        return self.edge_attributes[name]

    def _resize_log(self, capacity: int) -> None:
        tally, arrays = self.tally, self.arrays
        end, live = int(tally["end"]), int(tally["rows"])
        heap = arrays.stragglers[: tally["stragglers"]]
        keep: Array | slice = slice(None)
        if live < end:
            keep = arrays.log.state[:end] != DEAD
            new_index = kept_before(keep)
            _renumber_entries(arrays.adjacency, self.names.used[names.NUMBERS], new_index)
            heap = heap[keep[heap]]
            heap = new_index[heap[np.argsort(arrays.log.time[heap], kind="stable")]]
            for cursor in ("head", "end", "fresh", "sweep"):
                tally[cursor] = new_index[tally[cursor]]
            tally["stragglers"] = len(heap)
        self.arrays = arrays._replace(stragglers=grown(heap, len(heap), capacity))
        del arrays
        # One column at a time, so that only one exists twice.
        for name in Log._fields:
            column = grown(getattr(self.arrays.log, name)[:end][keep], live, capacity)
            self.arrays = self.arrays._replace(log=self.arrays.log._replace(**{name: column}))
        for name, values in self.edge_attributes.items():
            self.edge_attributes[name] = np.full(capacity, np.nan)
            self.edge_attributes[name][:live] = values[:end][keep]
