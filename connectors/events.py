"""What every source yields: batches of records as columns, and the records that were refused."""

from __future__ import annotations

import builtins
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from connectors.addresses import spelled_column
from connectors.arrays import blanks, end_to_end, offsets_of, picked, ranges, strings
from connectors.assets import AssetRecord
from connectors.coins import CoinColumns

RELAY_PREFIX = "tx:"
ATTRIBUTE_PREFIX = "attribute:"
# Two of a row's `attributes`, on chains of Ethereum's kind. Each is NaN where the input is silent.
SIGNED = "signed"  # 1 if the payer signed the transaction, and 0 if someone else did
UNSEEN = "unseen"  # 1 if the payee is a contract whose own payments of this coin the input lacks
UNNAMED_BLOCK = 2  # the block key of a transaction that is known only to be confirmed
HASH_DIGITS = 64
# The columns that every batch has, with a value for each record or for each row.
_RECORD_COLUMNS = ("kind", "time", "id", "height", "block")
_ROW_COLUMNS = ("source", "target", "weight")
_HASH_AND_PLACE = re.compile(f"([^:#]{{{HASH_DIGITS},}})[:#]")


def transaction_in(id: str) -> str:
    """The hash in an id such as `hash:index` or `hash#2`; any other id is a transaction's own.

    A shorter start is no hash: `order:1` and `order:2` are two transactions.
    """
    return found[1] if (found := _HASH_AND_PLACE.match(id)) else id


class Kind(IntEnum):
    """What a record is, and so what its rows mean. The values are stored in checkpoints."""

    TRANSFER = 0  # an edge event: one row
    TRANSACTION = 1  # a row for each payer and payee; none for a coinbase
    RELAYED = 2  # rows into and out of the relay node `tx:<id>`
    COINJOIN = 3  # relayed, and recognised as a mix
    DELETE = 4  # one row: forget every transfer from source to target
    DELETE_NODE = 5  # one row: forget source and its transfers
    ATTRIBUTES = 6  # a row for each value: source is the node, target `attribute:<name>`
    RETRACT = 7  # one row: forget the transfer with these ends and this id; if none, this weight
    # These two are headers: they speak of their block, and have no row.
    BLOCK = 8  # it exists, though it may bring no record
    STALE_BLOCK = 9  # it has left the chain: undo its records
    # These two are changes to a database table, whose key is their id.
    UPSERT = 10  # one row: a transfer that replaces the last one upserted with this id
    ERASE = 11  # no row: take back the last transfer upserted with this id

    @staticmethod
    def is_header(kind: Any) -> Any:
        """Whether a kind, or each of an array of kinds, is that of a header."""
        return (kind >= Kind.BLOCK) & (kind <= Kind.STALE_BLOCK)


class BlockHeader(msgspec.Struct, frozen=True, array_like=True):
    """What is known of a block beside its height and time."""

    hash: str
    parent: str | None = None  # the hash of the block before it


class Reject(msgspec.Struct, frozen=True):
    """A record that could not be used."""

    position: str  # "payments.csv line 14", "payments[2]@1041"
    reason: str
    excerpt: str


