"""Cutting a JSON file into records: its lines, or the elements of its arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.arrays import Array
from connectors.events import EventBatch, Reject
from connectors.formats import limits
from connectors.formats.checks import with_rejects
from connectors.formats.context import Context
from connectors.formats.json_records import Json, JsonRecords
from connectors.formats.problems import Problems, excerpt
from connectors.formats.streams import Stream
from connectors.formats.text import whole_lines

_COMMENT_MARKS = (b"#", b"//")
_OPENS_JSON = re.compile(
    rb'\s*(?:(?:#|//)[^\n]*\n\s*)*(?:\{\s*["}]|\[\s*[\[{\]]|\[\s*["\d].*\]\s*\n)'
)
_TOKEN = re.compile(rb'"token_address"\s*:\s*"([^"]*)"')
_STRUCTURE = np.zeros(256, np.int8)
_STRUCTURE[list(b"{[")], _STRUCTURE[list(b"}]")] = 1, -1


class _Piece(NamedTuple):
    records: Sequence[Json]
    lines: Sequence[int]  # on which each begins
    oversized: bool = False  # stands for one record that was passed over


def looks_like_json(head: bytes) -> bool:
    return bool(_OPENS_JSON.match(head[:65536])) or _is_json_lines(head)


def read_json(stream: Stream, context: Context) -> Iterator[EventBatch]:
    decoder = JsonRecords(context)
    context.note_tokens(token.decode(errors="replace") for token in _TOKEN.findall(stream.head))
    by_line = context.settings.format == "jsonl" or _is_json_lines(stream.head)
    for piece in _lines(stream) if by_line else _Documents().pieces(stream):
        yield _decode(piece, decoder, context.name)


def _decode(piece: _Piece, decoder: JsonRecords, name: str) -> EventBatch:
    if piece.oversized:
        reason = f"the record is larger than {limits.RECORD_BYTES >> 20} MB"
        return EventBatch.empty([Reject(f"{name} line {piece.lines[0]}", reason, "")])
    problems: Problems = []
    batch, _ = decoder.decode(piece.records, problems)
    return with_rejects(
        batch,
        [p for p in problems if not bytes(piece.records[p[0]][:2]).startswith(_COMMENT_MARKS)],
        lambda at: f"{name} line {piece.lines[at]}",
        lambda at: excerpt(piece.records[at]),
    )


def _is_json_lines(head: bytes) -> bool:
    """Whether lines hold whole objects. A damaged first line does not hide it."""
    lines = [line.rstrip() for line in head[:1_000_000].split(b"\n", 20)[:-1] if line.strip()]
    if not lines or re.match(rb"\[\s*(?:\{.*[^\]])?$|\{$", lines[0].lstrip()):
        return False
    return any(line.startswith((b'{"', b'{ "')) and _is_json(line) for line in lines)


def _is_json(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _lines(blocks: Iterable[bytes]) -> Iterator[_Piece]:
    line = 1
    for block in whole_lines(blocks, limits.RECORD_BYTES):
        records = [b""] if block is None else _split(block)
        yield _Piece(records, range(line, line + len(records)), oversized=block is None)
        line += len(records)


def _split(block: bytes) -> Sequence[Json]:
    if block.count(b"\n", 0, 8192) > 24:
        return block.split(b"\n")[:-1]
    view, lines, start = memoryview(block), [], 0  # `find` leaps where `split` walks
    while (stop := block.find(b"\n", start)) >= 0:
        lines.append(view[start:stop])
        start = stop + 1
    return lines


class _Documents:
    """Follows quotes and brackets through any layout, a block at a time.

    A record is a top-level object or an element of a top-level array. A newline ends any string,
    so that in a pretty-printed file a lost quote spoils one record only.
    """

    def __init__(self) -> None:
        self._depth, self._in_string, self._escaped = 0, False, False
        self._record_depth = 0  # 1 inside a top-level array
        self._begun: list[bytes] | None = None
        self._begun_line = self._line = 1
        self._begun_size = 0

    def pieces(self, blocks: Iterable[bytes]) -> Iterator[_Piece]:
        for block in blocks:
            if block:
                yield from self._cut(block)
        if self._begun is not None:
            yield self._finish(b"")

    def _cut(self, block: bytes) -> Iterator[_Piece]:
        text = np.frombuffer(block, np.uint8)
        newlines = np.flatnonzero(text == ord("\n"))
        starts, stops = self._bounds(text, self._brackets(block, text, newlines))
        if self._begun is not None and stops:
            yield self._finish(block[: stops.pop(0)])
        lines = (self._line + np.searchsorted(newlines, starts)).tolist()
        if stops:
            view = memoryview(block)
            yield _Piece([view[a:b] for a, b in zip(starts, stops, strict=False)], lines)
        if len(starts) > len(stops):
            self._begun, self._begun_line, self._begun_size = [], lines[-1], 0
            block = block[starts[-1] :]
        if self._begun is not None:
            self._begun_size += len(block)
            self._begun = [*self._begun, block] * (self._begun_size <= limits.RECORD_BYTES)
        self._line += len(newlines)

    def _finish(self, end: bytes) -> _Piece:
        record, self._begun = b"".join([*(self._begun or ()), end]), None
        return _Piece([record], [self._begun_line], self._begun_size > limits.RECORD_BYTES)

    def _brackets(self, block: bytes, text: Array, newlines: Array) -> Array:
        """The places of the brackets that are outside strings."""
        if self._escaped or b"\\" in block:
            masked = (b"\\" * self._escaped + block).replace(b"\\\\", b"__").replace(b'\\"', b"__")
            text = np.frombuffer(masked, np.uint8)[self._escaped :]
            self._escaped = masked.endswith(b"\\")
        quotes = np.flatnonzero(text == ord('"'))
        folded = text | np.uint8(0x20)  # [ and ] become { and }
        places = np.append(np.flatnonzero((folded == ord("{")) | (folded == ord("}"))), len(text))
        at_line_start = np.append(-self._in_string, np.searchsorted(quotes, newlines))
        before = np.searchsorted(quotes, places) - at_line_start[np.searchsorted(newlines, places)]
        self._in_string = bool(before[-1] % 2)
        return places[:-1][before[:-1] % 2 == 0]

    def _bounds(self, text: Array, places: Array) -> tuple[list[int], list[int]]:
        """Where records start and stop."""
        steps = _STRUCTURE[text[places]].astype(np.int64)
        after = self._depth + np.cumsum(steps)
        after -= np.minimum(np.minimum.accumulate(after), 0)  # a stray closing bracket is ignored
        before = np.append(self._depth, after[:-1])[: len(after)]
        self._depth = int(after[-1]) if len(after) else self._depth
        outer = (np.minimum(before, after) <= 1) & (before != after)
        starts, stops = [], []
        for place, old, new in zip(
            *(a[outer].tolist() for a in (places, before, after)), strict=True
        ):
            if old == 0:
                self._record_depth = int(text[place] == ord("["))
            if min(old, new) == self._record_depth:
                starts += [place] * (new > old)
                stops += [place + 1] * (new < old)
        return starts, stops
