"""Columns of a table, as text or typed, to edge events."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, byte_lengths, string_buffers, strings, text_scalar, to_numpy
from connectors.events import EventBatch, Kind
from connectors.formats import amounts, times
from connectors.formats.checks import kind_of, trimmed, valid_edges, without
from connectors.formats.columns import ATTRIBUTE, CURRENCY, TIME_OF_DAY, Roles, bare_name
from connectors.formats.context import InputContext
from connectors.formats.problems import AmbiguityError, Problems, RecordError

_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class EdgeTable:
    """Reads one file's rows, and remembers how that file spells numbers and dates."""

    def __init__(
        self,
        context: InputContext,
        roles: Roles,
        header: Sequence[str] | None,
        *,
        regional: bool = False,
    ) -> None:
        """In a `regional` file, one with semicolons, 1.234 may well be over a thousand."""
        self.roles = roles
        self._context, self._regional = context, regional
        self._decimal: str = context.settings.decimal
        self._date_order: str = context.settings.date_order
        time_name = bare_name(header[roles["time"]]) if header and "time" in roles else ""
        self._dated = "dat" in time_name
        self._named_time = "time" in time_name  # until its first values have been seen
        self._refused: dict[int, str] = {}

    def read(
        self, columns: Mapping[int, pa.Array], origin: Array, problems: Problems
    ) -> EventBatch:
        """`origin` numbers the rows for `problems`, and for the `row` of an `AmbiguityError`."""
        cells = {role: columns[at] for role, at in self.roles.items()}
        self._refused = {}
        try:
            batch = EventBatch.of_edges(
                as_text(cells["source"]),
                as_text(cells["target"]),
                self._amounts(cells["weight"], "weight", 1.0) if "weight" in cells else 1.0,
                self._times(cells) if "time" in cells else np.nan,
                trimmed(as_text(cells["id"])) if "id" in cells else None,
                self._each(as_text(cells["op"]), kind_of, "") if "op" in cells else Kind.TRANSFER,
            )
            attributes = {
                role.removeprefix(ATTRIBUTE): self._amounts(column, role, np.nan)
                for role, column in cells.items()
                if role.startswith(ATTRIBUTE)
            }
        except AmbiguityError as error:
            error.row = int(origin[error.row])
            raise
        batch = replace(batch, attributes=attributes)
        if "weight" in cells:
            self._note_doubts(cells, batch)
        return valid_edges(*without(batch, origin, self._refused, problems), problems)[0]

    def _note_doubts(self, cells: Mapping[str, pa.Array], batch: EventBatch) -> None:
        if CURRENCY in cells:
            self._context.note_currencies(trimmed(as_text(cells[CURRENCY]).unique()).to_pylist())
        weight = cells["weight"]
        if weight.null_count or weight.type == pa.large_string():
            blank = byte_lengths(as_text(weight)) == 0
            if (blank & (batch.kind == Kind.TRANSFER) & (byte_lengths(batch.target) > 0)).any():
                self._context.note("a row with an empty weight counts as 1")

    def _amounts(self, column: pa.Array, role: str, blank: float) -> Array:
        if _is_number(column):
            return _floats(column, blank)
        column = trimmed(as_text(column))
        plainly = self._decimal == "point" or (self._decimal == "auto" and not self._regional)
        if plainly and (values := _cast(column, pa.float64())) is not None:
            return _floats(values, blank)
        if self._decimal == "auto":
            self._decimal = amounts.decimal_mark(column.unique().to_pylist())
            if self._decimal == "comma":
                self._context.note("numbers have a decimal comma")
        if self._decimal == "comma" and not _holds(column, "."):
            import pyarrow.compute as pc

            if (values := _cast(pc.replace_substring(column, ",", "."), pa.float64())) is not None:
                return _floats(values, blank)
        parse = partial(
            amounts.parse_amount, decimal=self._decimal, point_is_usual=not self._regional
        )
        return self._each(column, lambda text: parse(text) if text else blank, f"the {role} ")

    def _times(self, cells: Mapping[str, pa.Array]) -> Array:
        column = cells["time"]
        if TIME_OF_DAY in cells:
            column = _date_and_time(as_text(column), trimmed(as_text(cells[TIME_OF_DAY])))
        if pa.types.is_date(column.type):
            column = column.cast(pa.timestamp("ms"))
        if pa.types.is_timestamp(column.type):
            return _seconds(column)
        if not _is_number(column):
            column = trimmed(as_text(column))
        if (numbers := _cast(column, pa.float64())) is not None:
            values = _floats(numbers, np.nan)
            self._dated = self._dated or (self._named_time and _are_spreadsheet_days(values))
            self._named_time = False
            might_be_days = (values > 1.9e13) & (values < 2.1e13) | (self._dated & (values < 1e8))
            if not might_be_days.any() and np.isnan(values).sum() == numbers.null_count:
                return times.epoch_seconds(values)
        else:
            for zone in ("UTC", None):
                if (moments := _cast(column, pa.timestamp("us", zone))) is not None:
                    return _seconds(moments)
        column = as_text(column)
        if self._date_order == "auto":
            self._date_order = times.date_order(column.unique().to_pylist())
            if self._date_order != "auto":
                first = "day" if self._date_order == "dmy" else "month"
                self._context.note(f"dates have the {first} first")
        parse = partial(times.parse_time, order=self._date_order, dated=self._dated)
        return self._each(column, lambda text: parse(text) if text else np.nan, "")

    def _each(self, column: pa.Array, parse: Callable[[str], float], subject: str) -> Array:
        """Parse each distinct text once."""
        encoded = column.dictionary_encode()
        codes = to_numpy(encoded.indices, np.int32)
        values, reasons = np.zeros(len(encoded.dictionary)), {}
        for code, text in enumerate(encoded.dictionary.to_pylist()):
            try:
                values[code] = parse(text)
            except AmbiguityError as error:
                error.row = int(np.argmax(codes == code))
                raise
            except RecordError as error:
                reasons[code] = f"{subject}{error}"
        for row in np.flatnonzero(np.isin(codes, list(reasons))).tolist():
            self._refused.setdefault(row, reasons[int(codes[row])])
        return values[codes]


