"""A batch as bytes, for temporary files and for records that wait inside a checkpoint."""

from __future__ import annotations

from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import Array, string_buffers, string_column
from connectors.assets import AssetRecord
from connectors.coins import CoinColumns, Inputs, Outputs
from connectors.events import BlockHeader, EventBatch

_NUMBERS = {
    "kind": "u1",
    "time": "<f8",
    "height": "<i8",
    "block": "<u8",
    "first_row": "<i8",
    "weight": "<f8",
}
_TEXTS = ("id", "source", "target")

_Text = tuple[memoryview, memoryview]  # offsets and bytes


class _PackedCoins(msgspec.Struct, array_like=True):
    numbers: list[memoryview]  # each "<i8"
    texts: list[_Text]
    unresolved: memoryview
    per_unit: float


class _Packed(msgspec.Struct, array_like=True):
    numbers: list[memoryview]
    texts: list[_Text]
    attributes: dict[str, memoryview]
    unit: str
    assets: dict[str, str] = {}
    coins: _PackedCoins | None = None
    headers: dict[int, BlockHeader] = {}
    transaction: _Text | None = None
    asset_records: dict[str, AssetRecord] = {}


def pack(batch: EventBatch) -> bytes:
    """Its records, without rejects or `unresolved`."""
    texts = [_packed_text(getattr(batch, name)) for name in _TEXTS]
    numbers = [_view(getattr(batch, name), dtype) for name, dtype in _NUMBERS.items()]
    attributes = {name: _view(values, "<f8") for name, values in batch.attributes.items()}
    coins, headers = batch.coins and _packed_coins(batch.coins), batch.own_headers()
    packed = _Packed(numbers, texts, attributes, batch.unit, dict(batch.assets), coins, headers)
    packed.transaction = _packed_text(batch.transaction) if batch.transaction else None
    packed.asset_records = dict(batch.asset_records)
    return msgspec.msgpack.encode(packed)


def unpack(data: bytes) -> EventBatch:
    """The batch that `pack` made these bytes of."""
    packed = msgspec.msgpack.decode(data, type=_Packed)
    columns: dict[str, Any] = {
        name: _aligned(view, dtype)
        for (name, dtype), view in zip(_NUMBERS.items(), packed.numbers, strict=True)
    }
    columns |= zip(_TEXTS, map(_text, packed.texts), strict=True)
    columns |= {"coins": packed.coins and _coins(packed.coins), "headers": packed.headers}
    columns["transaction"] = packed.transaction and _text(packed.transaction)
    columns["asset_records"] = packed.asset_records
    attributes = {name: _aligned(view, "<f8") for name, view in packed.attributes.items()}
    return EventBatch(**columns, attributes=attributes, unit=packed.unit, assets=packed.assets)


def size_of(batch: EventBatch) -> int:
    """About how many bytes its columns take."""
    size = 41 * len(batch) + (24 + 8 * len(batch.attributes)) * len(batch.weight)
    texts = [getattr(batch, name) for name in _TEXTS]
    texts += [batch.transaction] if batch.transaction else []
    if coins := batch.coins:
        size += 24 * len(batch) + 33 * len(coins.inputs.name) + 16 * len(coins.outputs.name)
        texts += [coins.inputs.name, coins.inputs.txid, coins.outputs.name]
    return size + sum(int(np.ptp(string_buffers(text)[0][[0, -1]])) for text in texts)


def _packed_coins(coins: CoinColumns) -> _PackedCoins:
    inputs, outputs = coins.inputs, coins.outputs
    numbers = inputs.first, inputs.satoshi, inputs.vout, outputs.first, outputs.satoshi, coins.alias
    return _PackedCoins(
        [_view(column, "<i8") for column in numbers],
        [_packed_text(column) for column in (inputs.name, inputs.txid, outputs.name)],
        _view(inputs.unresolved, "?"),
        float(coins.per_unit),
    )


def _coins(packed: _PackedCoins) -> CoinColumns:
    first_input, paid, vout, first_output, received, alias = (
        _aligned(view, "<i8") for view in packed.numbers
    )
    payer, txid, payee = map(_text, packed.texts)
    inputs = Inputs(first_input, payer, paid, txid, vout, _aligned(packed.unresolved, "?"))
    return CoinColumns(inputs, Outputs(first_output, payee, received), alias, packed.per_unit)


def _packed_text(column: pa.LargeStringArray) -> _Text:
    offsets, text = string_buffers(column)
    return _view(offsets - offsets[0], "<i8"), text[offsets[0] : offsets[-1]].data


def _text(packed: _Text) -> pa.LargeStringArray:
    return string_column(_aligned(packed[0], "<i8"), packed[1])


def _view(column: Array, dtype: str) -> memoryview:
    return np.ascontiguousarray(column, dtype).view(np.uint8).data


def _aligned(view: memoryview, dtype: str) -> Array:
    return np.frombuffer(view, dtype).copy()
