"""Columns, as text or typed, to arrays of numbers and times."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from connectors.arrays import (
    Array,
    byte_lengths,
    joined,
    string_buffers,
    strings,
    text_scalar,
    to_arrow,
    to_numpy,
)
from connectors.formats import amounts, times
from connectors.formats.checks import trimmed
from connectors.formats.context import InputContext
from connectors.formats.problems import AmbiguityError, RecordError, quoted

T = TypeVar("T")

_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[,.\s']\d{3})+")
_MOST_UNITS = 2**256


@dataclass
class Spelling:
    """How one file writes numbers and dates, as far as it has shown."""

    decimal: str
    date_order: str
    regional: bool = False  # in a file with semicolons, 1.234 may well be over a thousand

    @classmethod
    def of(cls, context: InputContext, *, regional: bool = False) -> Spelling:
        """What the settings say."""
        return cls(context.settings.decimal, context.settings.date_order, regional)


class Cells:
    """Converts the columns of one batch of rows, and collects the reason to refuse each row."""

    def __init__(self, context: InputContext, spelling: Spelling) -> None:
        self._context, self._spelling = context, spelling
        self.refused: dict[int, str] = {}

    def refuse(self, rows: Array, reason: str) -> None:
        """Refuse the rows that the mask marks. A row keeps its first reason."""
        for row in np.flatnonzero(rows).tolist():
            self.refused.setdefault(row, reason)

    def each(
        self, column: pa.Array, parse: Callable[[str], T], default: T, subject: str = ""
    ) -> tuple[list[T], Array]:
        """Parse each distinct text once: the results, and for each row the index of its own."""
        encoded = as_text(column).dictionary_encode()
        codes = to_numpy(encoded.indices, np.int32)
        values, reasons = [], {}
        for code, text in enumerate(encoded.dictionary.to_pylist()):
            try:
                values.append(parse(text))
            except RecordError as error:
                if isinstance(error, AmbiguityError) and not self._context.streaming:
                    error.row = int(np.argmax(codes == code))
                    raise
                values.append(default)
                reasons[code] = f"{subject}{error}"
        for row in np.flatnonzero(np.isin(codes, list(reasons))).tolist() if reasons else ():
            self.refused.setdefault(row, reasons[int(codes[row])])
        return values, codes

    def mapped(
        self, column: pa.Array, parse: Callable[[str], T], default: T, subject: str = ""
    ) -> Array:
        """Each row's parsed value, of the type of `default`: (n,)."""
        values, codes = self.each(column, parse, default, subject)
        return np.array(values, np.asarray(default).dtype)[codes]

    def rewritten(
        self, column: pa.Array, rewrite: Callable[[str], str], default: str = "", subject: str = ""
    ) -> pa.LargeStringArray:
        """Each row's text as `rewrite` gives it."""
        texts, codes = self.each(column, rewrite, default, subject)
        return strings(texts).take(to_arrow(codes))

    def numbers(self, column: pa.Array, role: str) -> tuple[Array, pa.Array | None]:
        """(n,) floats, NaN where empty; and the texts, if some may name a currency."""
        if _is_number(column):
            return _floats(column), None
        column, spelling = trimmed(as_text(column)), self._spelling
        plainly = spelling.decimal == "point" or (
            spelling.decimal == "auto" and not spelling.regional
        )
        if plainly and (values := _cast(column, pa.float64())) is not None:
            return _floats(values), None
        if spelling.decimal == "auto" and not self._context.streaming:
            spelling.decimal = amounts.decimal_mark(column.unique().to_pylist())
            if spelling.decimal == "comma":
                self._context.note("numbers have a decimal comma")
        if spelling.decimal == "comma" and not _holds(column, "."):
            import pyarrow.compute as pc

            if (values := _cast(pc.replace_substring(column, ",", "."), pa.float64())) is not None:
                return _floats(values), None
        parse = partial(
            amounts.parse_amount, decimal=spelling.decimal, point_is_usual=not spelling.regional
        )
        found = self.mapped(
            column, lambda text: parse(text) if text else np.nan, 0.0, f"the {role} "
        )
        return found, column

    def scaled(self, column: pa.Array, decimals: Array, role: str) -> Array:
        """Counts of a smallest unit, in whole units and correctly rounded: (n,), 0 where empty."""
        import pyarrow.compute as pc

        digits = trimmed(as_text(column))
        if not pc.all(pc.match_substring_regex(digits, "^[0-9]{1,76}$")).as_py():
            digits = self.rewritten(
                digits, lambda text: str(whole_number(text)), "0", f"the {role} "
            )
        return _floats(joined(digits, "e-", strings(to_arrow(decimals))))

    def times(self, column: pa.Array, of_day: pa.Array | None, *, dated: bool) -> Array:
        """(n,) epoch seconds, NaN where empty. In a `dated` column, 20240304 and 45355 are days."""
        spelling = self._spelling
        if of_day is not None:
            column = _date_and_time(as_text(column), trimmed(as_text(of_day)))
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(column.type):
            return _seconds(column)
        if not _is_number(column):
            column = trimmed(as_text(column))
        if (numbers := _cast(column, pa.float64())) is not None:
            values = _floats(numbers)
            might_be_days = (values > 1.9e13) & (values < 2.1e13) | (dated & (values < 1e8))
            if not might_be_days.any() and np.isnan(values).sum() == numbers.null_count:
                return times.epoch_seconds(values)
        else:
            for zone in ("UTC", None):
                if (moments := _cast(column, pa.timestamp("us", zone))) is not None:
                    return _seconds(moments)
        column = as_text(column)
        if spelling.date_order == "auto" and not self._context.streaming:
            spelling.date_order = times.date_order(column.unique().to_pylist())
            if spelling.date_order != "auto":
                first = "day" if spelling.date_order == "dmy" else "month"
                self._context.note(f"dates have the {first} first")
        parse = partial(times.parse_time, order=spelling.date_order, dated=dated)
        return self.mapped(column, lambda text: parse(text) if text else np.nan, 0.0)


