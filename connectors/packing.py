"""A batch as bytes, for temporary files and for records that wait inside a checkpoint."""

from __future__ import annotations

from typing import Any

import msgspec
import numpy as np

from connectors.arrays import Array, string_buffers, string_column
from connectors.events import EventBatch

_NUMBERS = {
    "kind": "u1",
    "time": "<f8",
    "height": "<i8",
    "block": "<u8",
    "first_row": "<i8",
    "weight": "<f8",
}
_TEXTS = ("id", "source", "target")


class _Packed(msgspec.Struct, array_like=True):
    numbers: list[memoryview]
    texts: list[tuple[memoryview, memoryview]]  # offsets and bytes
    attributes: dict[str, memoryview]
    unit: str
    assets: dict[str, str] = {}


def pack(batch: EventBatch) -> bytes:
    """Its records, without rejects or `unresolved`."""
    texts = []
    for name in _TEXTS:
        offsets, text = string_buffers(getattr(batch, name))
        texts.append((_view(offsets - offsets[0], "<i8"), text[offsets[0] : offsets[-1]].data))
    numbers = [_view(getattr(batch, name), dtype) for name, dtype in _NUMBERS.items()]
    attributes = {name: _view(values, "<f8") for name, values in batch.attributes.items()}
    packed = _Packed(numbers, texts, attributes, batch.unit, dict(batch.assets))
    return msgspec.msgpack.encode(packed)


def unpack(data: bytes) -> EventBatch:
    """The batch that `pack` made these bytes of."""
    packed = msgspec.msgpack.decode(data, type=_Packed)
    columns: dict[str, Any] = {
        name: _aligned(view, dtype)
        for (name, dtype), view in zip(_NUMBERS.items(), packed.numbers, strict=True)
    }
    for name, (view, text) in zip(_TEXTS, packed.texts, strict=True):
        columns[name] = string_column(_aligned(view, "<i8"), text)
    attributes = {name: _aligned(view, "<f8") for name, view in packed.attributes.items()}
    return EventBatch(**columns, attributes=attributes, unit=packed.unit, assets=packed.assets)


def size_of(batch: EventBatch) -> int:
    """About how many bytes its columns take."""
    text = sum(int(np.ptp(string_buffers(getattr(batch, name))[0][[0, -1]])) for name in _TEXTS)
    return text + 41 * len(batch) + (24 + 8 * len(batch.attributes)) * len(batch.weight)


def _view(column: Array, dtype: str) -> memoryview:
    return np.ascontiguousarray(column, dtype).view(np.uint8).data


def _aligned(view: memoryview, dtype: str) -> Array:
    return np.frombuffer(view, dtype).copy()
