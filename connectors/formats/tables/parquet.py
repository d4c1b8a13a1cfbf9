"""Columns with types, in Parquet or in memory: edge lists, and BigQuery's and the ETL tools'."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.arrays import strings
from connectors.events import EventBatch
from connectors.formats.bitcoin import etl
from connectors.formats.checks import with_rejects
from connectors.formats.context import InputContext
from connectors.formats.evm.layouts import is_flat_trace
from connectors.formats.json.records import JsonRecords
from connectors.formats.ledgers.cells import as_text
from connectors.formats.ledgers.plan import plan_of
from connectors.formats.ledgers.review import SAMPLE_ROWS
from connectors.formats.limits import EXACT_INTEGERS
from connectors.formats.partitions import columns_in_path
from connectors.formats.problems import (
    DamageError,
    NoGraphError,
    Problems,
    excerpt,
    quoted,
    stopping_at_ambiguity,
)
from connectors.formats.roles import has_ends, usual_roles
from connectors.formats.streams import Expansion
from connectors.formats.tables.layout import Layout
from connectors.formats.tables.rows import Rows

_EDGE_ROWS, _TRANSACTION_ROWS = 32_768, 2048  # at a time
_BUFFER_BYTES = 1 << 20
_NAMES = ("source", "target", "id", "transaction")  # the roles whose values are no quantities


class TypedTable(NamedTuple):
    format: str  # for the note on how it was read
    schema: pa.Schema
    # Reads it from its start: so many rows at a time, of the columns with these rising numbers.
    parts: Callable[[int, Sequence[int]], Iterator[pa.RecordBatch]]


def read_parquet(
    file: IO[bytes], context: InputContext, expansion: Expansion
) -> Iterator[EventBatch]:
    """The rows of a Parquet file, which must be able to seek."""
    try:
        table = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        expansion.add(sum(group.total_byte_size + group.num_rows for group in groups))

        def parts(size: int, columns: Sequence[int]) -> Iterator[pa.RecordBatch]:
            if _is_nested(schema):
                names = [schema.names[at] for at in columns]
                return table.iter_batches(size, columns=names, use_threads=False)
            # By number, as two columns may have one name.
            return table.reader.iter_batches(size, range(table.num_row_groups), columns, False)

        schema = table.schema_arrow
        in_path = columns_in_path(context.name, schema.names)
        yield from read_typed(
            _with_constants(TypedTable("Parquet", schema, parts), in_path), context
        )
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise DamageError(f"the Parquet data cannot be read ({excerpt(str(error))})") from None


def read_typed(table: TypedTable, context: InputContext) -> Iterator[EventBatch]:
    """The rows of a table, as transactions, as nested records or as edges."""
    names = table.schema.names
    if not context.columns and etl.matches(names):
        wanted = [at for at, name in enumerate(names) if name in etl.Record.__struct_fields__]
        return _records(table, wanted, context)
    if _is_nested(table.schema) or (is_flat_trace(names) and not context.columns):
        return _records(table, range(len(names)), context)
    return _edges(table, names, context)


def _with_constants(table: TypedTable, values: Mapping[str, str]) -> TypedTable:
    """The table with more columns at its end, each of which has one value in every row."""
    width, added = len(table.schema), [pa.field(name, pa.string()) for name in values]

    def parts(size: int, columns: Sequence[int]) -> Iterator[pa.RecordBatch]:
        for part in table.parts(size, [at for at in columns if at < width]):
            for field in (added[at - width] for at in columns if at >= width):
                part = part.append_column(field, pa.repeat(values[field.name], len(part)))
            yield part

    return TypedTable(table.format, pa.schema([*table.schema, *added]), parts) if values else table


def _is_nested(schema: pa.Schema) -> bool:
    return any(pa.types.is_nested(field.type) for field in schema)


def _edges(table: TypedTable, names: list[str], context: InputContext) -> Iterator[EventBatch]:
    plan = plan_of(names, context)
    if not has_ends(plan.roles):
        raise NoGraphError(
            f"no source and target among its columns {quoted(', '.join(names))}; name them, as in "
            "--columns source=NAME,target=NAME"
        )
    head = next(table.parts(SAMPLE_ROWS, range(len(names))), None)
    if head is None:
        return
    head.validate(full=True)
    texts = [as_text(_plain(column)).to_pylist() for column in head.columns]
    layout = Layout("edges", 0, len(names), names, plan)
    rows, first = Rows(context, layout, [*zip(*texts, strict=True)], "row"), 1
    context.note(f"{table.format}, {rows}")
    roles = rows.plan.roles
    kept = sorted(set(roles.values()))
    for part in table.parts(_EDGE_ROWS, kept):
        part.validate(full=True)
        columns = {at: _plain(part.column(kept.index(at))) for at in roles.values()}
        columns |= {at: _as_names(columns[at]) for role, at in roles.items() if role in _NAMES}

        def quote(row: int, columns: Any = columns, first: int = first) -> str:
            cells = (as_text(column[row - first :][:1])[0].as_py() for column in columns.values())
            return excerpt(",".join(cells))

        yield rows.of_columns(columns, np.arange(first, first + len(part)), [], quote)
        first += len(part)


def _records(
    table: TypedTable, wanted: Sequence[int], context: InputContext
) -> Iterator[EventBatch]:
    """Nested rows are read as the JSON objects that they stand for."""
    reader, first = JsonRecords(context), 1
    for part in table.parts(_TRANSACTION_ROWS, wanted):
        part.validate(full=True)
        for role, at in usual_roles(tuple(part.schema.names)).items():
            if role in _NAMES:
                part = part.set_column(at, part.schema.names[at], _as_names(part.column(at)))
        fields = [field.with_type(_as_json_has_it(field.type)) for field in part.schema]
        yield _of_records(part.cast(pa.schema(fields)).to_pylist(), first, reader, context)
        first += len(part)


def _of_records(
    records: list[Any], first: int, reader: JsonRecords, context: InputContext
) -> EventBatch:
    def position(at: int) -> str:
        return f"{context.name} row {first + at}"

    problems: Problems = []
    with stopping_at_ambiguity(position):
        batch, _ = reader.convert(records, problems)
    return with_rejects(batch, problems, position, lambda at: excerpt(str(records[at])))


def _plain(column: pa.Array) -> pa.Array:
    """Decimals and short floats go by their digits, so that 0.1 is the 0.1 of a CSV file."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_decimal(column.type) or pa.types.is_float32(column.type):
        return column.cast(pa.large_string())
    return column


def _as_names(column: pa.Array) -> pa.Array:
    """One missing value makes pandas store whole numbers as floats: 4.1e+15 for an account."""
    if not pa.types.is_floating(column.type):
        return column
    return strings([_digits(number) for number in column.to_pylist()])


def _digits(number: float | None) -> str:
    if number is None or math.isnan(number):
        return ""
    return str(int(number)) if number % 1 == 0 and abs(number) <= EXACT_INTEGERS else str(number)


def _as_json_has_it(type: pa.DataType) -> pa.DataType:
    if pa.types.is_decimal(type) or pa.types.is_float32(type) or pa.types.is_temporal(type):
        return pa.string()
    if pa.types.is_struct(type):
        return pa.struct([field.with_type(_as_json_has_it(field.type)) for field in type])
    if pa.types.is_list(type) or pa.types.is_large_list(type):
        return pa.large_list(_as_json_has_it(type.value_type))
    return type