def as_text(column: pa.Array) -> pa.LargeStringArray:
    """Any column as text, with "" for null."""
    try:
        text = strings(column)
        is_text = not (_is_binary(column) and _holds(text, "\0"))
    except pa.ArrowInvalid:
        is_text = False
    if not is_text:  # the bytes of a hash, an address or a large number
        return strings([f"0x{value.hex()}" if value else "" for value in column.to_pylist()])
    return text.fill_null(text_scalar("")) if text.null_count else text


def is_empty(column: pa.Array) -> Array:
    """Which cells hold nothing: (n,) bool."""
    if not _is_number(column):
        return byte_lengths(trimmed(as_text(column))) == 0
    if column.null_count:
        return to_numpy(column.is_null(), np.bool_)
    return np.zeros(len(column), np.bool_)


def whole_number(text: str) -> int:
    """Decimal or hex; 0 if empty. Spreadsheets and warehouses turn large values into 7.4E+18."""
    text = text.strip().lower()
    if text in ("", "0x"):
        return 0
    digits = re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text
    try:
        number = int(text, 16) if text.startswith("0x") else Decimal(digits.replace(",", ".", 1))
        if (
            0 <= number < _MOST_UNITS
            and number == int(number)
            and ("e" in text or "," not in digits)
        ):
            return int(number)
    except (InvalidOperation, ValueError):
        pass
    raise RecordError(f"{quoted(text)} is not a whole number of the smallest unit")


def are_spreadsheet_days(column: pa.Array) -> bool:
    """Whether it holds days from 1900, of the years 2000 to 2050, with a time of day."""
    is_text = pa.types.is_large_string(column.type)
    numbers = _cast(column, pa.float64()) if is_text or _is_number(column) else None
    values = np.zeros(0) if numbers is None else _floats(numbers)
    values = values[np.isfinite(values)]
    return bool(((values >= 36_526) & (values < 55_153)).all() and (values % 1).any())


def _is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _is_binary(column: pa.Array) -> bool:
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return any(test(column.type) for test in tests)


def _holds(column: pa.LargeStringArray, character: str) -> bool:
    offsets, text = string_buffers(column)
    return bool((text[offsets[0] : offsets[-1]] == ord(character)).any())


def _cast(column: pa.Array, wanted: pa.DataType) -> pa.Array | None:
    """The column in another type, empty text as null; None unless every value converts."""
    if _is_number(column):
        return column.cast(wanted, safe=False)
    if not (filled := byte_lengths(column) > 0).all():
        validity = pa.py_buffer(np.packbits(filled, bitorder="little"))
        offsets, text = map(pa.py_buffer, string_buffers(column))
        column = pa.LargeStringArray.from_buffers(len(column), offsets, text, validity)
    try:
        column[:8].cast(wanted)  # a cast that fails on every row is slow
        return column.cast(wanted)
    except pa.ArrowInvalid:
        return None


def _floats(column: pa.Array) -> Array:
    values = to_numpy(column.cast(pa.float64(), safe=False), np.float64)
    if column.null_count:
        return np.where(to_numpy(column.is_valid(), np.bool_), values, np.nan)
    return values


def _seconds(moments: pa.Array) -> Array:
    return _floats(moments.cast(pa.int64())) / _TICKS[moments.type.unit]


def _date_and_time(date: pa.Array, time: pa.Array) -> pa.LargeStringArray:
    """Beside a date, a column called time holds either the time of day or a whole timestamp."""
    import pyarrow.compute as pc

    day = pc.replace_substring_regex(trimmed(date), "[ T]00:00:00(\\.0+)?$", "")
    of_day = pc.match_substring_regex(time, r"^(\d\d?:\d\d|$)")
    return pc.if_else(of_day, joined(day, " ", time), time)


def where(mask: Array, chosen: pa.Array | str, others: pa.Array) -> pa.Array:
    """The texts of `chosen` in the rows that the mask marks, and those of `others` elsewhere."""
    if not mask.any():
        return others
    import pyarrow.compute as pc

    chosen = text_scalar(chosen) if isinstance(chosen, str) else chosen
    return pc.if_else(to_arrow(mask), chosen, others)
