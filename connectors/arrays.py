"""Between NumPy, Arrow and lists. Arrow's own converters import pandas wherever it is installed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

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


def strings(values: Iterable[str]) -> pa.LargeStringArray:
    """Any column of text as the one string type that batches hold."""
    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if isinstance(values, pa.Array):
        return values if values.type == pa.large_string() else values.cast(pa.large_string())
    texts = values if isinstance(values, Sequence) else list(values)
    joined = "".join(texts)
    pieces = texts if joined.isascii() else map(str.encode, texts)
    sizes = (
        np.fromiter(map(len, pieces), np.int64, len(texts))
        if joined
        else np.zeros(len(texts), np.int64)
    )
    return string_column(offsets_of(sizes), joined.encode())


def string_column(offsets: Array, text: Array | bytes | memoryview) -> pa.LargeStringArray:
    """The inverse of `string_buffers`."""
    buffers = pa.py_buffer(offsets), pa.py_buffer(text)
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, *buffers)


def text_scalar(text: str) -> pa.Scalar:
    return strings([text])[0]


def string_buffers(column: pa.LargeStringArray) -> tuple[Array, Array]:
    """Read-only views of a column's `n + 1` offsets and of the UTF-8 bytes that they point into."""
    _, offsets, text = column.buffers()
    bounds = np.zeros(1, np.int64)
    if len(column):
        bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    data = np.frombuffer(text or b"", np.uint8)
    bounds.flags.writeable = data.flags.writeable = False
    return bounds, data


def byte_lengths(column: pa.LargeStringArray) -> Array:
    offsets = string_buffers(column)[0]
    return offsets[1:] - offsets[:-1]


def blanks(count: int) -> pa.LargeStringArray:
    """A column of empty texts."""
    return string_column(np.zeros(count + 1, np.int64), b"")


def ranges(first: Array, records: slice | Array) -> tuple[Array, Any]:
    """Where record `i` owns the items `first[i]:first[i + 1]`, select some records.

    Returns their own offsets, from 0, and their items: a slice for a slice, or else indices.
    """
    if isinstance(records, slice):
        offsets = first[records.start : records.stop + 1]
        return offsets - offsets[0], slice(offsets[0], offsets[-1])
    sizes = first[records + 1] - first[records]
    offsets = offsets_of(sizes)
    return offsets, np.repeat(first[records] - offsets[:-1], sizes) + np.arange(offsets[-1])


def offsets_of(sizes: Array) -> Array:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def picked(column: Any, which: slice | Array) -> Any:
    """Part of a NumPy or Arrow column: a view for a slice, and a copy for an array of indices."""
    if isinstance(which, slice) or isinstance(column, np.ndarray):
        return column[which]
    return column.take(to_arrow(which))


def end_to_end(columns: Sequence[Any]) -> Any:
    """NumPy or Arrow columns as one."""
    is_numpy = isinstance(columns[0], np.ndarray)
    return np.concatenate(columns) if is_numpy else pa.concat_arrays(columns)


def joined(*parts: pa.Array | str) -> pa.LargeStringArray:
    """For each row, its texts in these columns one after another. A `str` goes into every row."""
    import pyarrow.compute as pc

    columns = [text_scalar(part) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*columns, text_scalar(""))
