"""Turning records into rows of the archive. `connectors.archive.rows` turns them back."""

from __future__ import annotations

from collections.abc import Container, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.archive.layout import (
    ATTRIBUTES,
    COINS,
    INPUT,
    OUTPUT,
    SCHEMAS,
    TEXT,
    TIME,
    TRANSFERS,
)
from connectors.archive.rows import Rows, as_mask, chosen
from connectors.arrays import (
    blanks,
    byte_lengths,
    offsets_of,
    string_buffers,
    strings,
    text_scalar,
    to_arrow,
    to_numpy,
)
from connectors.assets import is_asset
from connectors.coins import CoinColumns
from connectors.events import HASH_DIGITS, EventBatch, Kind, transaction_in
from streamd.compute.kernels import Array
from streamd.graph.text import LENGTH_BITS, as_column

_YEAR_1, _YEAR_10000 = -62_135_596_800.0, 253_402_300_800.0  # the dates that tools can show


def numbers_taken(batch: EventBatch) -> Array:
    """How many row numbers each record takes: (n,). A transaction's first is for its coins."""
    return np.diff(batch.first_row) + batch.is_transaction()


def rows_of(
    batch: EventBatch, records: Array, assets: Container[str], block_hashes: Mapping[int, str]
) -> Rows:
    """The rows of a batch whose records have the numbers `records` (n,) int64."""
    shared, sizes = _record_columns(batch, records, block_hashes), np.diff(batch.first_row)
    owners = np.repeat(np.arange(len(batch)), sizes)
    each = shared
    if not (sizes == 1).all():
        each = {name: values.take(to_arrow(owners)) for name, values in shared.items()}
    source, source_asset = split_nodes(batch.source, assets)
    target, target_asset = split_nodes(batch.target, assets)
    in_main = to_arrow(byte_lengths(source_asset) == 0)
    first_numbers = records + batch.is_transaction() - batch.first_row[:-1]
    table = _table(
        TRANSFERS,
        **each,
        source=source,
        target=target,
        amount=to_arrow(batch.weight.astype(np.float64, copy=False)),
        asset=pc.if_else(in_main, text_scalar(batch.unit), source_asset),
        row=to_arrow(first_numbers[owners] + np.arange(len(owners))),
        source_asset=source_asset,
        target_asset=target_asset,
        attributes=_attributes(batch.attributes, len(owners)),
    )
    is_attribute = batch.kind[owners] == Kind.ATTRIBUTES
    rows = chosen({TRANSFERS: table}, lambda _: ~is_attribute)
    rows |= chosen({ATTRIBUTES: table}, lambda _: is_attribute)
    if (coins := batch.coins) is not None:
        has_coins = (np.diff(coins.outputs.first) > 0) & batch.is_transaction()
        table = _table(COINS, **shared, row=shared["record"], **_coin_columns(coins))
        rows |= chosen({COINS: table}, lambda _: has_coins)
    return rows


def split_nodes(
    names: pa.LargeStringArray, assets: Container[str]
) -> tuple[pa.LargeStringArray, pa.LargeStringArray]:
    """`connectors.assets.split` for a column: each node's address, and its asset or ""."""
    offsets, text = string_buffers(names)
    starts, stops = offsets[:-1], offsets[1:]
    signs = offsets[0] + np.flatnonzero(text[offsets[0] : offsets[-1]] == ord("@"))
    if not len(signs):
        return names, blanks(len(names))
    last = np.append(-1, signs)[np.searchsorted(signs, stops)]
    cuts = np.where((last > starts) & (last + 1 < stops), last, stops)
    suffixes = _between(text, np.minimum(cuts + 1, stops), stops).dictionary_encode()
    are_assets = np.array([is_asset(it, assets) for it in suffixes.dictionary.to_pylist()])
    cuts = np.where(are_assets[to_numpy(suffixes.indices, np.int32)], cuts, stops)
    return _between(text, starts, cuts), _between(text, np.minimum(cuts + 1, stops), stops)


def transactions_in(ids: pa.LargeStringArray) -> pa.LargeStringArray:
    """`connectors.events.transaction_in` for a column."""
    offsets, text = string_buffers(ids)
    starts, stops, used = offsets[:-1], offsets[1:], text[offsets[0] : offsets[-1]]
    if (stops - starts).max(initial=0) <= HASH_DIGITS:
        return ids
    if used.max() > 127:  # bytes are then no characters
        return strings([transaction_in(id) for id in ids.to_pylist()])
    marks = offsets[0] + np.flatnonzero((used == ord(":")) | (used == ord("#")))
    if not len(marks):
        return ids
    first = np.append(marks, offsets[-1])[np.searchsorted(marks, starts)]
    is_hash = (first < stops) & (first - starts >= HASH_DIGITS)
    return _between(text, starts, np.where(is_hash, first, stops))