@dataclass(frozen=True)
class EventBatch:
    """`n` records that hold `m` rows. Record `i` owns rows `first_row[i]:first_row[i + 1]`.

    A row whose source is its target is an amount that the node retained. String columns are
    `large_string` arrays without nulls.

    A record with an id is a duplicate of an earlier one in the window with the same id. A
    `TRANSFER` must also agree in source, target and weight, since one id may cover many of them;
    a record with no row must also agree in height, since two coinbase ids repeat. An `UPSERT` is a
    duplicate if it changes nothing.

    Records of one transaction are one act. A record that names none belongs to the one that
    `transaction_in` finds in its id, and a record without an id stands alone.
    """

    kind: NDArray[np.uint8]  # (n,)
    time: NDArray[np.float64]  # (n,) epoch seconds; NaN takes the stream's current time
    id: pa.LargeStringArray  # (n,) "" where there is none
    height: NDArray[np.int64]  # (n,) block height; -1 where there is none
    block: NDArray[np.uint64]  # (n,) 64 bits that identify the block; 0 where unknown
    first_row: NDArray[np.int64]  # (n + 1,) starts at 0
    source: pa.LargeStringArray  # (m,)
    target: pa.LargeStringArray  # (m,)
    weight: NDArray[np.float64]  # (m,)
    attributes: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)  # (m,) or NaN
    rejects: tuple[Reject, ...] = ()
    unresolved: int = 0  # transaction inputs whose address or amount was not known
    unit: str = ""  # "BTC", "ETH"; empty where the format does not say
    assets: Mapping[str, str] = field(default_factory=dict)  # the units of `ADDRESS@ASSET` nodes
    coins: CoinColumns | None = None  # the inputs and outputs of transactions
    headers: Mapping[int, BlockHeader] = field(default_factory=dict)  # by block key
    transaction: pa.LargeStringArray | None = None  # (n,) None or "" where it follows from the id
    # All that is known of the assets, named as in `assets`; "" is the main one.
    asset_records: Mapping[str, AssetRecord] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.kind)

    @classmethod
    def of_edges(
        cls,
        source: Iterable[str],
        target: Iterable[str],
        weight: Any = 1.0,
        time: Any = np.nan,
        id: Iterable[str] | None = None,
        kind: Any = Kind.TRANSFER,
    ) -> EventBatch:
        """One record for each row. `weight`, `time` and `kind` are columns or single values."""
        sources = spelled_column(strings(source))
        n = len(sources)
        return cls(
            kind=np.full(n, kind, np.uint8),
            time=np.full(n, time, np.float64),
            id=blanks(n) if id is None else strings(id),
            height=np.full(n, -1, np.int64),
            block=np.zeros(n, np.uint64),
            first_row=np.arange(n + 1, dtype=np.int64),
            source=sources,
            target=spelled_column(strings(target)),
            weight=np.full(n, weight, np.float64),
        )

    @classmethod
    def empty(cls, rejects: Iterable[Reject] = ()) -> EventBatch:
        """A batch of no records."""
        return cls.without_rows(0, 0, blanks(0), 0, 0, rejects=tuple(rejects))

    @classmethod
    def without_rows(
        cls, kind: Any, time: Any, id: pa.LargeStringArray, height: Any, block: Any, **more: Any
    ) -> EventBatch:
        """A record for each id, with no rows yet. The others are columns or single values."""
        n = len(id)
        columns = np.full(n, kind, np.uint8), np.full(n, time, np.float64), id
        place = np.full(n, height, np.int64), np.full(n, block, np.uint64)
        no_rows = np.zeros(n + 1, np.int64), blanks(0), blanks(0), np.zeros(0)
        return cls(*columns, *place, *no_rows, **more)

    @classmethod
    def of_block(cls, kind: Kind, height: int, key: int, time: float) -> EventBatch:
        """One header."""
        return cls.without_rows(kind, time, blanks(1), height, key)

    @classmethod
    def concat(cls, batches: Sequence[EventBatch]) -> EventBatch:
        """The batches end to end, with all their rejects."""
        if len(batches) <= 1:
            return batches[0] if batches else cls.empty()
        sizes = np.concatenate([np.diff(batch.first_row) for batch in batches])
        names = sorted({name for batch in batches for name in batch.attributes})
        coins = None
        if any(batch.coins for batch in batches):
            coins = CoinColumns.concat([b.coins or CoinColumns.none(len(b)) for b in batches])
        return cls(
            **{
                name: end_to_end([getattr(batch, name) for batch in batches])
                for name in _RECORD_COLUMNS + _ROW_COLUMNS
            },
            first_row=offsets_of(sizes),
            attributes={
                name: np.concatenate([batch._attribute(name) for batch in batches])
                for name in names
            },
            rejects=tuple(reject for batch in batches for reject in batch.rejects),
            unresolved=sum(batch.unresolved for batch in batches),
            unit=next((batch.unit for batch in batches if batch.unit), ""),
            assets={name: unit for b in reversed(batches) for name, unit in b.assets.items()},
            asset_records={n: r for b in reversed(batches) for n, r in b.asset_records.items()},
            coins=coins,
            headers=_merged_headers(batches),
            transaction=pa.concat_arrays([b.transaction or blanks(len(b)) for b in batches])
            if any(batch.transaction for batch in batches)
            else None,
        )

    def slice(self, start: int, stop: int) -> EventBatch:
        """Records `start:stop`, sharing memory. Rejects and `unresolved` stay behind."""
        return self.take(slice(start, min(stop, len(self))))

    def take(self, records: NDArray[np.int64] | builtins.slice) -> EventBatch:
        """The given records, in that order. Rejects and `unresolved` stay behind."""
        first_row, rows = ranges(self.first_row, records)
        return EventBatch(
            **{name: picked(getattr(self, name), records) for name in _RECORD_COLUMNS},
            **{name: picked(getattr(self, name), rows) for name in _ROW_COLUMNS},
            first_row=first_row,
            attributes={name: values[rows] for name, values in self.attributes.items()},
            unit=self.unit,
            assets=self.assets,
            asset_records=self.asset_records,
            coins=self.coins and self.coins.take(records),
            transaction=picked(self.transaction, records) if self.transaction else None,
            headers=self.headers,
        )

    def declared_assets(self) -> dict[str, AssetRecord]:
        """`asset_records`, and a record for each asset of which only the unit is given."""
        units = (each for each in self.assets.items() if each[0] not in self.asset_records)
        return {name: AssetRecord.from_name(name, unit) for name, unit in units} | dict(
            self.asset_records
        )

    def transaction_ids(self) -> list[str]:
        """Each record's transaction, whether named or found in its id; "" where it has none."""
        named = (self.transaction or blanks(len(self))).to_pylist()
        return [
            own or transaction_in(id) for own, id in zip(named, self.id.to_pylist(), strict=True)
        ]

    def is_transaction(self) -> NDArray[np.bool_]:
        """Which records are transactions of Bitcoin's kind: (n,)."""
        return (self.kind >= Kind.TRANSACTION) & (self.kind <= Kind.COINJOIN)

    def unconfirmed(self) -> NDArray[np.bool_]:
        """Which records are transactions that no block holds yet: (n,)."""
        return (self.height < 0) & (self.block == 0) & self.is_transaction()

    def ordered_by_height(self) -> NDArray[np.bool_]:
        """Which records are of a chain whose stamps may run backwards, and have a height: (n,)."""
        return (self.height >= 0) & (self.is_transaction() | Kind.is_header(self.kind))

    def own_headers(self) -> dict[int, BlockHeader]:
        """Those of its own records' blocks: a slice shares `headers` with the whole."""
        keys = np.unique(self.block).tolist() if self.headers else ()
        return {key: self.headers[key] for key in keys if key in self.headers}

    def _attribute(self, name: str) -> NDArray[np.float64]:
        return self.attributes.get(name, np.full(len(self.weight), np.nan))


def _merged_headers(batches: Sequence[EventBatch]) -> dict[int, BlockHeader]:
    headers: dict[int, BlockHeader] = {}
    for batch in batches:
        own = batch.own_headers().items()
        headers |= {key: header for key, header in own if header.parent or key not in headers}
    return headers
