"""The memory behind the graph: growth, and compaction once enough of it is dead.

Both make new arrays and leave those that a frozen graph reads as they were, so it needs no copy.
Neither changes the order of anything, so when they happen does not affect any result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers, strings
from connectors.assets import ZERO_ADDRESSES, AssetRecord
from streamd.compute.kernels import Array, lean_kernel
from streamd.findings.records import Transfer
from streamd.graph import exact_sum, names, slots
from streamd.graph.adjacency import POOL_END, place
from streamd.graph.assets import Assets
from streamd.graph.coins import Coins
from streamd.graph.coins.memory import Compaction, Room, has_room, no_coins, with_spenders
from streamd.graph.coins.outpoints import Outpoints
from streamd.graph.coins.writing import NO_CONFLICT, IncomingCoins, Spends, StagedCoins
from streamd.graph.ids import read_ids
from streamd.graph.ingest import apply_records, expire
from streamd.graph.layout import (
    DEAD,
    ENTRY,
    IDLE,
    INDEX_SHIFT,
    NODE,
    PAIR,
    SCALARS,
    SERVICE,
    Adjacency,
    Arrays,
    Log,
    Payments,
)
from streamd.graph.memory import (
    Outgoing,
    ample,
    grown,
    kept,
    kept_before,
    moved,
    new_rows,
    pieces,
    roomy,
    zeros,
)
from streamd.graph.name_text import names_at
from streamd.graph.pairs import copy_pairs
from streamd.graph.payments import PaymentTable, StagedRecords, index_keys, remembered
from streamd.graph.spellings import column_as_stored
from streamd.graph.text import encoded, packed_down, total_length
from streamd.graph.transfers import Transfers

_LOG_TYPES = Log(*(np.zeros(1, t) for t in ("i4", "i4", "f8", "f8", "i4", "u1", "i8")))
_PAYMENT_TYPES = Payments(*(np.zeros(1, t) for t in ("u8", "i8", "f8", "i8", "i4", "i4")))
_GROWTH = 2  # of a log with no dead row, whose spare room stays untouched
_ID_BYTES = 32
_NO_TEXT = np.zeros(0, np.uint8)
_ZERO_ADDRESSES = encoded(ZERO_ADDRESSES)
_NOTED_INPUTS = (1 << 14, 1 << 19)  # see `Spends`: two full blocks, and a full mempool


@lean_kernel
def _renumber_entries(adjacency: Adjacency, count: int, new_index: Array) -> None:
    for number in range(count):
        node = adjacency.nodes[number]
        for rank in range(node.size):
            entry = adjacency.entries[place(node, rank)]
            bits = entry.transfer & ((1 << INDEX_SHIFT) - 1)
            entry.transfer = (new_index[entry.transfer >> INDEX_SHIFT] << INDEX_SHIFT) | bits


def payments_to_keep(scalars: np.void, payments: Payments, log: Log) -> Array:
    """Those that the duplicate filter remembers, and those whose id a live row shows."""
    keep = remembered(scalars, payments)
    for part in pieces(int(scalars["end"])):
        shown = log.payment[part]
        keep[shown[(shown >= 0) & (log.state[part] != DEAD)]] = True
    return keep


class Storage:
    """Owns every array of one graph, and replaces each by a larger one as needed."""

    def __init__(self, window_seconds: float, max_rows: int) -> None:
        scalars = np.zeros(1, SCALARS)
        self.scalars = scalars[0]
        self.scalars["clock"], self.scalars["window"] = -math.inf, window_seconds
        self.scalars["max_rows"] = max_rows
        free = np.append(np.full(POOL_END, -1, np.int64), 0)
        self.names = names.no_names()
        self.arrays = Arrays(
            scalars=scalars,
            adjacency=Adjacency(np.zeros(16, NODE), np.zeros(16, ENTRY), free, np.zeros(16, "i4")),
            log=Log(*(column.copy() for column in _LOG_TYPES)),
            pairs=np.zeros(16, PAIR),
            out_of_order=np.zeros(1, np.int32),
            idle=np.zeros(16, np.int32),
            changed_members=np.zeros(16, np.int32),
            weight_bins=np.zeros(exact_sum.BINS, np.int64),
            coin_form=np.zeros(0, np.uint8),
        )
        payments = Payments(*(column.copy() for column in _PAYMENT_TYPES))
        self.payment_table = PaymentTable(payments, np.zeros(16, np.uint64), np.zeros(16, np.uint8))
        self.coins = no_coins(_LOG_TYPES, _PAYMENT_TYPES)
        self.spends = Spends(Outpoints.for_entries(0), Outpoints.for_entries(0))
        self.edge_attributes: dict[str, Array] = {}  # columns beside the log's
        self.assets = Assets()
        self.former_names: dict[str, str] = {}  # see spellings.py; set only by loading

    @property
    def has_coins(self) -> bool:
        """Whether any transaction has come with its inputs and outputs."""
        return len(self.arrays.coin_form) > 0

    @property
    def coins(self) -> Coins:
        """With the log and the payment table as they are now."""
        payments = self.payment_table.payments
        return self._coins._replace(log=self.arrays.log, serial=payments.serial, time=payments.time)

    @coins.setter
    def coins(self, coins: Coins) -> None:
        # Without the others' columns, which must be free to go when they are replaced.
        unset = _PAYMENT_TYPES
        self._coins = coins._replace(log=_LOG_TYPES, serial=unset.serial, time=unset.time)
        self.arrays = self.arrays._replace(coin_form=coins.form)

    def names_of(self, nodes: Array) -> list[str]:
        """The name of each node number."""
        return names_at(self.names.spans[nodes], self.names.text)

    def ids_of(self, payments: Array, read: Callable[..., list[str]] = read_ids) -> list[str]:
        """The id of each record, or what else `read` makes of it; "" for a negative number."""
        if not self.scalars["payments"]:
            return [""] * len(payments)
        table = self.payment_table
        spans = np.where(payments >= 0, table.payments.span[np.maximum(payments, 0)], 0)
        return read(spans, table.text)

    def described(self, transfers: Transfers) -> tuple[Transfer, ...]:
        """The transfers with their names and ids."""
        ends = self.names_of(transfers.source), self.names_of(transfers.target)
        weights, times = transfers.weight.tolist(), transfers.time.tolist()
        return tuple(map(Transfer, *ends, weights, times, self.ids_of(transfers.payment)))

    def unshare_coins(self) -> None:
        """Let links be overwritten without a frozen graph seeing it."""
        words = self._coins.words
        used = self._coins.first_word[self._coins.covered[0]]
        self._coins = self._coins._replace(words=grown(words, used, len(words)))

    def intern(self, column: pa.LargeStringArray) -> tuple[Array, Array]:
        """The node number and hash of each name, entering those that are new."""
        if names.has_much_dead_text(self.names):
            old, self.names = Outgoing(self.names.text), self.names._replace(text=_NO_TEXT)
            self.names = names.packed(self.names, old)
        self.names = names.with_room(self.names, column)
        adjacency, capacity = self.arrays.adjacency, len(self.names.spans)
        if capacity > len(adjacency.nodes):
            count = self.names.used[names.NUMBERS]
            nodes, two_way = (
                grown(a, count, capacity) for a in (adjacency.nodes, adjacency.two_way)
            )
            self.assets.grow(count, capacity)
            self.arrays = self.arrays._replace(
                adjacency=adjacency._replace(nodes=nodes, two_way=two_way),
                idle=grown(self.arrays.idle, self.scalars["idle"], capacity),
                changed_members=grown(
                    self.arrays.changed_members, self.scalars["changed_members"], capacity
                ),
            )
        return names.look_up(self.names, *string_buffers(column), create=True)

    def enter(
        self, column: pa.LargeStringArray, declared: Mapping[str, AssetRecord]
    ) -> tuple[Array, Array]:
        """As `intern`, for nodes that are about to get rows: each gets its asset and its roles."""
        column = column_as_stored(column, self.former_names)
        nodes, hashes = self.intern(column)
        offsets, text = string_buffers(column)
        qualified = self.names.used[names.QUALIFIED] and ord("@") in text[offsets[0] : offsets[-1]]
        if qualified:
            self.intern(strings(ZERO_ADDRESSES))  # so that their nodes in other assets inherit
        flags = self.arrays.adjacency.nodes["flags"]
        zero, _ = names.look_up(self.names, *_ZERO_ADDRESSES, create=False)
        flags[zero[zero >= 0]] |= SERVICE
        if qualified:
            self.assets.enter(self.names, flags, nodes, declared)
        return nodes, hashes

    def release(self, *candidates: Array) -> None:
        """Free the names of idle nodes, and of these if they have no row."""
        idle, vacant = self.arrays.idle[: self.scalars["idle"]], self.names.used[names.VACANT]
        for nodes in (idle, *candidates):
            names.release(self.names, self.arrays.adjacency.nodes, nodes)
        self.assets.leave(self.names.vacant[vacant : self.names.used[names.VACANT]])
        self.scalars["idle"] = 0

    def let_go(self, candidates: Array) -> None:
        """Have the next `release` look at these nodes. Until then a staged batch may use them."""
        flags, count = self.arrays.adjacency.nodes["flags"], self.scalars["idle"]
        nodes = np.unique(candidates[flags[candidates] & IDLE == 0])
        flags[nodes] |= IDLE
        self.arrays.idle[count : count + len(nodes)] = nodes
        self.scalars["idle"] += len(nodes)

    def apply(
        self, records: StagedRecords, coins: StagedCoins | None, start: int, stop: int
    ) -> tuple[int, int]:
        """Apply the records `start:stop`, for which `staging.stage` has made room.

        Returns `stop`, or a record and the transaction that it replaces, which must go first.
        """
        incoming = coins and IncomingCoins(self.coins, self.spends, coins)
        while True:
            table = self.payment_table
            start, conflict = apply_records(self.arrays, table, records, incoming, start, stop)
            if start == stop or conflict != NO_CONFLICT:
                return start, conflict
            pairs = zeros(2 * len(self.arrays.pairs), PAIR)
            copy_pairs(self.arrays.pairs, pairs)
            self.arrays = self.arrays._replace(pairs=pairs)

    def reserve_rows(self, rows: int) -> None:
        """Make room for so many more rows in the log and the rings."""
        scalars = self.scalars
        if scalars["end"] + rows > len(self.arrays.log.state):
            live = int(scalars["rows"]) + rows
            doubled = min(_GROWTH * live, roomy(max(live, int(scalars["max_rows"]))))
            self._resize_log(doubled if scalars["rows"] == scalars["end"] else roomy(live))
        # At worst every ring doubles, then shrinks to nothing. Unused room is never touched.
        adjacency = self.arrays.adjacency
        used = int(adjacency.free[POOL_END])
        needed = used + 8 * int(scalars["rows"]) + 24 * rows
        if needed > len(adjacency.entries):
            entries = moved(adjacency.entries, used, ample(needed, adjacency.entries))
            self.arrays = self.arrays._replace(adjacency=adjacency._replace(entries=entries))

    def reserve_payments(self, count: int, id_bytes: int, coins: Room) -> None:
        """Make room for so many more payments, whose ids take `id_bytes` in all."""
        scalars, table = self.scalars, self.payment_table
        has_rows = scalars["payments"] + count <= len(table.payments.key)
        has_text = scalars["id_bytes"] + id_bytes <= len(table.text)
        del table
        if not (has_rows and has_text and has_room(self._coins, coins)):
            self._compact_payments(count, id_bytes, coins)

    def reserve_spends(self, unconfirmed: bool) -> None:
        """Make the table of confirmed inputs, and if asked that of unconfirmed ones."""
        tables = list(self.spends)
        for at in range(1 + unconfirmed):
            if not len(tables[at].key):
                tables[at] = Outpoints.for_entries(_NOTED_INPUTS[at])
        self.spends = Spends(*tables)

    def limit_rows(self, max_rows: int) -> None:
        """Change the cap. What is over it goes at once, and gives its memory back."""
        scalars, rows = self.scalars, int(self.scalars["rows"])
        scalars["max_rows"] = max_rows
        if rows > max_rows:
            expire(self.arrays, self.payment_table)
            self.release()
            self._resize_log(roomy(max_rows))
            self._compact_payments(0, 0, Room())

    def _compact_payments(self, count: int, id_bytes: int, coins: Room) -> None:
        scalars, log = self.scalars, self.arrays.log
        keep, end = payments_to_keep(scalars, self.payment_table.payments, log), scalars["end"]
        if not keep.all():
            new_row = new_rows(keep)
            payment = kept(log.payment, np.ones(end, np.bool_), len(log.payment), new_row)
            del new_row
            self.arrays = self.arrays._replace(log=log._replace(payment=payment))
        del log
        self.keep_payments(keep, count, id_bytes, coins)

    def keep_payments(self, keep: Array, spare: int, spare_bytes: int, coins: Room) -> None:
        """Keep the marked rows of the payment table, with room for at least `spare` more."""
        count = self.scalars["payments"] = int(np.count_nonzero(keep))
        capacity = roomy(count + spare)
        if self.has_coins or coins.outputs:
            self.coins = Compaction(self._coins, keep).coins(capacity, coins)
            self.coins = with_spenders(self._coins, coins)  # once the old columns have gone
        # One part at a time, so that only one exists twice.
        for name in Payments._fields:
            column = kept(getattr(self.payment_table.payments, name), keep, capacity)
            payments = self.payment_table.payments._replace(**{name: column})
            self.payment_table = self.payment_table._replace(payments=payments)
        index = slots.index_for(capacity)
        self.payment_table = self.payment_table._replace(slots=index)
        index_keys(payments.key[:count], index)
        spans = payments.span[:count]
        room = roomy(total_length(spans) + spare_bytes, _ID_BYTES)
        old = Outgoing(self.payment_table.text)
        self.payment_table = self.payment_table._replace(text=_NO_TEXT)
        text, self.scalars["id_bytes"] = packed_down(spans, old, room)
        self.payment_table = self.payment_table._replace(text=text)

    def edge_attribute(self, name: str) -> Array:
        """The column of that name, float64 for each log row; made of NaN if it is new."""
        if name not in self.edge_attributes:
            self.edge_attributes[name] = np.full(len(self.arrays.log.state), np.nan)
        return self.edge_attributes[name]

    def _resize_log(self, capacity: int) -> None:
        scalars, arrays = self.scalars, self.arrays
        end, live = int(scalars["end"]), int(scalars["rows"])
        heap = arrays.out_of_order[: scalars["out_of_order"]]
        keep = arrays.log.state[:end] != DEAD
        if live < end:
            new_index = kept_before(keep)
            _renumber_entries(arrays.adjacency, self.names.used[names.NUMBERS], new_index)
            heap = heap[keep[heap]]
            heap = new_index[heap[np.argsort(arrays.log.time[heap], kind="stable")]]
            for cursor in ("head", "end", "fresh", "sweep"):
                scalars[cursor] = new_index[scalars[cursor]]
            scalars["out_of_order"] = len(heap)
            count, first_row = self._coins.covered[0], self._coins.first_row
            first_row = grown(new_index[first_row[:count]], count, len(first_row))
            self._coins = self._coins._replace(first_row=first_row)
            del new_index
        self.arrays = arrays._replace(out_of_order=grown(heap, len(heap), capacity))
        del arrays
        # One column at a time, so that only one exists twice.
        for name in Log._fields:
            column = kept(getattr(self.arrays.log, name), keep, capacity)
            self.arrays = self.arrays._replace(log=self.arrays.log._replace(**{name: column}))
        for name, values in self.edge_attributes.items():
            self.edge_attributes[name] = np.full(capacity, np.nan)
            self.edge_attributes[name][:live] = values[:end][keep]
