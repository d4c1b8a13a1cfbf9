"""Parquet: edge lists, and the tables of BigQuery and the ETL tools."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.events import EventBatch
from connectors.formats import limits
from connectors.formats.bitcoin import etl
from connectors.formats.checks import with_rejects
from connectors.formats.columns import describe, has_ends
from connectors.formats.context import InputContext
from connectors.formats.json.records import JsonRecords
from connectors.formats.ledgers import PROFILES, ethereum_etl, profile_of
from connectors.formats.problems import DamageError, NoGraphError, Problems, excerpt, quoted
from connectors.formats.tables.edges import as_text
from connectors.formats.tables.layout import Layout
from connectors.formats.tables.rows import Rows

_EDGE_ROWS, _TRANSACTION_ROWS = 32_768, 2048  # at a time
_BUFFER_BYTES = 1 << 20
_CHAIN_COLUMNS = frozenset(
    (*etl.Record.__struct_fields__, *(name for each in PROFILES for name in each.fields))
)


def read_parquet(file: IO[bytes], context: InputContext) -> Iterator[EventBatch]:
    """The rows of a Parquet file, which must be able to seek."""
    try:
        packed_bytes = file.seek(0, 2)
        table = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        groups = map(table.metadata.row_group, range(table.num_row_groups))
        most = limits.EXPANSION_GRACE_BYTES + limits.EXPANSION * packed_bytes
        if sum(group.total_byte_size + group.num_rows for group in groups) > most:
            raise DamageError(f"it expands more than {limits.EXPANSION} times")
        names = table.schema_arrow.names
        if not context.columns and (profile_of(names) or etl.matches(names)):
            yield from _transactions(table, context)
        else:
            yield from _edges(table, names, context)
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise DamageError(f"the Parquet data cannot be read ({excerpt(str(error))})") from None


def _edges(table: pq.ParquetFile, names: list[str], context: InputContext) -> Iterator[EventBatch]:
    roles = context.columns.for_header(names)
    if not has_ends(roles) or max(roles.values()) >= len(names):
        raise NoGraphError(
            f"no source and target among its columns {quoted(', '.join(names))}; name them, as in "
            "--columns source=NAME,target=NAME"
        )
    context.note(f"Parquet, {describe(roles, names)}")
    rows, first = Rows(context, Layout("edges", 0, len(names), names, roles), "row"), 1
    wanted = sorted({names[at] for at in roles.values()})
    for part in table.iter_batches(_EDGE_ROWS, columns=wanted, use_threads=False):
        part.validate(full=True)
        columns = {at: _plain(part.column(names[at])) for at in roles.values()}

        def quote(row: int, columns: Any = columns, first: int = first) -> str:
            cells = (as_text(column[row - first :][:1])[0].as_py() for column in columns.values())
            return excerpt(",".join(cells))

        yield rows.of_columns(columns, np.arange(first, first + len(part)), [], quote)
        first += len(part)


def _transactions(table: pq.ParquetFile, context: InputContext) -> Iterator[EventBatch]:
    reader, first = JsonRecords(context), 1
    wanted = [name for name in table.schema_arrow.names if name in _CHAIN_COLUMNS]
    for part in table.iter_batches(_TRANSACTION_ROWS, columns=wanted, use_threads=False):
        part.validate(full=True)
        fields = [field.with_type(_as_json_has_it(field.type)) for field in part.schema]
        yield _of_records(part.cast(pa.schema(fields)).to_pylist(), first, reader, context)
        first += len(part)


def _of_records(
    records: list[Any], first: int, reader: JsonRecords, context: InputContext
) -> EventBatch:
    problems: Problems = []
    context.note_tokens(ethereum_etl.token_of(r) for r in records if "token_address" in r)
    batch, _ = reader.convert(records, problems)
    return with_rejects(
        batch,
        problems,
        lambda at: f"{context.name} row {first + at}",
        lambda at: excerpt(str(records[at])),
    )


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
