"""State on its way to or from a checkpoint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

T = TypeVar("T")

# Named one-dimensional arrays of plain numbers. Names nest with "/": "graph/weight".
Saved = Mapping[str, NDArray[Any]]


def nest(prefix: str, saved: Saved) -> dict[str, NDArray[Any]]:
    return {f"{prefix}/{name}": array for name, array in saved.items()}


def part(prefix: str, saved: Saved) -> dict[str, NDArray[Any]]:
    """The inverse of `nest`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): a for name, a in saved.items() if name.startswith(start)}


def pack(record: object) -> NDArray[np.uint8]:
    """A typed record as MessagePack, which unlike JSON keeps infinities."""
    return np.frombuffer(msgspec.msgpack.encode(record), np.uint8)


def unpack(array: NDArray[np.uint8], shape: type[T]) -> T:
    return msgspec.msgpack.decode(array.tobytes(), type=shape)


def string_buffers(column: pa.LargeStringArray) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Read-only views of a column's `n + 1` offsets and of the UTF-8 bytes that they point into."""
    _, offsets, text = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    data = np.frombuffer(text or b"", np.uint8)
    bounds.flags.writeable = data.flags.writeable = False
    return bounds, data


def string_column(offsets: NDArray[np.int64], text: NDArray[np.uint8]) -> pa.LargeStringArray:
    """The inverse of `string_buffers`."""
    return pa.LargeStringArray.from_buffers(
        len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text)
    )
