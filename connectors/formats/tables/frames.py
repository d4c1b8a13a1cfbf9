"""Tables in memory: pandas, Polars, Arrow, and whatever else gives an Arrow stream.

Each becomes an Arrow table, which is read as a Parquet file's columns are. Neither pandas nor
Polars is imported here: a caller who holds one of their tables has done that.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.context import InputContext
from connectors.formats.limits import EXACT_INTEGERS
from connectors.formats.problems import excerpt

_UNCONVERTIBLE = (pa.ArrowException, TypeError, ValueError, OverflowError)


def is_frame(value: object) -> bool:
    """Whether it is a table that `as_arrow` takes."""
    return hasattr(type(value), "__arrow_c_stream__") or any(
        _is_a(value, *kind) for kind in (("pandas", "DataFrame"), ("polars", "LazyFrame"))
    )


def as_arrow(frame: Any) -> pa.Table:
    """The same rows and columns, with their memory shared where the types allow."""
    try:
        if _is_a(frame, "pandas", "DataFrame"):
            return _of_pandas(frame)
        if _is_a(frame, "polars", "DataFrame") or _is_a(frame, "polars", "LazyFrame"):
            return _of_polars(frame.lazy().collect())
        return pa.RecordBatchReader.from_stream(frame).read_all()
    except _UNCONVERTIBLE as error:
        raise InputError(
            f"the {type(frame).__name__} cannot be read as a table of transfers "
            f"({excerpt(str(error))})"
        ) from error


def read_frame(table: pa.Table, context: InputContext) -> Iterator[EventBatch]:
    """The rows of a table. A message counts them from 1, whatever a frame's index says."""
    from connectors.formats.tables.parquet import TypedTable, read_typed

    def parts(size: int, columns: Sequence[int]) -> Iterator[pa.RecordBatch]:
        chosen = table.select(columns)
        schema = pa.schema([field.with_type(_without_views(field.type)) for field in chosen.schema])
        for start in range(0, len(chosen), size):  # however the table itself is cut
            yield from chosen.slice(start, size).cast(schema).combine_chunks().to_batches()

    try:
        yield from read_typed(TypedTable("in memory", table.schema, parts), context)
    except pa.ArrowException as error:
        raise InputError(f"{context.name} cannot be read ({excerpt(str(error))})") from error


def _is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _of_pandas(frame: Any) -> pa.Table:
    """An index that has a name, such as the time, is a column too."""
    columns = [(str(name), values) for name, values in frame.items()]
    columns += [
        (str(name), frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    arrays = [_pandas_column(values) for _, values in columns]
    return pa.Table.from_arrays(arrays, [name for name, _ in columns])


def _pandas_column(values: Any) -> pa.Array:
    if values.dtype == np.float64 and values.hasnans:
        # One missing value makes floats of whole numbers, and 4.1e+15 of an account's number.
        known = values.dropna().to_numpy()
        if ((np.abs(known) <= EXACT_INTEGERS) & (known == np.floor(known))).all():
            return pa.array(values, pa.int64(), from_pandas=True)
    try:
        column = pa.array(values, from_pandas=True)
        if not isinstance(column.type, pa.BaseExtensionType):
            return column
    except _UNCONVERTIBLE:
        pass
    # Mixed types, amounts of wei beyond 64 bits, periods: as a CSV file would have them.
    cells = zip(values, values.isna(), strict=True)
    return pa.array([None if missing else str(cell) for cell, missing in cells], pa.large_string())


def _of_polars(frame: Any) -> pa.Table:
    """Arrow has no integers of 128 bits and no Python objects, so those go as text."""
    polars = sys.modules["polars"]
    texts = [
        polars.Series(column.name, [it if it is None else str(it) for it in column], polars.String)
        for column in frame.get_columns()
        if str(column.dtype) in ("Int128", "UInt128", "Object")
    ]
    return frame.with_columns(texts).to_arrow()


def _without_views(type: pa.DataType) -> pa.DataType:
    """Few of Arrow's functions take the view types."""
    if pa.types.is_dictionary(type):
        return pa.dictionary(type.index_type, _without_views(type.value_type))
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(
        type, type
    )
