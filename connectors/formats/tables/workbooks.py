"""Excel workbooks. Every visible sheet that holds a graph is read."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from decimal import Decimal
from itertools import islice
from typing import IO, Any

import openpyxl

from connectors.events import EventBatch
from connectors.formats.context import InputContext
from connectors.formats.problems import (
    EmptyError,
    NoGraphError,
    excerpt,
    parsing_by_library,
    quoted,
)
from connectors.formats.tables.layout import SAMPLE_ROWS, Layout, Row, find_layout
from connectors.formats.tables.rows import Rows

_ROWS_AT_A_TIME = 8192
_MOST_ROWS = 1 << 20  # of an Excel sheet

_Numbered = list[tuple[int, Row]]


def read_xlsx(file: IO[bytes], context: InputContext) -> Iterator[EventBatch]:
    """The rows of each visible sheet that holds a graph."""
    with parsing_by_library("the workbook is damaged"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book):
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        tables, refusals = [], []
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            try:
                sample = next(_parts(sheet, SAMPLE_ROWS), [])
                tables.append((sheet, find_layout([row for _, row in sample], context)))
            except NoGraphError as error:
                refusals.append((sheet, error))
        if not tables:
            errors = sorted((e for _, e in refusals), key=lambda e: isinstance(e, EmptyError))
            raise errors[0] if errors else EmptyError("it has no visible sheet")
        # Beside a sheet with a header, one without is more likely notes than more edges.
        headed = [(sheet, layout) for sheet, layout in tables if layout.header]
        chosen = headed or tables[:1]
        for sheet in sheets:
            if all(sheet is not other for other, _ in chosen):
                context.note(f"the sheet {quoted(sheet.title)} names no edges and is left out")
        for sheet, layout in chosen:
            yield from _read_sheet(sheet, layout, context)


def _read_sheet(sheet: Any, layout: Layout, context: InputContext) -> Iterator[EventBatch]:
    rows, skip = None, layout.start
    for part in _parts(sheet, _ROWS_AT_A_TIME):
        # A sheet cannot be cut short, so a short row only ends in empty cells.
        cells = {n: [*row, *[""] * (layout.width - len(row))] for n, row in part[skip:]}
        if rows is None:
            rows = Rows(context, layout, [*cells.values()], f"sheet {quoted(sheet.title)} row")
            context.note(f"the sheet {quoted(sheet.title)}, {rows}")
        skip = 0

        def quote(number: int, cells: dict[int, list[str]] = cells) -> str:
            return excerpt(",".join(cells[number]))

        yield rows.of_cells(list(cells.values()), list(cells), [], quote)


def _parts(sheet: Any, size: int) -> Iterator[_Numbered]:
    """The rows that are not empty, as text, with their numbers."""
    numbered = _numbered(sheet)
    filled = ((n, row) for n, values in numbered if values and (row := _row(values)))
    while True:
        with parsing_by_library("the workbook is damaged"):
            part = list(islice(filled, size))
        if not part:
            return
        yield part


def _numbered(sheet: Any) -> Iterator[tuple[int, tuple[object, ...]]]:
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _MOST_ROWS:
            raise ValueError(f"a sheet has more than {_MOST_ROWS:,} rows")
        yield number, values


def _row(values: tuple[object, ...]) -> Row:
    row = list(map(_text, values))
    while row and not row[-1]:
        row.pop()
    return [] if row and row[0].startswith("# ") else row


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, float) and Decimal(repr(value)).as_tuple().exponent == -3:
        return f"{value!r}0"  # so that 1.234 cannot pass for a thousand
    return "" if value is None else str(value).strip()
