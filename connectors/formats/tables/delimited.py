"""CSV, TSV and space-separated text.

Arrow parses each block that is regular. A block with a comment, a ragged row, a stray quote or
another encoding is parsed line by line, so that one bad row spoils no other.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from connectors.arrays import string_buffers
from connectors.events import EventBatch, Reject
from connectors.formats import limits
from connectors.formats.checks import with_rejects
from connectors.formats.context import InputContext
from connectors.formats.evm.layouts import is_flat_trace
from connectors.formats.json.records import JsonRecords
from connectors.formats.ledgers.plan import NO_PROFILE, plan_of, profiles_in_use
from connectors.formats.partitions import warn_of_partitions
from connectors.formats.problems import (
    DamageError,
    NoGraphError,
    Problems,
    RecordError,
    excerpt,
)
from connectors.formats.profile import Profile
from connectors.formats.streams import Stream
from connectors.formats.tables.layout import SAMPLE_ROWS, Layout, Row, find_header, find_layout
from connectors.formats.tables.rows import Rows
from connectors.formats.text import (
    CELL_BLANKS,
    complete_lines,
    count_lines,
    csv_rows,
    decode_text,
    with_last_line,
)

_NAMES = {
    ",": "comma-separated",
    ";": "semicolon-separated",
    "\t": "tab-separated",
    "|": "bar-separated",
    " ": "space-separated",
}
_DECLARED = re.compile(rb'\s*"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)
_TITLE_LINES = 10
_LINES_IN_A_ROW = 50  # a quoted field may hold line breaks


class _Parsed(NamedTuple):
    rows: list[Row]
    lines: list[int]  # on which each row starts, from 0
    problems: Problems


def read_delimited(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """The rows of a text table, whose delimiter and layout are told from its first block."""
    lines = complete_lines(_with_newlines(stream), limits.ROW_BYTES)
    blocks = _complete_rows(lines if context.live else with_last_line(lines))
    first = next(blocks, b"")
    if first is None:
        raise NoGraphError(f"its first line is longer than {limits.ROW_BYTES >> 20} MB")
    if declared := _DECLARED.match(first):
        first = b"\n" * count_lines(declared[0]) + first[declared.end() :]
    profile, owner = _by_title(first, context)
    if profile.comments:
        comment = re.compile(f"^(?:{profile.comments}).*".encode(), re.MULTILINE)
        first, blocks = comment.sub(b"", first), (b and comment.sub(b"", b) for b in blocks)
    sample = first.split(b"\n", 5 * SAMPLE_ROWS)[:-1]
    delimiter = declared[1].decode("latin-1") if declared else _delimiter_of(sample, context)
    if delimiter != " ":
        first = _without_nulls(first, delimiter)
        blocks = (block and _without_nulls(block, delimiter) for block in blocks)
        sample = first.split(b"\n", 5 * SAMPLE_ROWS)[:-1]
    for names in _parse(sample[:_TITLE_LINES], delimiter, context).rows:
        if is_flat_trace(names) and not context.columns:
            yield from _as_records(chain([first], blocks), names, delimiter, context)
            return
    if header := list(profile.header):
        layout, skipped = Layout("edges", 0, len(header), header, plan_of(header, context)), 0
    else:
        layout, skipped = _layout_of(sample, delimiter, context)
    if owner and layout.plan.profile == profile:
        layout = replace(layout, plan=replace(layout.plan, owner=owner))
    first_rows = _parse(sample[skipped:], delimiter, context).rows if layout.kind == "edges" else []
    rows = Rows(context, layout, first_rows, "line", regional=delimiter == ";")
    context.note(f"{_NAMES.get(delimiter, 'delimited')} text, {rows}")
    warn_of_partitions(layout.header or (), context)
    table = _Table(context, rows, delimiter, skipped + 1)
    for block in chain([first[sum(len(line) + 1 for line in sample[:skipped]) :]], blocks):
        if block != b"":
            yield table.read(block)


def _without_nulls(block: bytes, delimiter: str) -> bytes:
    r"""Empty the cells that hold `\N`, which is how PostgreSQL and MySQL dump a missing value."""
    if b"\\" not in block:
        return block
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    return re.sub(rb"\\N(?<![^%b]\\N)(?![^%b])" % (edge, edge), b"", block)


def _as_records(
    blocks: Iterable[bytes | None], header: Row, delimiter: str, context: InputContext
) -> Iterator[EventBatch]:
    """Rows that depend on each other, as a call does on those above it, are read as objects."""
    reader, line = JsonRecords(context), 1
    for block in blocks:
        if block is None:
            raise DamageError(f"line {line} is longer than {limits.ROW_BYTES >> 20} MB")
        lines = block.split(b"\n")[:-1]
        rows, starts, problems = _parse(lines, delimiter, context, len(header))
        records: list[dict[str, str] | None] = [None] * len(lines)
        for row, at in zip(rows, starts, strict=True):
            if len(row) != len(header):
                problems.append((at, f"it has {len(row)} fields, not {len(header)}"))
            elif row != list(header):
                records[at] = dict(zip(header, row, strict=True))
        batch, _ = reader.convert(records, problems)
        places = [f"{context.name} line {line + at}" for at in range(len(lines))]
        yield with_rejects(batch, problems, places.__getitem__, [*map(excerpt, lines)].__getitem__)
        line += len(lines)


class _Table:
    def __init__(self, context: InputContext, rows: Rows, delimiter: str, line: int) -> None:
        self._context, self._delimiter, self._line = context, delimiter, line
        self._rows, layout = rows, rows.layout
        self._wanted = sorted({0, *rows.plan.roles.values()})
        self._names = [str(at) for at in range(layout.width)]
        wanted = [self._names[at] for at in self._wanted]
        self._as_text = pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(wanted, pa.large_string()),
            include_columns=wanted,
            null_values=[],  # text is never null, yet Arrow would index these for every block
        )
        header = layout.header or ()
        self._header = [(at, header[at]) for at in self._wanted[:2] if at < len(header)]

    def read(self, block: bytes | None) -> EventBatch:
        first = self._line
        if block is None:
            self._line += 1
            reason = f"the line is longer than {limits.ROW_BYTES >> 20} MB"
            return EventBatch.empty([Reject(self._rows.position(first), reason, "")])
        lines = cache(lambda: block.split(b"\n")[:-1])

        def quote(line: int) -> str:
            return excerpt(lines()[line - first])

        if columns := self._regular(block):
            self._line += len(columns[0])
            return self._rows.of_columns(columns, np.arange(first, self._line), [], quote)
        self._line += len(lines())
        layout = self._rows.layout
        parsed = _parse(lines(), self._delimiter, self._context, layout.width * bool(layout.header))
        problems = [(first + line, reason) for line, reason in parsed.problems]
        return self._rows.of_cells(parsed.rows, [first + n for n in parsed.lines], problems, quote)

    def _regular(self, block: bytes) -> dict[int, pa.Array] | None:
        """The wanted columns, if each line is one row that Arrow reads as `_parse` would."""
        has_quotes = b'"' in block
        if self._rows.layout.kind != "edges" or b"\0" in block:
            return None
        if has_quotes and (b' "' in block or block.count(b'"') % 2):
            return None
        if self._delimiter == " " and (b"  " in block or b"\t" in block or b" \n" in block):
            return None
        self._as_text.check_utf8 = not block.isascii()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=self._names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._delimiter,
                    quote_char='"' if has_quotes else False,
                    ignore_empty_lines=False,
                ),
                self._as_text,
            )
        except (pa.ArrowException, ValueError):
            return None
        if (has_quotes or b"\r" in block) and len(table) != count_lines(block):
            return None
        columns = {
            at: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for at, column in zip(self._wanted, table.columns, strict=True)
        }
        return columns if self._are_all_data(columns) else None

    def _are_all_data(self, columns: dict[int, pa.Array]) -> bool:
        """Whether no row can be empty, a comment or the header again."""
        offsets, text = string_buffers(columns[0])
        if not np.diff(offsets).all() or (text[offsets[:-1]] <= ord("%")).any():
            return False
        if not self._header:
            return True
        like_header = np.ones(len(columns[0]), np.bool_)
        for at, name in self._header:
            offsets, text = string_buffers(columns[at])
            like_header &= np.diff(offsets) == len(name.encode())
            for place, byte in enumerate(name.encode()):
                if like_header.any():
                    like_header &= text.take(offsets[:-1] + place, mode="clip") == byte
        return not like_header.any()


def _parse(
    lines: Sequence[bytes], delimiter: str, context: InputContext, width: int = 0
) -> _Parsed:
    """Under a header of `width` columns, a full row is data even if it starts with `#`."""
    parsed, split, after = _Parsed([], [], []), _splitter(delimiter), 0
    for at, line in enumerate(lines):
        if at < after:
            continue
        try:
            text = _text_of(line, context)
            if not text:
                continue
            if text[0] in "#%" and not _is_hash_name(text, delimiter, width):
                continue
            if '"' in text:
                row, used = _quoted_row(lines, at, delimiter, context)
                after = at + used
            else:
                row = split(text)
        except RecordError as error:
            if not line.startswith((b"#", b"%")):
                parsed.problems.append((at, str(error)))
            continue
        if any(row):
            parsed.rows.append(row)
            parsed.lines.append(at)
    return parsed


def _text_of(line: bytes, context: InputContext) -> str:
    if 0 in line:
        raise RecordError("the line holds binary data")
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = decode_text(line)
        context.note("text that is not UTF-8 is read as Windows-1252; input.encoding changes that")
    return text.strip(" \r\ufeff\x1a")


def _is_hash_name(text: str, delimiter: str, width: int) -> bool:
    return delimiter != " " and text[1:2].isalnum() and text.count(delimiter) + 1 == width


def _splitter(delimiter: str) -> Callable[[str], list[str]]:
    if delimiter == " ":
        return lambda text: [cell for cell in text.replace("\t", " ").split(" ") if cell]
    return lambda text: [cell.strip(CELL_BLANKS) for cell in text.split(delimiter)]


def _quoted_row(
    lines: Sequence[bytes], at: int, delimiter: str, context: InputContext
) -> tuple[list[str], int]:
    """The row that starts on line `at`, and how many lines it takes."""
    stop = min(at + _LINES_IN_A_ROW, len(lines))
    texts = (_text_of(lines[line], context) for line in range(at, stop))
    if delimiter == " ":
        texts = (text.replace("\t", " ") for text in texts)
    used, row = next(csv_rows(texts, delimiter))
    return row, used


def _by_title(first: bytes, context: InputContext) -> tuple[Profile, str]:
    """The profile that knows a file by its first lines, and the owner that they name."""
    start = first[:2000].decode(errors="replace")
    for profile in profiles_in_use(context):
        if profile.title and (match := re.search(f"^(?:{profile.title})", start, re.MULTILINE)):
            return profile, (match[1] or "").strip() if match.re.groups else ""
    return NO_PROFILE, ""


def _delimiter_of(sample: Sequence[bytes], context: InputContext) -> str:
    """One that reveals a header; failing that, the one that cuts the most rows alike."""
    if context.settings.format == "tsv":
        return "\t"
    scores: dict[str, tuple[bool, float]] = {}
    for delimiter in "\t;|, ":
        if not any(delimiter.encode() in line for line in sample[:SAMPLE_ROWS]):
            continue
        rows = _parse(sample[:SAMPLE_ROWS], delimiter, context).rows
        widths = Counter(len(row) for row in rows if len(row) > 1)
        layout = find_header(rows, context)
        headed = layout is not None and (len(rows) == layout.start or widths[layout.width] > 1)
        headed = headed and (delimiter != " " or not any(found for found, _ in scores.values()))
        # Spaces and commas also occur inside fields, so the others win even with a few bad rows.
        handicap = {" ": 0.7, ",": 0.85}.get(delimiter, 1)
        regular = (widths.total() + max(widths.values(), default=0)) / 2
        scores[delimiter] = headed, handicap * regular
    return max(scores, key=lambda delimiter: scores[delimiter], default=",")


def _layout_of(
    sample: Sequence[bytes], delimiter: str, context: InputContext
) -> tuple[Layout, int]:
    """The layout, and how many lines come before the data."""
    parsed = _parse(sample, delimiter, context)
    rows, lines = parsed.rows[:SAMPLE_ROWS], parsed.lines
    if len(parsed.problems) > len(parsed.rows):
        line, reason = parsed.problems[0]
        raise NoGraphError(f"it is in no format that streamd reads (line {line + 1}: {reason})")
    if rows and not find_header(rows, context):
        comments = [line.lstrip(b"#% \t") for line in sample[: lines[0]]][-3:]
        for row in reversed(_parse(comments, delimiter, context).rows):  # SNAP's header is one
            layout = find_header([row], context)
            if layout and layout.width == len(rows[0]) and layout.kind == "edges":
                return layout, lines[0]
    layout = find_layout(rows, context)
    return layout, lines[layout.start - 1] + 1 if layout.start else 0


def _with_newlines(stream: Stream) -> Iterable[bytes]:
    if b"\n" in stream.head[:-1] or b"\r" not in stream.head.rstrip():
        return stream
    return (block.replace(b"\r", b"\n") for block in stream)  # as old Macs end lines


def _complete_rows(blocks: Iterable[bytes | None]) -> Iterator[bytes | None]:
    """Move the start of a row whose quoted field runs past its block into the next one."""
    begun = b""
    for block in blocks:
        if block is None:
            yield from [begun, None] if begun else [None]
            begun = b""
            continue
        block, begun = begun + block, b""
        if b'"' in block and block.count(b'"') % 2:
            stop = len(block)
            for _ in range(_LINES_IN_A_ROW):
                start = block.rfind(b"\n", 0, max(stop - 1, 0)) + 1
                if start and block.count(b'"', start, stop) % 2:
                    block, begun = block[:start], block[start:]
                    break
                stop = start
        yield block
    if begun:
        yield begun
