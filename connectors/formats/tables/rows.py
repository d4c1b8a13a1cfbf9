"""The rows of a text table or a worksheet, to batches, once its layout is known."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, strings
from connectors.events import EventBatch
from connectors.formats.checks import with_rejects
from connectors.formats.context import InputContext
from connectors.formats.ledgers.cells import Spelling
from connectors.formats.ledgers.reader import LedgerReader, Repeats
from connectors.formats.ledgers.review import SAMPLE_ROWS, reviewed
from connectors.formats.problems import Problems, stopping_at_ambiguity
from connectors.formats.roles import AMOUNTS
from connectors.formats.tables.layout import Layout, Row

_TOTALS = ("total", "totals", "sum", "grand total")


class Rows:
    """Rows are known by their number in the file, which `place` calls a "line" or a "row"."""

    def __init__(
        self,
        context: InputContext,
        layout: Layout,
        first_rows: Sequence[Row],
        place: str,
        regional: bool = False,
    ) -> None:
        """`first_rows` are the table's first rows of data, by which its plan is checked."""
        self.layout = layout
        self._context, self._place = context, place
        first_rows = [row for row in first_rows[:SAMPLE_ROWS] if row != layout.header]
        # A header may name more columns than any row fills.
        filled = min(max(map(len, first_rows), default=0), layout.width)
        full = [row for row in first_rows if len(row) >= filled]
        sample = [
            [row[at] for row in full if at < filled and row[at]]
            for at in range(layout.width * (layout.kind == "edges"))
        ]
        self.plan = reviewed(layout.plan, sample, context)
        self._reader = LedgerReader(context, self.plan, Spelling.of(context, regional=regional))
        self._repeats = Repeats(context)
        self._matrix_rows = 0
        # A row that stops before its amount, time, asset or status was cut short.
        needed = (*AMOUNTS, "time", "asset", "symbol", "decimals", "status") * bool(layout.header)
        roles = self.plan.roles
        self._fewest = max(roles.get(role, 0) + 1 for role in ("source", "target", *needed))

    def __str__(self) -> str:
        if self.layout.kind == "matrix":
            return "an adjacency matrix, in which rows pay columns"
        return f"{'' if self.layout.header else 'no header, '}{self.plan}"

    def of_cells(
        self,
        rows: Sequence[Row],
        numbers: Sequence[int],
        problems: Problems,
        excerpt: Callable[[int], str],
    ) -> EventBatch:
        """Rows as lists of text, with their `numbers`. `excerpt` quotes the row of a number."""
        rows, origin = self._fitting(rows, numbers, problems)
        if self.layout.kind == "matrix":
            rows, origin = self._entries(rows, origin, problems)
        wanted = set(self.plan.roles.values())
        columns = {at: strings([row[at] for row in rows]) for at in wanted}
        return self.of_columns(columns, origin, problems, excerpt)

    def of_columns(
        self,
        columns: Mapping[int, pa.Array],
        origin: Array,
        problems: Problems,
        excerpt: Callable[[int], str],
    ) -> EventBatch:
        """Rows as the columns that the plan uses, by index, with the (n,) numbers `origin`."""
        with stopping_at_ambiguity(self.position):
            found = self._reader.read(columns, origin, problems)
        batch, _ = self._repeats.finished(found)
        return with_rejects(batch, problems, self.position, excerpt)

    def position(self, number: int) -> str:
        """Where a row is, as a message says it."""
        return f"{self._context.name} {self._place} {number}"

    def _fitting(
        self, rows: Sequence[Row], numbers: Sequence[int], problems: Problems
    ) -> tuple[list[Row], Array]:
        width, header = self.layout.width, list(self.layout.header or ())
        kept, origin = [], []
        for row, number in zip(rows, numbers, strict=True):
            if len(row) != width:
                if not self._may_be_padded(row):
                    problems.append((number, f"it has {len(row)} fields, not {width}"))
                    continue
                row = [*row[:width], *[""] * (width - len(row))]
            if row != header:  # files joined end to end repeat it
                kept.append(row)
                origin.append(number)
        return kept, np.array(origin, np.int64)

    def _may_be_padded(self, row: Row) -> bool:
        if len(row) > self.layout.width or self.layout.kind != "edges":
            return len(row) > self.layout.width and not any(row[self.layout.width :])
        op = self.plan.roles.get("op", len(row))
        return len(row) >= self._fewest or (op < len(row) and row[op].lower().startswith("delete"))

    def _entries(
        self, rows: Sequence[Row], numbers: Array, problems: Problems
    ) -> tuple[list[Row], Array]:
        """A matrix's rows as an edge for each cell that is not zero."""
        names = self.layout.header or [str(at) for at in range(self.layout.width)]
        labelled = int(not names[0])
        entries: list[Row] = []
        origin = []
        for row, number in zip(rows, numbers.tolist(), strict=True):
            if not labelled and self._matrix_rows >= len(names):
                problems.append((number, "the matrix has more rows than columns"))
                continue
            source = row[0] if labelled else names[self._matrix_rows]
            self._matrix_rows += 1
            if source.lower() in _TOTALS and source not in names:
                problems.append((number, "it is a row of totals"))
                continue
            cells = zip(names[labelled:], row[labelled:], strict=True)
            found = [(source, name, cell) for name, cell in cells if not _is_zero(cell)]
            entries += found
            origin += [number] * len(found)
        return entries, np.array(origin, np.int64)


def _is_zero(cell: str) -> bool:
    return not cell.lower().partition("e+")[0].strip("0.,-")
