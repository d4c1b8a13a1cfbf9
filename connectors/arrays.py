"""Between NumPy, Arrow and lists. Arrow's own converters import pandas wherever it is installed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from connectors.events import strings

Array = NDArray[Any]


def to_arrow(values: Array) -> pa.Array:
    if values.dtype == np.bool_:
        bits = pa.py_buffer(np.packbits(values, bitorder="little"))
        return pa.Array.from_buffers(pa.bool_(), len(values), [None, bits])
    buffer = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def to_numpy(column: pa.Array, dtype: Any) -> Array:
    """A read-only view of a column of fixed width. What stands under a null is undefined."""
    if not len(column):
        return np.empty(0, dtype)
    if column.type == pa.bool_():
        return to_numpy(column.cast(pa.uint8()), np.bool_)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))[column.offset :]


def text_column(values: Sequence[str]) -> pa.LargeStringArray:
    text = "".join(values)
    if not text.isascii():
        return strings(values)
    offsets = np.zeros(len(values) + 1, np.int64)
    if text:
        np.cumsum(np.fromiter(map(len, values), np.int64, len(values)), out=offsets[1:])
    buffers = pa.py_buffer(offsets), pa.py_buffer(text.encode())
    return pa.LargeStringArray.from_buffers(len(values), *buffers)


def text_scalar(text: str) -> pa.Scalar:
    return text_column([text])[0]


def text_buffers(column: pa.LargeStringArray) -> tuple[Array, Array]:
    """The offsets, (n + 1,), and the bytes that they point into."""
    _, offsets, text = column.buffers()
    if not len(column):
        return np.zeros(1, np.int64), np.empty(0, np.uint8)
    starts = np.frombuffer(offsets, np.int64, column.offset + len(column) + 1)[column.offset :]
    return starts, np.frombuffer(text or b"", np.uint8)


def byte_lengths(column: pa.LargeStringArray) -> Array:
    offsets = text_buffers(column)[0]
    return offsets[1:] - offsets[:-1]


def offsets_of(sizes: Array) -> Array:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets
