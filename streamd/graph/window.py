"""The live graph: the transfers of a sliding window of event time."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from connectors.arrays import strings
from connectors.assets import ZERO_ADDRESSES, split, unit_of
from connectors.events import EventBatch
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, unpack
from streamd.findings.records import Transfer
from streamd.graph import assets, evidence, exact_sum, loading, staging
from streamd.graph.adjacency import POOL_END
from streamd.graph.blocks import Block, Chain
from streamd.graph.coins import Coins
from streamd.graph.coins.writing import StagedCoins, was_replaced
from streamd.graph.frozen import FrozenGraph
from streamd.graph.ingest import remove_rows
from streamd.graph.layout import ATTRIBUTE, CHANGED, DEAD, SERVICE, Adjacency, Log
from streamd.graph.names import NUMBERS, look_up
from streamd.graph.payments import PaymentTable, StagedRecords, transaction_with_id
from streamd.graph.saving import Header
from streamd.graph.snapshot import Snapshot
from streamd.graph.snapshotting import snapshot_of
from streamd.graph.storage import Storage
from streamd.graph.taking_back import TakenBack, forget_after, replace_transaction, retract_block
from streamd.graph.text import encoded, with_prefix
from streamd.graph.transfers import Transfers, latest_rows

MAX_EDGES = 250_000_000  # log indices, with their spare room and two flag bits, fit in an int32
_RUN_RECORDS = 16_384  # applied at a time, so that a reader waits milliseconds for the lock


class Counters(NamedTuple):
    """What became of the input so far."""

    events: int  # records applied
    duplicates: int  # records that the window held already
    late: int  # records older than the window when they came
    retracted: int  # records of replaced blocks, and replaced transactions
    evicted: int  # transfers dropped for `max_edges`


class Graph:
    """A directed multigraph over named nodes, changed by one thread.

    A transfer leaves once it is `window_seconds` older than the latest event, or, oldest arrival
    first, when there are more than `max_edges`. Other threads read while they hold `lock`; node
    numbers mean nothing once they let go of it, and no result may depend on their values.
    """

    def __init__(self, window_seconds: float = math.inf, max_edges: int = MAX_EDGES) -> None:
        self.lock = threading.RLock()
        self.unit = ""
        self._storage = Storage(window_seconds, min(max_edges, MAX_EDGES))
        self._scalars = self._storage.scalars
        self._chain = Chain()
        self.taken_back: list[TakenBack] = []  # by the open tick, or by the last `apply`

    @classmethod
    def restore(
        cls, saved: StateArrays, window_seconds: float = math.inf, max_edges: int = MAX_EDGES
    ) -> Graph:
        """The graph that `saving` laid out."""
        graph, header = cls(window_seconds, max_edges), unpack(saved["header"], Header)
        graph.unit, graph._chain, graph.taken_back = header.unit, header.chain, header.taken_back
        loading.load_saved(graph._storage, saved, header)
        return graph

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> Graph:
        """A graph to walk on, whose node numbers are the snapshot's."""
        graph = cls()
        loading.load_snapshot(graph._storage, snapshot)
        return graph

    @property
    def adjacency(self) -> Adjacency:
        """For kernels to read, as are `log` and `pairs`. A change of the graph may replace them."""
        return self._storage.arrays.adjacency

    @property
    def log(self) -> Log:
        return self._storage.arrays.log

    @property
    def pairs(self) -> Array:
        """The table that `pairs.are_neighbours` takes."""
        return self._storage.arrays.pairs

    @property
    def has_coins(self) -> bool:
        """Whether any transaction has come with its inputs and outputs."""
        return self._storage.has_coins

    @property
    def coins(self) -> Coins:
        """For the steps of `streamd.graph.coins` to read."""
        return self._storage.coins

    @property
    def payment_table(self) -> PaymentTable:
        return self._storage.payment_table

    def id_spans(self) -> Array:
        """Where each payment's id lies in `payment_table.text`, without the spare room."""
        return self.payment_table.payments.span[: self._scalars["payments"]]

    def used_adjacency(self) -> Adjacency:
        """`adjacency` without its spare room, to send to another machine."""
        nodes, entries, free = self.adjacency
        return Adjacency(
            nodes[: self._storage.names.used[NUMBERS]], entries[: free[POOL_END]], free
        )

    def edge_attribute(self, name: str) -> Array:
        """The attribute of each log row, float64; NaN where the input gave none."""
        return self._storage.edge_attribute(name)

    @property
    def counters(self) -> Counters:
        return Counters(*(int(self._scalars[name]) for name in Counters._fields))

    @counters.setter
    def counters(self, counters: Counters) -> None:
        for name, value in counters._asdict().items():
            self._scalars[name] = value

    @property
    def log_start(self) -> int:
        """No live row of the log lies before this one."""
        return int(self._scalars["head"])

    @property
    def log_end(self) -> int:
        """The index that the log's next row will get."""
        return int(self._scalars["end"])

    @property
    def live_rows(self) -> int:
        """Transfers, retained amounts and attribute rows: what `max_edges` caps."""
        return int(self._scalars["rows"])

    @property
    def next_serial(self) -> int:
        """The serial that the payment table's next record will get."""
        return int(self._scalars["serial"])

    @property
    def max_rows(self) -> int:
        return int(self._scalars["max_rows"])

    @property
    def tick_start(self) -> int:
        """The first log row of the open tick."""
        return int(self._scalars["fresh"])

    def close_tick(self) -> None:
        """Start the next tick at the end of the log."""
        self._scalars["fresh"] = self._scalars["end"]
        self.taken_back = []

    @property
    def sweep_row(self) -> int:
        """Where the walker's slow sweep goes on. It follows its row through a compaction."""
        return int(self._scalars["sweep"])

    @sweep_row.setter
    def sweep_row(self, row: int) -> None:
        self._scalars["sweep"] = row

    @property
    def window_seconds(self) -> float:
        return float(self._scalars["window"])

    @property
    def changes(self) -> int:
        """Transfers ever added or removed."""
        return int(self._scalars["changes"])

    @property
    def nodes(self) -> int:
        """Nodes with at least one edge."""
        return int(self._scalars["nodes"])

    @property
    def edges(self) -> int:
        """Ordered pairs."""
        return int(self._scalars["pairs"])

    @property
    def transfers(self) -> int:
        """Live rows between two different nodes."""
        return int(self._scalars["transfers"])

    @property
    def weight(self) -> float:
        """The exact sum of the transfers in the main asset, in `unit`."""
        return exact_sum.total(self._storage.arrays.weight_bins)

    @property
    def clock(self) -> float:
        """The latest event time; minus infinity before the first event."""
        return float(self._scalars["clock"])

    @property
    def assets(self) -> dict[str, str]:
        """The unit of each asset but the main one, less tokens known only by their contract."""
        return self._storage.assets

    def unit_of(self, name: str) -> str:
        """What the amounts of a node's transfers count."""
        return unit_of(name, self.assets, self.unit)

    def address_of(self, name: str) -> str:
        """A node's name without its asset."""
        return split(name, self.assets)[0]

    def asset_of(self, name: str) -> str:
        """The asset of a node's transfers; "" for the main one."""
        return split(name, self.assets)[1]

    def in_every_asset(self, addresses: Iterable[str]) -> list[str]:
        """The names as given, then their nodes in other assets that have a transfer."""
        with self.lock:
            given = list(addresses)
            nodes = assets.in_other_assets(self._storage, given)
            others = self.names(nodes[self.adjacency.nodes["size"][nodes] > 0])
            return list(dict.fromkeys([*given, *sorted(others)]))

    def for_every_asset(self, by_address: Mapping[str, float]) -> dict[str, float]:
        """The values as given, and for the nodes that these addresses have in other assets."""
        names = self.in_every_asset(by_address)
        return {
            name: by_address[name if name in by_address else self.address_of(name)]
            for name in names
        }

    def totals_by_asset(self) -> dict[str, float]:
        """The sum of the transfers in each asset; "" is the main one. It may read the whole log."""
        with self.lock:
            return {"": self.weight, **assets.totals(self._storage)}

    def apply(self, batch: EventBatch) -> None:
        """Add the batch's records, and expire what they push out of the window."""
        self.taken_back = []
        for run, advance in self.runs(batch):
            advance(0, len(run))

    def runs(self, batch: EventBatch) -> Iterator[tuple[EventBatch, Callable[[int, int], None]]]:
        """The batch in runs, each with a function that applies its records `start:stop`.

        A driver can so stop between ticks at the cost of one compiled call each. It must apply
        every record, in order. A replaced block is retracted with a run's first record.
        """
        staging.check(batch)
        self.unit = self.unit or batch.unit
        done = 0
        while done < len(batch):
            run = batch.slice(done, done + _RUN_RECORDS)
            run = run.slice(0, self._chain.run_length(run))
            with self.lock:
                left = self._chain.extend(run)
                records, coins = staging.stage(self._storage, run, self._chain.numbers_of(run))
            yield run, partial(self._advance, run, records, coins, left)
            with self.lock:
                unused = records.placed < 0
                nodes = [records.source[unused], records.target[unused]]
                if coins:
                    nodes += [side[side >= 0] for side in (coins.input_node, coins.output_node)]
                self._storage.release(*nodes)
                self._chain.forget_unused(
                    self.payment_table.payments.block[: self._scalars["payments"]]
                )
            done += len(run)

    def _advance(
        self,
        run: EventBatch,
        records: StagedRecords,
        coins: StagedCoins | None,
        left: list[tuple[int, int]],
        start: int,
        stop: int,
    ) -> None:
        storage, record = self._storage, start
        with self.lock:
            while left:
                block, height = left.pop()
                self.taken_back += retract_block(storage, block, f"block {height} was replaced")
            while record < stop:
                record, replaced = storage.apply(records, coins, record, stop)
                if record < stop:
                    by, key = run.id[record].as_py(), records.key[record]
                    loses = not records.block[record] and was_replaced(storage.spends, key)
                    self.taken_back += replace_transaction(storage, replaced, by, loses)
            if run.attributes:
                staging.store_attributes(storage, run, records.placed, start, stop)

    def keep_only(self, since: float, until: float) -> None:
        """Remove the transfers outside this span of time, which includes both ends."""
        with self.lock:
            time, state = self.log.time[: self.log_end], self.log.state[: self.log_end]
            rows = np.flatnonzero(((time < since) | (time > until)) & (state != DEAD))
            if len(rows):
                remove_rows(self._storage.arrays, rows)

    def limit_rows(self, max_rows: int) -> None:
        """Change `max_edges` between two batches. The oldest rows over it are evicted at once."""
        with self.lock:
            self._storage.limit_rows(min(max_rows, MAX_EDGES))

    def rewind_clock(self, time: float) -> None:
        """Between two batches, forget all that is stamped after `time`, and go on from there."""
        with self.lock:
            forget_after(self._storage, time)

    def freeze(self) -> FrozenGraph:
        """The window as it stands, for another thread to read."""
        with self.lock:
            return FrozenGraph(self._storage, self._chain, self.unit, self.taken_back)

    def snapshot(self) -> Snapshot:
        """The window with the transfers of each ordered pair added up."""
        return snapshot_of(self.freeze())

    def mark(self, names: Iterable[str], flag: int, on: bool = True) -> None:
        """Set or clear one of `MARKS`, whether or not the names are in the window.

        WATCHED and SERVICE cover an address in every asset. A zero address stays a service.
        """
        with self.lock:
            names = [name for name in names if on or flag != SERVICE or name not in ZERO_ADDRESSES]
            nodes, _ = look_up(self._storage.names, *encoded(names), create=False)
            if (nodes < 0).any():
                nodes, _ = self._storage.intern(strings(names))
            if flag & assets.INHERITED:
                nodes = np.append(nodes, assets.in_other_assets(self._storage, names)).astype(
                    np.int32
                )
            flags = self.adjacency.nodes["flags"]
            flags[nodes] = flags[nodes] | flag if on else flags[nodes] & ~np.uint16(flag)
            if not on:
                self._storage.let_go(nodes)

    def intern(self, names: Iterable[str]) -> Array:
        """The number of each name, entering those that are new. Only a mark keeps it."""
        with self.lock:
            return self._storage.intern(strings(list(names)))[0]

    def mark_nodes(self, nodes: Array, flag: int) -> None:
        """Set one of `MARKS` on nodes given by number."""
        self.adjacency.nodes["flags"][nodes] |= flag

    def take_changed_members(self) -> list[str]:
        """The nodes that were flagged CHANGED since the last call."""
        if not self._scalars["changed_members"]:
            return []
        with self.lock:
            nodes = self._storage.arrays.changed_members[: self._scalars["changed_members"]]
            self.adjacency.nodes["flags"][nodes] &= ~np.uint16(CHANGED)
            self._scalars["changed_members"] = 0
            return self.names(nodes)

    def find(self, name: str) -> int:
        """The node's number, or -1 if it has no transfer in the window."""
        return int(self.find_all([name])[0])

    def find_all(self, names: Iterable[str]) -> Array:
        """As `find`, for each name: (n,) int32."""
        nodes, _ = look_up(self._storage.names, *encoded(names), create=False)
        nodes[self.adjacency.nodes["size"][nodes] == 0] = -1
        return nodes

    def names(self, nodes: Iterable[int] | Array) -> list[str]:
        """The name of each node number."""
        return evidence.names_of(self._storage, _numbers(nodes))

    def flags(self, nodes: Iterable[int] | Array) -> Array:
        """The flags of each node number: (n,) uint16."""
        return self.adjacency.nodes["flags"][_numbers(nodes)]

    def degree(self, node: int) -> int:
        """How many transfers the node has, in both directions."""
        return int(self.adjacency.nodes["size"][node])

    def search(self, prefix: str, limit: int) -> list[str]:
        """Up to `limit` names that start with `prefix`. It scans every name."""
        table, found = self._storage.names, np.empty(limit, np.int32)
        wanted = np.frombuffer(prefix.encode(errors="replace"), np.uint8)
        spans, nodes = table.spans[: table.used[NUMBERS]], self.adjacency.nodes
        return sorted(self.names(found[: with_prefix(spans, table.text, wanted, nodes, found)]))

    def transfers_at(self, node: int, limit: int) -> Transfers:
        """The node's latest transfers in both directions, retained amounts too, oldest first."""
        rows = np.empty(min(limit, self.degree(node)) if node >= 0 else 0, np.int64)
        latest_rows(self.adjacency, max(int(node), 0), rows)
        return Transfers.at(self.log, rows[self.log.state[rows] != ATTRIBUTE])

    def all_transfers(self, start: int = 0) -> Transfers:
        """Every transfer from log index `start` on."""
        state = self.log.state[start : self._scalars["end"]]
        rows = start + np.flatnonzero((state != DEAD) & (state != ATTRIBUTE))
        return Transfers.at(self.log, rows)

    def describe(self, transfers: Transfers) -> tuple[Transfer, ...]:
        """The transfers with their names and ids, as evidence."""
        return evidence.described(self._storage, transfers)

    def ids(self, payments: Array) -> list[str]:
        """The id of each record; "" for a negative number."""
        return evidence.ids_of(self._storage, payments)

    def transaction_with_id(self, id: str) -> int:
        """The payment row of the Bitcoin transaction with this id, or -1."""
        return transaction_with_id(
            self._storage.arrays.scalars, self.payment_table, encoded([id])[1]
        )

    def block_of(self, payment: int) -> Block | None:
        """The block that holds the record, if its source named one."""
        return self._chain.blocks.get(int(self.payment_table.payments.block[payment]))


def _numbers(nodes: Iterable[int] | Array) -> Array:
    return nodes if isinstance(nodes, np.ndarray) else np.fromiter(nodes, np.int64)
