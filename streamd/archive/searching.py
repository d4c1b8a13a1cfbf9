"""Finding a few rows in a group that has been read.

Names are compared by their 64-bit hashes, which are made once for each column. Two names with the
same hash would bring a row too many into an excerpt, and that changes no answer.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from functools import cached_property

import numpy as np
import pyarrow as pa

from connectors.archive.layout import GROUP_NUMBERS
from connectors.archive.rows import column, numbers
from connectors.arrays import byte_lengths, picked, string_buffers
from connectors.events import Kind
from streamd.archive.encoding import split_nodes
from streamd.archive.index import coin_field
from streamd.compute.kernels import Array
from streamd.graph.text import encoded, hashes_of

SPENT = "inputs.txid"
_FEW = 8  # up to so many names, or rows, are quicker to take one by one


def hashed(names: Iterable[str]) -> Array:
    """Names to search for: (n,) uint64."""
    return hashes_of(*encoded(names))


class Searchable:
    """One table of one group. Each search gives a bool for each row."""

    def __init__(self, rows: pa.Table, assets: Container[str]) -> None:
        self.rows, self.has_coins = rows, "inputs" in rows.schema.names
        self.records = numbers(rows, "record") % GROUP_NUMBERS  # each row's, within the group
        self._assets = assets
        self._hashes: dict[str, tuple[Array, Array | None]] = {}

    @cached_property
    def may_share(self) -> Array:
        """Which rows may share their transaction with other records."""
        kind = numbers(self.rows, "kind")
        is_plain = (kind == Kind.TRANSFER.value) | (kind == Kind.UPSERT.value)
        return is_plain & (byte_lengths(column(self.rows, "tx")) > 0)

    def naming(self, names: Array, *columns: str) -> Array:
        """The rows with one of these `hashed` names in any of the columns."""
        found = np.zeros(len(self.records), np.bool_)
        for hashes, owners in map(self._hashes_in, columns):
            if len(names) > _FEW:
                masks = [np.isin(hashes, names)]
            else:
                masks = [hashes == name for name in names]
            for is_named in masks:
                if owners is None:
                    found |= is_named
                else:
                    found[owners[is_named]] = True
        return found

    def touching(self, addresses: Array) -> Array:
        """The rows in which one of these `hashed` addresses pays or is paid, in any asset."""
        sides = ("inputs.node", "outputs.node") if self.has_coins else ("source", "target")
        return self.naming(addresses, *sides)

    def with_transactions(self, found: Array) -> Array:
        """The `found` rows, and the others of their transactions."""
        if self.has_coins or not (shared := found & self.may_share).any():
            return found
        return found | self.naming(self._hashes_in("tx")[0][shared], "tx")

    def transactions_at(self, places: Array) -> tuple[pa.Array, Array]:
        """The transaction and the time of each of these rows."""
        ids, times = self._transactions
        if len(places) == 1:  # a copy, in a fraction of the time
            return pa.concat_arrays([ids.slice(places[0], 1)]), times[places]
        return picked(ids, places), times[places]

    @cached_property
    def _transactions(self) -> tuple[pa.Array, Array]:
        return column(self.rows, "tx"), numbers(self.rows, "seconds")

    def rows_at(self, places: Array) -> pa.Table:
        """A few rows are not copied, and so keep the whole table in memory."""
        if len(places) > _FEW:
            return picked(self.rows, places)
        return pa.concat_tables([self.rows.slice(at, 1) for at in places.tolist()])

    def _hashes_in(self, name: str) -> tuple[Array, Array | None]:
        """Those of a column; or of a field of the coins, with the row of each."""
        if name not in self._hashes:
            side, _, field = name.partition(".")
            if field:
                texts, owners = coin_field(self.rows, side, field)
                texts = split_nodes(texts, self._assets)[0] if field == "node" else texts
            else:
                texts, owners = column(self.rows, name), None
            self._hashes[name] = hashes_of(*string_buffers(texts)), owners
        return self._hashes[name]
