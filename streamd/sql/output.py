"""A query's result as CSV, written as it comes."""

from __future__ import annotations

from typing import TextIO

import duckdb

from connectors.spreadsheet import write_header, write_rows

_ROWS_AT_A_TIME = 16_384
_NESTED = ("list", "array", "struct", "map", "union")
_WITHOUT_EMPTY_FRACTION = r"regexp_replace(strftime({}, '%Y-%m-%dT%H:%M:%S.%f'), '\.?0*$', '')"


def write_result(result: duckdb.DuckDBPyRelation, stream: TextIO) -> None:
    """Times are ISO times in UTC, nested values are JSON, and NULL is an empty cell."""
    cells = (f"{_cell(f'#{at}', type.id)} AS c{at}" for at, type in enumerate(result.types, 1))
    batches = iter(result.project(", ".join(cells)).to_arrow_reader(_ROWS_AT_A_TIME))
    batch = next(batches, None)  # most errors come here, before anything is written
    write_header(stream, result.columns)
    while batch is not None:
        write_rows(stream, batch.columns)
        batch = next(batches, None)
    stream.flush()


def _cell(column: str, type: str) -> str:
    """SQL for a column as a float or as text."""
    if type == "double":
        return column
    if type == "float":
        return f"{column}::VARCHAR::DOUBLE"  # by its digits, so that 0.1 stays 0.1
    if type.startswith("timestamp"):
        moment = _WITHOUT_EMPTY_FRACTION.format(f"{column}::TIMESTAMP")
        return f"CASE WHEN isfinite({column}) THEN {moment} || 'Z' ELSE {column}::VARCHAR END"
    return f"to_json({column})::VARCHAR" if type in _NESTED else f"{column}::VARCHAR"