def _between(text: Array, starts: Array, stops: Array) -> pa.LargeStringArray:
    return as_column((starts << LENGTH_BITS) | (stops - starts), text)


def _table(name: str, **columns: pa.Array) -> pa.Table:
    schema = SCHEMAS[name]
    return pa.Table.from_arrays([columns[each] for each in schema.names], schema=schema)


def _null_unless(is_valid: Array, values: pa.Array) -> pa.Array:
    if is_valid.all():
        return values
    return pc.if_else(to_arrow(is_valid), values, pa.nulls(len(values), values.type))


def _record_columns(
    batch: EventBatch, records: Array, block_hashes: Mapping[int, str]
) -> dict[str, pa.Array]:
    is_date = (batch.time >= _YEAR_1) & (batch.time < _YEAR_10000)
    microseconds = np.rint(np.where(is_date, batch.time, 0.0) * 1e6).astype(np.int64)
    hashes = pa.nulls(len(batch), TEXT)
    if block_hashes:
        keys, places = np.unique(batch.block, return_inverse=True)
        known = strings([block_hashes.get(key, "") for key in keys.tolist()])
        hashes = _null_unless(byte_lengths(known) > 0, known).take(to_arrow(places))
    return {
        "time": _null_unless(is_date, to_arrow(microseconds).view(TIME)),
        **_id_columns(batch),
        "kind": to_arrow(batch.kind.astype(np.uint8, copy=False)),
        "seconds": to_arrow(batch.time.astype(np.float64, copy=False)),
        "height": _null_unless(batch.height >= 0, to_arrow(batch.height.astype(np.int64))),
        "block": to_arrow(batch.block.astype(np.uint64, copy=False)),
        "block_hash": hashes,
        "record": to_arrow(records),
    }


def _id_columns(batch: EventBatch) -> dict[str, pa.Array]:
    """An id nearly always begins with its transaction's, so only the rest of it is kept."""
    tx, suffix, other = transactions_in(batch.id), blanks(len(batch)), pa.nulls(len(batch), TEXT)
    if tx is not batch.id:
        offsets, text = string_buffers(batch.id)
        suffix = _between(text, offsets[:-1] + byte_lengths(tx), offsets[1:])
    if named := batch.transaction:
        is_other = (byte_lengths(named) > 0) & as_mask(pc.not_equal(named, tx))
        tx = pc.if_else(to_arrow(is_other), named, tx)
        suffix = pc.if_else(to_arrow(is_other), text_scalar(""), suffix)
        other = _null_unless(is_other, batch.id)
    return {"tx": tx, "id_suffix": suffix, "other_id": other}


def _attributes(attributes: Mapping[str, Array], rows: int) -> pa.MapArray:
    names = sorted(attributes)
    values = np.array([attributes[name] for name in names], np.float64).reshape(len(names), rows).T
    is_given = ~np.isnan(values)
    keys = strings(names).cast(pa.string()).take(to_arrow(np.nonzero(is_given)[1]))
    offsets = to_arrow(offsets_of(is_given.sum(axis=1)).astype(np.int32))
    return pa.MapArray.from_arrays(offsets, keys, to_arrow(values[is_given]))


def _coin_columns(coins: CoinColumns) -> dict[str, pa.Array]:
    def lists(first: Array, kind: pa.StructType, *fields: pa.Array | Array) -> pa.Array:
        columns = [
            to_arrow(it.astype(np.int64)) if isinstance(it, np.ndarray) else it for it in fields
        ]
        values = pa.StructArray.from_arrays(columns, fields=list(kind))
        return pa.LargeListArray.from_arrays(to_arrow(first.astype(np.int64)), values)

    spent, made = coins.inputs, coins.outputs
    return {
        "inputs": lists(spent.first, INPUT, spent.name, spent.satoshi, spent.txid, spent.vout),
        "outputs": lists(made.first, OUTPUT, made.name, made.satoshi),
        "per_unit": to_arrow(np.full(len(coins.alias), coins.per_unit, np.float64)),
    }
