"""Transactions as columns: where the two readers, msgspec's and the scanner, meet."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, to_arrow, to_numpy
from connectors.coins import CoinColumns
from connectors.events import UNNAMED_BLOCK, BlockHeader, EventBatch
from connectors.formats.bitcoin.edges import with_edges
from connectors.formats.bitcoin.records import block_key


class TransactionColumns(NamedTuple):
    """`n` transactions and headers; see `Transaction`."""

    origin: Array  # int64: the index of the record that each came from
    kind: Array  # uint8
    id: pa.LargeStringArray
    time: Array  # epoch seconds; NaN while unconfirmed
    height: Array  # int64
    block: pa.LargeStringArray  # "" for none
    parent: pa.LargeStringArray
    confirmed: Array  # bool
    coins: CoinColumns

    @classmethod
    def merged(cls, parts: Sequence[TransactionColumns]) -> TransactionColumns:
        """All of the parts' transactions, in the order of their origins."""
        if len(parts) == 1:
            return parts[0]
        columns: list[Any] = [
            np.concatenate(each) if isinstance(each[0], np.ndarray) else pa.concat_arrays(each)
            for each in zip(*(part[:-1] for part in parts), strict=True)
        ]
        joined = cls._make([*columns, CoinColumns.concat([part.coins for part in parts])])
        return joined.take(np.argsort(joined.origin, kind="stable"))

    def take(self, rows: Array) -> TransactionColumns:
        """A copy of the given transactions, in that order."""
        columns: tuple[Any, ...] = self[:-1]
        taken = [c[rows] if isinstance(c, np.ndarray) else c.take(to_arrow(rows)) for c in columns]
        return TransactionColumns._make([*taken, self.coins.take(rows)])

    def batch(self) -> EventBatch:
        """An input that names no payer has no edge yet: `ChainOrder` looks it up."""
        hashes, hash_codes = distinct(self.block)
        parents, parent_codes = distinct(self.parent)
        block = np.array([*map(block_key, hashes)], np.uint64)[hash_codes]
        block[(block == 0) & (self.height < 0) & self.confirmed] = UNNAMED_BLOCK
        headers: dict[int, BlockHeader] = {}
        firsts = np.unique(hash_codes * len(parents) + parent_codes, return_index=True)[1]
        for row in np.sort(firsts).tolist():
            hash, parent = hashes[hash_codes[row]], parents[parent_codes[row]]
            if hash and (parent or block_key(hash) not in headers):
                headers[block_key(hash)] = BlockHeader(hash, parent if parent.strip("0") else None)
        batch = replace(
            EventBatch.empty(),
            kind=self.kind,
            time=self.time,
            id=self.id,
            height=self.height,
            block=block,
            coins=self.coins,
            headers=headers,
            unit="BTC",
        )
        return with_edges(batch)


def distinct(column: pa.LargeStringArray) -> tuple[list[str], Array]:
    """A column's different texts, and for each row the index of its own: (n,) int64."""
    encoded = column.dictionary_encode()
    return encoded.dictionary.to_pylist(), to_numpy(encoded.indices, np.int32).astype(np.int64)
