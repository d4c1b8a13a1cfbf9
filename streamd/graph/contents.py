"""What the live graph holds, for others to read."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import Any, cast

import numpy as np
from msgspec.structs import replace

from connectors.assets import AssetRecord, split
from connectors.events import SIGNED, UNSEEN
from streamd.compute.kernels import Array
from streamd.findings.records import Bridge, Transfer
from streamd.graph import exact_sum
from streamd.graph.adjacency import POOL_END
from streamd.graph.assets import Forgeable
from streamd.graph.blocks import Block, Chain
from streamd.graph.coins import Coins
from streamd.graph.ids import number_transactions, read_transactions
from streamd.graph.keys import Keys
from streamd.graph.layout import ATTRIBUTE, DEAD, EDGE, SCALARS, Adjacency, Log
from streamd.graph.legs import Accounts
from streamd.graph.name_text import NameList, with_prefix
from streamd.graph.names import NUMBERS, look_up
from streamd.graph.payments import PaymentTable, transaction_with_id
from streamd.graph.reading import Role, Window, have_role
from streamd.graph.storage import Storage
from streamd.graph.text import encoded
from streamd.graph.transaction_filter import TransactionFilter
from streamd.graph.transfers import Transfers, any_with_coins, latest_rows

# Every tick reads dozens of these fields, and ctypes is many times quicker at that than NumPy.
_Scalars: Any = np.ctypeslib.as_ctypes_type(cast(Any, SCALARS))


def _read_only(path: str) -> Any:
    """A property that gives the attribute at this dotted path."""
    return property(attrgetter(path))


class Contents:
    """All that can be asked of a `Graph` without changing it."""

    # For kernels to read. A change of the graph may replace any of these.
    adjacency: Adjacency = _read_only("_storage.arrays.adjacency")
    log: Log = _read_only("_storage.arrays.log")
    coins: Coins = _read_only("_storage.coins")
    pairs: Array = _read_only("_storage.arrays.pairs")
    payment_table: PaymentTable = _read_only("_storage.payment_table")

    # Whether any transaction has come with its inputs and outputs. It only says whether to look:
    # one stream may hold accounts too, so judge by `have_coins`.
    has_coins: bool = _read_only("_storage.has_coins")
    # The names that nodes keep from an earlier release; see spellings.py.
    former_names: Mapping[str, str] = _read_only("_storage.former_names")

    clock: float = _read_only("_scalars.clock")  # the latest event time; minus infinity at first
    window_seconds: float = _read_only("_scalars.window")
    log_start: int = _read_only("_scalars.head")  # no live row of the log lies before this one
    log_end: int = _read_only("_scalars.end")  # the index that the log's next row will get
    tick_start: int = _read_only("_scalars.fresh")  # the first log row of the open tick
    live_rows: int = _read_only("_scalars.rows")  # transfers, retained amounts and attribute rows
    max_rows: int = _read_only("_scalars.max_rows")  # the cap on those: `max_edges`
    next_serial: int = _read_only("_scalars.serial")  # of the payment table's next record
    changes: int = _read_only("_scalars.changes")  # transfers ever added or removed
    nodes: int = _read_only("_scalars.nodes")  # those with at least one edge
    edges: int = _read_only("_scalars.pairs")  # ordered pairs
    transfers: int = _read_only("_scalars.transfers")  # live rows between two different nodes

    def __init__(self, storage: Storage) -> None:
        self.lock = threading.RLock()
        self.unit = ""
        self.bridges: tuple[Bridge, ...] = ()  # like roles, they are given anew at each start
        self.watchlist: Any = None  # the `Watchlist` that gave it its roles, for the library
        self._storage = storage
        self._scalars: Any = _Scalars.from_buffer(storage.arrays.scalars)
        self._chain, self._transactions = Chain(), TransactionFilter()

    @property
    def window(self) -> Window:
        """The adjacency, the log and the coins together, for kernels to read."""
        return Window(self.adjacency, self.log, self.coins)

    @property
    def accounts(self) -> Accounts:
        """Whose nodes are whose, and who signed, for kernels that read a transaction's legs."""
        storage, none = self._storage, np.zeros(0)
        signed, unseen = (storage.edge_attributes.get(name, none) for name in (SIGNED, UNSEEN))
        names = storage.names
        return Accounts(*storage.assets.hashes, names.spans, names.text, signed, unseen)

    @property
    def keys(self) -> Keys:
        """For kernels that know nodes and records beyond the window."""
        storage = self._storage
        names, (payments, _, id_text) = storage.names, storage.payment_table
        (addresses, assets, _), ids = storage.assets.hashes, (payments.span, id_text)
        return Keys(names.spans, names.text, assets, addresses, *ids, payments.serial)

    def id_spans(self) -> Array:
        """Where each payment's id lies in `payment_table.text`, without the spare room."""
        return self.payment_table.payments.span[: self._scalars.payments]

    def used_adjacency(self) -> Adjacency:
        """`adjacency` without its spare room, to send to another machine."""
        (nodes, entries, free, two_way), count = self.adjacency, self._storage.names.used[NUMBERS]
        return Adjacency(nodes[:count], entries[: free[POOL_END]], free, two_way[:count])

    @property
    def weight(self) -> float:
        """The exact sum of the transfers in the main asset, in `unit`."""
        return exact_sum.total(self._storage.arrays.weight_bins)

    @property
    def assets(self) -> dict[str, str]:
        """The unit of each asset but the main one, less tokens known only by their contract."""
        with self.lock:
            records = sorted(self._storage.assets.records.items())
        return {name: record.unit for name, record in records if name and not record.is_bare}

    def asset_record(self, name: str) -> AssetRecord:
        """What is known of the asset of a node's transfers."""
        asset = self.asset_of(name)
        record = self._storage.assets.records.get(asset) or AssetRecord.from_name(asset)
        return record if asset else replace(record, unit=self.unit)

    def unit_of(self, name: str) -> str:
        """What the amounts of a node's transfers count."""
        return self.asset_record(name).unit if "@" in name else self.unit

    def address_of(self, name: str) -> str:
        """A node's name without its asset."""
        return split(name, self._storage.assets.records)[0]

    def asset_of(self, name: str) -> str:
        """The asset of a node's transfers; "" for the main one."""
        return split(name, self._storage.assets.records)[1]

    def is_forgeable(self, name: str) -> bool:
        """Whether a node is in a token that nobody vouches for, whose transfers may be forged."""
        return self._storage.assets.is_forgeable(self.asset_of(name))

    def forgeable(self, nodes: Array) -> Forgeable:
        """As `is_forgeable` for (n,) node numbers, and which of them are in a counterfeit."""
        return self._storage.assets.forgeable(nodes)

    @property
    def has_other_assets(self) -> bool:
        """Whether any node may be in another asset than the main one."""
        return any(self._storage.assets.records)

    @property
    def has_forgeable_assets(self) -> bool:
        """Whether any node may be in such a token."""
        assets = self._storage.assets
        return any(map(assets.is_forgeable, assets.records))

    def name_hashes(self, nodes: Array) -> Array:
        """For each node number, a uint64 that is the same after a restart."""
        table = self._storage.names
        return NameList(table.spans[nodes], table.text).hashes()

    def address_hashes(self, nodes: Array) -> Array:
        """As `name_hashes`, but the same for an address's nodes in every asset."""
        hashes = self._storage.assets.address_hashes(nodes)
        hashes[hashes == 0] = self.name_hashes(nodes[hashes == 0])
        return hashes

    def assets_of_nodes(self, nodes: Array) -> tuple[list[str], Array]:
        """The distinct assets of (n,) node numbers, and the place of each node's among them."""
        return self._storage.assets.of_nodes(nodes)

    def nodes_of(self, address: str) -> list[str]:
        """The names of an address's nodes that have a transfer: the main asset's, then by asset."""
        with self.lock:
            names = self.in_every_asset([address])
            return names if self.find(address) >= 0 else names[1:]

    def in_every_asset(self, addresses: Iterable[str]) -> list[str]:
        """The names as given, then their nodes in other assets that have a transfer."""
        with self.lock:
            given = list(addresses)
            nodes = self._in_other_assets(given)
            others = self.names(nodes[self.adjacency.nodes["size"][nodes] > 0])
            return list(dict.fromkeys([*given, *sorted(others)]))

    def _in_other_assets(self, addresses: list[str]) -> Array:
        return self._storage.assets.nodes_of(addresses, self._storage.names.used[NUMBERS])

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
            return {"": self.weight, **self._storage.assets.totals(self.log, self.log_end)}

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
        return self._storage.names_of(_numbers(nodes))

    def flags(self, nodes: Iterable[int] | Array) -> Array:
        """The flags of each node number: (n,) uint16."""
        return self.adjacency.nodes["flags"][_numbers(nodes)]

    def has_role(self, nodes: Array, roles: Role) -> Array:
        """For each node number, whether it has any of the roles. The number -1 has none."""
        return have_role(self.adjacency, nodes, roles)

    def is_edge(self, rows: Array | slice) -> Array:
        """For each log row, whether it is live and pays 0 or more from one node to another."""
        return self.log.state[rows] == EDGE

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

    def row_of(self, transfer: Transfer) -> int:
        """The log row of a transfer, or else of its record's payment to that payee; or -1."""
        node, count = self.find(transfer.target), 64
        rows = self.transfers_at(node, count)
        while node >= 0 and count < self.degree(node) and rows.time.min() >= transfer.time:
            rows = self.transfers_at(node, count := 8 * count)
        rows = rows[(rows.time == transfer.time) & (rows.target == node) & (rows.source != node)]
        found = dict(zip(self.describe(rows), rows.index.tolist(), strict=True))
        of_record = (row for it, row in found.items() if it.id == transfer.id != "")
        return found.get(transfer, next(of_record, -1))

    def transaction_of_row(self, row: int) -> int:
        """What `Transfers.transaction` holds for a log row."""
        return int(self.log.transaction[row]) or -1 - row

    def all_transfers(self, start: int = 0) -> Transfers:
        """Every transfer from log index `start` on."""
        state = self.log.state[start : self._scalars.end]
        rows = start + np.flatnonzero((state != DEAD) & (state != ATTRIBUTE))
        return Transfers.at(self.log, rows)

    def new_nodes(self) -> Array:
        """Every node that has rows in the open tick alone, and perhaps a few more of that tick."""
        log, tick = self.log, slice(self.tick_start, self.log_end)
        is_live = log.state[tick] != DEAD
        ends = np.concatenate([log.source[tick][is_live], log.target[tick][is_live]])
        nodes, rows = np.unique(ends, return_counts=True)
        return nodes[self.adjacency.nodes["size"][nodes] <= rows]

    def describe(self, transfers: Transfers) -> tuple[Transfer, ...]:
        """The transfers with their names and ids, as evidence."""
        return self._storage.described(transfers)

    def ids(self, payments: Array) -> list[str]:
        """The id of each record; "" for a negative number."""
        return self._storage.ids_of(payments)

    def transaction_ids(self, transfers: Transfers) -> list[str]:
        """The id of each transfer's transaction; "" where it has none."""
        return self._storage.ids_of(transfers.payment, read_transactions)

    def transaction_numbers(self, ids: Iterable[str]) -> Array:
        """What `Transfers.transaction` holds for the transactions with these ids: (n,) int64."""
        offsets, text = encoded(ids)
        numbers = np.empty(len(offsets) - 1, np.int64)
        number_transactions(offsets, text, numbers)
        return numbers

    def transfers_in(self, transactions: Array, start: int = 0) -> Transfers:
        """Every transfer of these transactions, in all assets, from log index `start` on."""
        start, wanted = max(start, self.log_start), transactions[transactions > 0]
        with self.lock:
            rows = self._transactions.rows_of(self.log.transaction, wanted, start, self.log_end)
        state = self.log.state[rows]
        return Transfers.at(self.log, rows[(state != DEAD) & (state != ATTRIBUTE)])

    def have_coins(self, nodes: Array) -> bool:
        """Whether any of these nodes deals in coins, as on Bitcoin, and is no account."""
        return self.has_coins and any_with_coins(self.adjacency, self.coins, nodes.astype(np.int32))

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
