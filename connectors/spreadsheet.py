"""Writing CSV that a spreadsheet opens safely: a node named `=1+1` stays text."""

from __future__ import annotations

import re
import string
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.arrays import (
    Array,
    joined,
    string_buffers,
    strings,
    text_scalar,
    to_arrow,
    to_numpy,
)

_FORMULA = r"^(?:[\t\r\n]|\s*[-=+@＝＋－＠])"  # noqa: RUF001
_NUMBER = r"^[-+][0-9]+(?:\.[0-9]+)?$"
_NEEDS_QUOTES = '[,;"\t\r\n]|^#'  # a regional spreadsheet would split at a semicolon
_PLAIN = (string.ascii_letters + string.digits).encode()
_ROWS_AT_A_TIME = 65_536


def write_csv(stream: TextIO, columns: Mapping[str, Any]) -> None:
    """Columns are lists, NumPy arrays or Arrow arrays. Numbers keep every digit."""
    write_header(stream, columns)
    for start in range(0, len(next(iter(columns.values()), ())), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        write_rows(stream, [column[rows] for column in columns.values()])


def write_header(stream: TextIO, names: Iterable[str]) -> None:
    write_rows(stream, [[name] for name in names])


def write_rows(stream: TextIO, columns: Iterable[Any]) -> None:
    """Some of a table's rows, as columns of the kinds that `write_csv` takes."""
    rows = pc.binary_join_element_wise(*map(_cells, columns), text_scalar(","))
    offsets, text = string_buffers(joined(rows, "\n"))
    stream.write(str(text[offsets[0] : offsets[-1]].data, "utf-8"))


def _cells(column: Any) -> pa.LargeStringArray:
    if isinstance(column, np.ndarray) and column.dtype == np.float64:
        return _floats(column)
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        column = to_arrow(column)
    if not isinstance(column, pa.Array):
        values = column.tolist() if isinstance(column, np.ndarray) else column
        return _quoted(strings([_cell(value) for value in values]))
    if column.type == pa.float64():
        return pc.if_else(column.is_valid(), _floats(to_numpy(column, np.float64)), text_scalar(""))
    text = column.cast(pa.large_string()).fill_null(text_scalar(""))
    if pa.types.is_integer(column.type) or _is_plain(text):
        return text
    if (formula := pc.match_substring_regex(text, _FORMULA)).true_count:
        formula = pc.and_not(formula, pc.match_substring_regex(text, _NUMBER))
        text = pc.if_else(formula, joined("'", text), text)
    return _quoted(text)


def _floats(values: Array) -> pa.LargeStringArray:
    """As `repr` writes them. Arrow has the same digits, but its own ways with an exponent."""
    text = to_arrow(np.ascontiguousarray(values)).cast(pa.large_string())
    text = pc.if_else(pc.match_substring(text, "."), text, joined(text, ".0"))
    others = np.flatnonzero(~((values == 0) | ((abs(values) >= 1e-4) & (abs(values) < 1e9))))
    order = np.arange(len(values))
    order[others] = len(values) + np.arange(len(others))
    written = strings(list(map(repr, values[others].tolist())))
    return pa.concat_arrays([text, written]).take(to_arrow(order))


def _is_plain(text: pa.LargeStringArray) -> bool:
    """Whether it has only letters and digits, as most addresses do."""
    offsets, data = string_buffers(text)
    return not data[offsets[0] : offsets[-1]].tobytes().translate(None, _PLAIN)


def _cell(value: object) -> str:
    """Text gets an apostrophe before it, if a spreadsheet would run it as a formula."""
    if isinstance(value, int | float | np.number):
        return str(value)
    text = "" if value is None else str(value)
    is_formula = re.match(_FORMULA, text) and not re.fullmatch(_NUMBER, text)
    return f"'{text}" if is_formula else text


def _quoted(text: pa.Array) -> pa.LargeStringArray:
    if not (special := pc.match_substring_regex(text, _NEEDS_QUOTES)).true_count:
        return text
    return pc.if_else(special, joined('"', pc.replace_substring(text, '"', '""'), '"'), text)