def as_text(column: pa.Array) -> pa.LargeStringArray:
    try:
        column = strings(column)
    except pa.ArrowInvalid:  # bytes that are not text, such as a hash
        column = strings([value.hex() if value else "" for value in column.to_pylist()])
    return column.fill_null(text_scalar("")) if column.null_count else column


def _is_number(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _are_spreadsheet_days(values: Array) -> bool:
    """Days from 1900, of the years 2000 to 2050, with a time of day."""
    values = values[np.isfinite(values)]
    return bool(((values >= 36_526) & (values < 55_153)).all() and (values % 1).any())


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


def _floats(column: pa.Array, blank: float) -> Array:
    values = to_numpy(column.cast(pa.float64(), safe=False), np.float64)
    if column.null_count:
        return np.where(to_numpy(column.is_valid(), np.bool_), values, blank)
    return values


def _seconds(moments: pa.Array) -> Array:
    return _floats(moments.cast(pa.int64()), np.nan) / _TICKS[moments.type.unit]


def _date_and_time(date: pa.Array, time: pa.Array) -> pa.LargeStringArray:
    """Beside a date, a column called time holds either the time of day or a whole timestamp."""
    import pyarrow.compute as pc

    day = pc.replace_substring_regex(trimmed(date), "[ T]00:00:00(\\.0+)?$", "")
    of_day = pc.match_substring_regex(time, r"^(\d\d?:\d\d|$)")
    return pc.if_else(of_day, pc.binary_join_element_wise(day, time, text_scalar(" ")), time)
