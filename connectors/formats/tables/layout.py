"""What a table holds, judged by its first rows: where its header is, and what its columns mean."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from connectors.formats.amounts import readings
from connectors.formats.context import InputContext
from connectors.formats.ledgers.plan import Plan, plan_of
from connectors.formats.problems import EmptyError, NoGraphError, quoted
from connectors.formats.roles import bare_name, has_ends, usual_roles

Row = Sequence[str]

SAMPLE_ROWS = 200
_PREAMBLE_ROWS = 30
_LABEL_HEADERS = frozenset(
    ("node", "nodeid", "address", "label", "group", "class", "cluster", "community", "score")
)
_RAW_TRANSACTION = re.compile("0[1-3]000000[0-9a-fA-F]{100,}")
_NAME_YOUR_COLUMNS = "if it is one, name its columns, as in --columns source,target,weight"
_ENTRIES = Plan({"source": 0, "target": 1, "weight": 2})  # what a matrix is turned into


@dataclass(frozen=True)
class Layout:
    kind: Literal["edges", "matrix"]
    start: int  # the first row of data
    width: int
    header: Row | None
    plan: Plan = _ENTRIES


def find_header(rows: Sequence[Row], context: InputContext) -> Layout | None:
    """The first row that names a source and a target. Titles may stand above it."""
    given = context.columns
    for at, row in enumerate(rows[:_PREAMBLE_ROWS]):
        if len(row) > 2000 or (given and not _names_columns(row, context)):
            continue
        if has_ends(roles := (plan := plan_of(row, context)).roles):
            below = rows[at + 1 :][:10]
            ends = max(roles["source"], roles["target"])
            if below and sum(len(other) > ends for other in below) * 3 < len(below):
                continue  # a sentence with "from" and "to" in it
            if at and not given and len(rows[at - 1]) == len(row) and _follows_data(rows, at):
                return None
            return Layout("edges", at + 1, len(row), row, plan)
    return None


def find_layout(rows: Sequence[Row], context: InputContext) -> Layout:
    """`rows` are a table's first, without comments and empty ones."""
    if not rows:
        raise EmptyError("it holds no rows")
    wanted = context.settings.format
    if wanted != "matrix" and (layout := find_header(rows, context)):
        return layout
    if wanted == "ethereum-etl":
        raise NoGraphError("it lacks ethereum-etl's columns, such as from_address and value")
    widths = Counter(len(row) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width))
    start = _first_row_of_table(rows, width)
    if wanted == "matrix" or (wanted != "edgelist" and not context.columns):
        for top in range(start, min(start + 2, len(rows))):
            layout = _matrix(rows[top:], top, forced=wanted == "matrix")
            if layout and (top == start or layout.header):
                return layout
        if wanted == "matrix":
            raise NoGraphError("it is not a square matrix of numbers")
    rows = rows[start:]
    width = max(len(row) for row in rows if len(row) <= max(width, 4) and _usual(row, widths))
    header = rows[0] if _is_header(rows) else None
    if not context.columns and wanted != "edgelist":
        _refuse_other_lists(rows, header, widths)
    if width < 2 and all(_RAW_TRANSACTION.fullmatch(row[0]) for row in rows[:3]):
        raise NoGraphError(
            "it holds raw transactions, which do not name their payers; export them with "
            "`bitcoin-cli getblock HASH 3` or `bitcoin-cli getrawtransaction TXID 2`"
        )
    if width < 2:
        raise NoGraphError("it has one column: a list of names, such as a watchlist, has no edges")
    if header and any(not column.isdecimal() for _, column in context.columns.named if column):
        raise NoGraphError(f"--columns does not fit its columns, {quoted(', '.join(header))}")
    roles = context.columns.for_width(width)
    if not context.columns and width == 3 and _looks_like_times([row[-1] for row in rows]):
        context.note("if its third column is a time, add --columns source,target,time")
    return Layout("edges", start + bool(header), width, header, Plan(roles, header))


def _usual(row: Row, widths: Counter[int]) -> bool:
    return widths[len(row)] * 3 >= max(widths.values())


def _names_columns(row: Row, context: InputContext) -> bool:
    """With --columns by position, any row would pass for a header."""
    names = {bare_name(name) for name in row}
    given = context.columns
    wanted = [column for _, column in given.named if not column.isdecimal()] + list(given.listed)
    found = sum(bare_name(column) in names for column in wanted if bare_name(column))
    if found >= (2 if given.listed else 1):
        return True
    return has_ends(usual_roles(tuple(row))) or bool(plan_of(row, context).profile.name)


def _follows_data(rows: Sequence[Row], at: int) -> bool:
    """Whether the row is one more edge, between nodes that happen to be called `u` and `v`."""
    return len(rows[0]) == len(rows[at]) and all(rows[0]) and not rows[0][0].endswith(":")


