"""The source's position, as a checkpoint holds it."""

from __future__ import annotations

from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import string_column
from connectors.brokers.interface import Chunk, Partition
from connectors.errors import InputError
from connectors.events import EventBatch

_MAGIC = b"kafka"
_VERSION = 1
_NUMBERS = {
    "kind": "u1",
    "time": "<f8",
    "height": "<i8",
    "block": "<u8",
    "first_row": "<i8",
    "weight": "<f8",
}
_TEXTS = ("id", "source", "target")


class Bookmark(msgspec.Struct, frozen=True):
    """How far a partition has been read, and the last message, to know the log again by."""

    next_offset: int
    last_offset: int = -1
    fingerprint: int = 0

    def after(self, chunk: Chunk) -> Bookmark:
        if chunk.values:
            return Bookmark(chunk.next_offset, chunk.offsets[-1], chunk.last_fingerprint)
        next_offset = max(self.next_offset, chunk.next_offset)
        return Bookmark(next_offset, self.last_offset, self.fingerprint)


class Letter(msgspec.Struct, frozen=True):
    """A refused message on its way to the dead-letter topic."""

    value: bytes
    position: str
    reason: str
    size: int  # of the whole message, of which `value` may be the start


class HeldRecords(msgspec.Struct, frozen=True):
    """Records that were decoded and still wait for their turn: the columns of an `EventBatch`."""

    partition: Partition
    offsets: bytes
    numbers: dict[str, bytes]
    texts: dict[str, tuple[bytes, bytes]]  # 64-bit offsets and UTF-8
    attributes: dict[str, bytes]
    unit: str

    @classmethod
    def of(cls, partition: Partition, batch: EventBatch, offsets: np.ndarray) -> HeldRecords:
        return cls(
            partition,
            offsets.astype("<i8").tobytes(),
            {name: getattr(batch, name).astype(kind).tobytes() for name, kind in _NUMBERS.items()},
            {name: _pack_text(getattr(batch, name)) for name in _TEXTS},
            {name: values.astype("<f8").tobytes() for name, values in batch.attributes.items()},
            batch.unit,
        )

    def unpack(self) -> tuple[EventBatch, np.ndarray]:
        batch = EventBatch(
            **{name: _array(self.numbers[name], kind) for name, kind in _NUMBERS.items()},
            **{name: _unpack_text(*self.texts[name]) for name in _TEXTS},
            attributes={name: _array(data, "<f8") for name, data in self.attributes.items()},
            unit=self.unit,
        )
        return batch, _array(self.offsets, "<i8")


class Position(msgspec.Struct, frozen=True):
    """Each message before a bookmark has been returned, or is held or a letter here."""

    bookmarks: list[tuple[Partition, Bookmark]] = []
    decoder: bytes | None = None
    held: list[HeldRecords] = []
    letters: list[Letter] = []

    def encode(self) -> bytes:
        return _MAGIC + bytes([_VERSION]) + msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: bytes) -> Position:
        if not data.startswith(_MAGIC):
            raise InputError("the saved position is not one in Kafka; use another state folder")
        if data[len(_MAGIC)] != _VERSION:
            raise InputError(
                f"the saved Kafka position has format {data[len(_MAGIC)]}, and this version "
                f"reads {_VERSION}; upgrade streamd"
            )
        return msgspec.msgpack.decode(memoryview(data)[len(_MAGIC) + 1 :], type=cls)


def _array(data: bytes, kind: str) -> Any:
    return np.frombuffer(data, kind).copy()


def _pack_text(column: pa.LargeStringArray) -> tuple[bytes, bytes]:
    _, offsets, text = pa.concat_arrays([column]).buffers()  # a copy that starts at 0
    return offsets.to_pybytes()[: 8 * (len(column) + 1)], text.to_pybytes() if text else b""


def _unpack_text(offsets: bytes, text: bytes) -> pa.LargeStringArray:
    return string_column(_array(offsets, "<i8"), text)
