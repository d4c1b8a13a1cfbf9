"""Rows of the archive in memory, and the batch of records that they came from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.archive.layout import (
    ATTRIBUTES,
    COINS,
    RECORD_FIELDS,
    SCHEMAS,
    TRANSFERS,
    Manifest,
)
from connectors.arrays import (
    Array,
    byte_lengths,
    joined,
    offsets_of,
    text_scalar,
    to_arrow,
    to_numpy,
)
from connectors.assets import AssetRecord
from connectors.coins import CoinColumns, Inputs, Outputs
from connectors.events import BlockHeader, EventBatch

Rows = dict[str, pa.Table]  # by the name of their table; none is empty
_RECORD_COLUMNS = [field.name for field in RECORD_FIELDS]


def column(table: pa.Table, name: str) -> pa.Array:
    """A column in one piece."""
    chunks = table.column(name)
    return chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()


def numbers(table: pa.Table, name: str, null: int = -1) -> Array:
    """A column of numbers, with `null` where it has none."""
    values = column(table, name)
    kind = values.type  # Arrow's own `to_pandas_dtype` would need pandas
    letter = (
        "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
    )
    found = to_numpy(values, np.dtype(f"{letter}{kind.byte_width}").type)
    return np.where(as_mask(values.is_valid()), found, null) if values.null_count else found


def as_mask(truths: pa.BooleanArray) -> Array:
    """A column of booleans without nulls."""
    if not len(truths):
        return np.zeros(0, np.bool_)
    bits = np.frombuffer(truths.buffers()[1], np.uint8)
    used = np.unpackbits(bits, count=truths.offset + len(truths), bitorder="little")
    return used[truths.offset :].view(np.bool_)


def together(pieces: Iterable[Rows]) -> Rows:
    """The pieces end to end, in memory of their own."""
    tables: dict[str, list[pa.Table]] = {}
    for piece in pieces:
        for name, table in piece.items():
            tables.setdefault(name, []).append(table)
    return {name: pa.concat_tables(each).combine_chunks() for name, each in tables.items()}


def chosen(rows: Rows, choose: Callable[[pa.Table], Array]) -> Rows:
    """The rows for which `choose` gives true."""
    masks = {name: choose(table) for name, table in rows.items()}
    return {
        name: rows[name] if mask.all() else rows[name].take(to_arrow(np.flatnonzero(mask)))
        for name, mask in masks.items()
        if mask.any()
    }


def ids_of(table: pa.Table) -> pa.LargeStringArray:
    """The id of each row's record."""
    usual = joined(column(table, "tx"), column(table, "id_suffix"))
    return pc.coalesce(column(table, "other_id"), usual)


def nodes_of(table: pa.Table, side: str) -> pa.LargeStringArray:
    """The node of each row's "source" or "target": `ADDRESS`, or `ADDRESS@ASSET`."""
    address, asset = column(table, side), column(table, f"{side}_asset")
    if not (is_other := byte_lengths(asset) > 0).any():
        return address
    return pc.if_else(to_arrow(is_other), joined(address, "@", asset), address)


def as_batch(rows: Rows, manifest: Manifest) -> EventBatch:
    """The records of these rows, in their order of arrival."""
    if not rows:
        return EventBatch.empty()
    with_ends = [rows[name] for name in (TRANSFERS, ATTRIBUTES) if name in rows]
    plain = _in_order(
        pa.concat_tables(with_ends or [pa.Table.from_batches([], SCHEMAS[TRANSFERS])])
    )
    heads = pa.concat_tables([table.select(_RECORD_COLUMNS) for table in rows.values()])
    records, first = np.unique(numbers(heads, "record"), return_index=True)
    heads = heads.take(to_arrow(first))
    named = {*(it for side in ("source", "target") for it in _distinct(plain, f"{side}_asset"))}
    assets = {name: manifest.assets[name] for name in sorted(named & manifest.assets.keys())}
    return EventBatch(
        kind=numbers(heads, "kind"),
        time=numbers(heads, "seconds"),
        id=ids_of(heads),
        height=numbers(heads, "height"),
        block=numbers(heads, "block"),
        first_row=np.append(np.searchsorted(numbers(plain, "record"), records), len(plain)),
        source=nodes_of(plain, "source"),
        target=nodes_of(plain, "target"),
        weight=numbers(plain, "amount"),
        attributes=_attributes(column(plain, "attributes")),
        unit=manifest.unit,
        assets=_units(assets),
        asset_records=assets,
        coins=_coins(_in_order(rows[COINS]), records) if COINS in rows else None,
        headers=_headers(heads),
        transaction=column(heads, "tx"),
    )


def _in_order(table: pa.Table) -> pa.Table:
    row = numbers(table, "row")
    return table if (row[1:] > row[:-1]).all() else table.take(to_arrow(np.argsort(row)))


def _distinct(table: pa.Table, name: str) -> list[Any]:
    return pc.unique(table.column(name)).to_pylist()


def _units(assets: Mapping[str, AssetRecord]) -> dict[str, str]:
    return {name: record.unit for name, record in assets.items() if name}


def _headers(heads: pa.Table) -> dict[int, BlockHeader]:
    known = np.flatnonzero(as_mask(column(heads, "block_hash").is_valid()))
    keys, first = np.unique(numbers(heads, "block")[known], return_index=True)
    hashes = column(heads, "block_hash").take(to_arrow(known[first])).to_pylist()
    return dict(zip(keys.tolist(), map(BlockHeader, hashes), strict=True))


def _attributes(maps: pa.MapArray) -> dict[str, Array]:
    if not len(maps):
        return {}
    offsets = to_numpy(maps.offsets, np.int32)
    used = slice(offsets[0], offsets[-1])
    names, values = maps.keys[used], to_numpy(maps.items[used], np.float64)
    owners, found = np.repeat(np.arange(len(maps)), np.diff(offsets)), {}
    for name in sorted(pc.unique(names).to_pylist()):
        own = as_mask(pc.equal(names, text_scalar(name)))
        found[name] = np.full(len(maps), np.nan)
        found[name][owners[own]] = values[own]
    return found


def _coins(table: pa.Table, records: Array) -> CoinColumns:
    places = np.searchsorted(records, numbers(table, "record"))

    def side(name: str) -> list[Any]:
        lists, sizes = column(table, name), np.zeros(len(records), np.int64)
        sizes[places] = np.diff(to_numpy(lists.offsets, np.int64))
        fields = lists.flatten().flatten()
        plain = (it if it.type != pa.int64() else to_numpy(it, np.int64) for it in fields)
        return [offsets_of(sizes), *plain]

    first, names, satoshi, txid, vout = side("inputs")
    inputs = Inputs(first, names, satoshi, txid, vout, np.zeros(len(names), np.bool_))
    aliases, per_unit = np.zeros(len(records), np.int64), float(numbers(table, "per_unit")[0])
    return CoinColumns(inputs, Outputs(*side("outputs")), aliases, per_unit)
