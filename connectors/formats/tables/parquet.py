"""Parquet: edge lists, and the tables of BigQuery and the ETL tools."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.events import EventBatch
from connectors.formats.bitcoin import etl
from connectors.formats.checks import with_rejects
from connectors.formats.context import InputContext
from connectors.formats.json.records import JsonRecords
from connectors.formats.ledgers.cells import as_text
from connectors.formats.ledgers.plan import plan_of
from connectors.formats.ledgers.review import SAMPLE_ROWS
from connectors.formats.problems import (
    DamageError,
    NoGraphError,
    Problems,
    excerpt,
    quoted,
    stopping_at_ambiguity,
)
from connectors.formats.roles import has_ends
from connectors.formats.streams import Expansion
from connectors.formats.tables.layout import Layout
from connectors.formats.tables.rows import Rows

_EDGE_ROWS, _TRANSACTION_ROWS = 32_768, 2048  # at a time
_BUFFER_BYTES = 1 << 20


def read_parquet(
    file: IO[bytes], context: InputContext, expansion: Expansion
) -> Iterator[EventBatch]:
    """The rows of a Parquet file, which must be able to seek."""
    try:
        table = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        expansion.add(sum(group.total_byte_size + group.num_rows for group in groups))
        names = table.schema_arrow.names
        if not context.columns and etl.matches(names):
            wanted = [name for name in names if name in etl.Record.__struct_fields__]
            yield from _records(table, wanted, context)
        elif any(pa.types.is_nested(field.type) for field in table.schema_arrow):
            yield from _records(table, names, context)
        else:
            yield from _edges(table, names, context)
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise DamageError(f"the Parquet data cannot be read ({excerpt(str(error))})") from None


def _edges(table: pq.ParquetFile, names: list[str], context: InputContext) -> Iterator[EventBatch]:
    plan = plan_of(names, context)
    if not has_ends(plan.roles):
        raise NoGraphError(
            f"no source and target among its columns {quoted(', '.join(names))}; name them, as in "
            "--columns source=NAME,target=NAME"
        )
    head = next(table.iter_batches(SAMPLE_ROWS, use_threads=False), None)
    if head is None:
        return
    head.validate(full=True)
    texts = [as_text(_plain(column)).to_pylist() for column in head.columns]
    layout = Layout("edges", 0, len(names), names, plan)
    rows, first = Rows(context, layout, [*zip(*texts, strict=True)], "row"), 1
    context.note(f"Parquet, {rows}")
    roles = rows.plan.roles
    kept = sorted(set(roles.values()))
    # By number, as two columns may have one name.
    for part in table.reader.iter_batches(_EDGE_ROWS, range(table.num_row_groups), kept, False):
        part.validate(full=True)
        columns = {at: _plain(part.column(kept.index(at))) for at in roles.values()}

        def quote(row: int, columns: Any = columns, first: int = first) -> str:
            cells = (as_text(column[row - first :][:1])[0].as_py() for column in columns.values())
            return excerpt(",".join(cells))

        yield rows.of_columns(columns, np.arange(first, first + len(part)), [], quote)
        first += len(part)


def _records(
    table: pq.ParquetFile, wanted: list[str], context: InputContext
) -> Iterator[EventBatch]:
    """Nested rows are read as the JSON objects that they stand for."""
    reader, first = JsonRecords(context), 1
    for part in table.iter_batches(_TRANSACTION_ROWS, columns=wanted, use_threads=False):
        part.validate(full=True)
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


def _as_json_has_it(type: pa.DataType) -> pa.DataType:
    if pa.types.is_decimal(type) or pa.types.is_temporal(type):
        return pa.string()
    if pa.types.is_struct(type):
        return pa.struct([field.with_type(_as_json_has_it(field.type)) for field in type])
    if pa.types.is_list(type) or pa.types.is_large_list(type):
        return pa.large_list(_as_json_has_it(type.value_type))
    return type