def _first_row_of_table(rows: Sequence[Row], width: int) -> int:
    """A title is one cell, or a sentence that fell apart at its spaces."""
    for at, row in enumerate(rows[:_PREAMBLE_ROWS]):
        filled = sum(map(bool, row))
        if filled > 1 and (len(row) <= max(width, 4) or any(map(_is_number, row))):
            return at
    return 0


def _is_number(text: str) -> bool:
    return bool(readings(text))


def _is_header(rows: Sequence[Row]) -> bool:
    """Whether the first row has words above columns of numbers, and no numbers itself."""
    first, rest = rows[0], rows[1:50]
    if any(map(_is_number, first)):
        return False
    if any(name in first[:2] for row in rest for name in row[:2] if row != first):
        return False  # its first cells are nodes
    if sum(bare_name(name) in _LABEL_HEADERS for name in first) >= 2:
        return True
    return any(
        name
        and not re.fullmatch("nan|[-+]?inf(inity)?", name, re.IGNORECASE)
        and sum(len(row) > at and _is_number(row[at]) for row in rest) > 0.9 * len(rest)
        and (at >= 2 or len(rest) >= 5)
        and (at != 2 or len(first) == 3 or not first[3][:1].isdigit())
        for at, name in enumerate(first[:50])
    )


def _refuse_other_lists(rows: Sequence[Row], header: Row | None, widths: Counter[int]) -> None:
    if sum(bool(re.fullmatch(r"-|[\w-]+:", row[0])) for row in rows) > len(rows) / 2:
        raise NoGraphError("it looks like YAML, such as a TagPack, and not an edge list")
    if len(widths) > 4 and max(widths.values()) < 0.6 * len(rows):
        raise NoGraphError(
            f"its lines have from {min(widths)} to {max(widths)} fields, like a list of "
            f"communities or prose, and unlike an edge list; {_NAME_YOUR_COLUMNS}"
        )
    if header and len(header) > 1:
        raise NoGraphError(
            f"no source and target among its columns {quoted(', '.join(header))}; if it is an "
            "edge list, name them, as in --columns source=NAME,target=NAME"
        )
    if len(rows) >= 10 and all(len(row) == 2 and row[1] in ("+1", "-1") for row in rows):
        raise NoGraphError(
            f"its second column is only +1 and -1, like labels and unlike an edge list; "
            f"{_NAME_YOUR_COLUMNS}"
        )


def _looks_like_times(texts: Sequence[str]) -> bool:
    if len(texts) < 20 or not all(re.fullmatch(r"\d{1,19}(\.\d+)?", text) for text in texts):
        return False
    values = [float(text) for text in texts]
    in_order = all(a <= b for a, b in pairwise(values)) and values[0] < values[-1]
    return in_order or all(9e8 < value < 2.2e9 for value in values)


def _matrix(rows: Sequence[Row], start: int, *, forced: bool) -> Layout | None:
    """Labelled along its top and side, along its top only, or not at all."""
    first, body = rows[0], rows[1:]
    width = len(body[0]) if body else 0

    def numeric(rows: Sequence[Row], skip: int) -> bool:
        cells = [cell for row in rows[:10] for cell in row[skip : skip + 50]]
        return sum(not cell or _is_number(cell) for cell in cells) >= 0.6 * len(cells)

    if width >= 3 and len(first) in (width, width - 1) and numeric(body, 1):
        names, labels = first[len(first) - width + 1 :], [row[0] for row in body]
        same = list(map(_label, names[: len(labels)])) == list(map(_label, labels))
        same = same and (len(labels) == len(names) or width > 20)
        spelled = dict(zip(map(_label, labels), labels, strict=True))
        if not set(labels) <= set(names) and len(spelled) == len(labels):
            names = [spelled.get(_label(name), name) for name in names]
        shared = len(set(labels) & set(names))
        cornered = len(first) < width or not first[0]
        if (same and (cornered or len(names) > 3 or not numeric([names], 0))) or (
            (cornered or forced) and shared > min(len(labels), len(names)) / 2
        ):
            return Layout("matrix", start + 1, width, ["", *names])
    if width < 2 or len(first) != width or not numeric(body, 0):
        return None
    if len(body) == width and not any(map(_is_number, first)):
        hollow = all(row[at : at + 1] in ([""], ["0"]) for at, row in enumerate(body))
        return Layout("matrix", start + 1, width, first) if hollow or forced else None
    square = len(rows) == width or (len(rows) < width and width > 20)
    hollow = all(row[at : at + 1] in (["0"], ["0.0"]) for at, row in enumerate(rows))
    if square and numeric(rows, 0) and (forced or width > 4 or (hollow and width > 2)):
        return Layout("matrix", start, width, None)
    return None


def _label(name: str) -> str:
    return name.casefold().removesuffix(".0")
