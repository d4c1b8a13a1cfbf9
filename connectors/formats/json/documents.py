"""Finding the records in JSON of any layout, a block at a time, by its quotes and brackets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from connectors.arrays import Array
from connectors.formats import limits
from connectors.formats.json.records import OVERSIZED, Json
from connectors.formats.problems import DamageError

_BETWEEN_RECORDS = b" \t\r\n,[]\x1a\x1e"
_STEPS = np.zeros(256, np.int64)
_STEPS[list(b"{[")], _STEPS[list(b"}]")] = 1, -1


class Piece(NamedTuple):
    records: Sequence[Json]
    lines: Sequence[int]  # on which each begins
    refusal: str = ""  # if it stands for one record that was passed over


class _Scan(NamedTuple):
    """The brackets of a block that are outside strings, and how the block ends."""

    newlines: Array
    places: Array
    before: Array  # the depth
    after: Array
    in_string: bool
    escaped: bool


class Documents:
    """A record is a top-level object or an element of a top-level array.

    Damage spoils as little as can be told: a newline ends any string, and a brace that starts a
    line where no value can stand begins a new document.
    """

    def __init__(self) -> None:
        self._depth, self._in_string, self._escaped = 0, False, False
        self._record_depth = 0  # 1 inside a top-level array
        self._begun: list[bytes] | None = None
        self._begun_line = self._line = 1
        self._begun_size = 0

    def pieces(self, blocks: Iterable[bytes]) -> Iterator[Piece]:
        for block in filter(None, blocks):
            scan = self._scan(block)
            restarts = _restarts(block, scan.newlines)
            if not scan.before[np.searchsorted(scan.places, restarts)].any():
                yield from self._cut(block, scan)
                continue
            for start, stop in pairwise([0, *restarts.tolist(), len(block)]):
                if start:
                    yield from self._end_document()
                yield from self._cut(block[start:stop], self._scan(block[start:stop]))
        # One whole line that does not close is a bad record; anything else was cut short.
        last = b"".join(self._begun or ())
        if self._depth and (self._record_depth or last.find(b"\n") != len(last) - 1):
            raise DamageError(f"the JSON ends early, with no closing bracket, at line {self._line}")
        yield from self._end_document()

    def _end_document(self) -> Iterator[Piece]:
        if self._begun is not None:
            yield self._finish(b"")
        elif self._depth:
            yield Piece([b""], [self._line], "the array ends early, with no closing bracket")
        self._depth = 0

    def _cut(self, block: bytes, scan: _Scan) -> Iterator[Piece]:
        starts, stops = self._bounds(block, scan)
        done = 0
        if self._begun is not None and stops:
            done = stops.pop(0)
            yield self._finish(block[:done])
        if self._begun is None:
            view, spans = memoryview(block), []
            for start, stop in zip([*starts, len(block)], [*stops, 0], strict=False):
                if stray := block[done:start].strip(_BETWEEN_RECORDS):
                    at = block.index(stray, done)
                    spans.append((at, at + len(stray)))  # to be refused, or passed as a comment
                spans += [(start, stop)] * (stop > 0)
                done = stop
            lines = self._line + np.searchsorted(scan.newlines, [start for start, _ in spans])
            yield Piece([view[start:stop] for start, stop in spans], lines.tolist())
        if len(starts) > len(stops):
            self._begun, self._begun_size = [], 0
            self._begun_line = self._line + int(np.searchsorted(scan.newlines, starts[-1]))
            block = block[starts[-1] :]
        if self._begun is not None:
            self._begun_size += len(block)
            self._begun.append(block)
            if self._begun_size > limits.RECORD_BYTES:
                self._begun.clear()
        self._line += len(scan.newlines)
        self._in_string, self._escaped = scan.in_string, scan.escaped
        self._depth = int(scan.after[-1]) if len(scan.after) else self._depth

    def _finish(self, end: bytes) -> Piece:
        record, self._begun = b"".join([*(self._begun or ()), end]), None
        oversized = self._begun_size > limits.RECORD_BYTES
        return Piece([record], [self._begun_line], OVERSIZED * oversized)

    def _scan(self, block: bytes) -> _Scan:
        if self._escaped or b"\\" in block:
            masked = (b"\\" * self._escaped + block).replace(b"\\\\", b"__").replace(b'\\"', b"__")
            block = masked[self._escaped :]
        text = np.frombuffer(block, np.uint8)
        newlines, quotes = np.flatnonzero(text == ord("\n")), np.flatnonzero(text == ord('"'))
        folded = text | np.uint8(0x20)  # [ and ] become { and }
        places = np.append(np.flatnonzero((folded == ord("{")) | (folded == ord("}"))), len(text))
        at_line_start = np.append(-self._in_string, np.searchsorted(quotes, newlines))
        on_line = np.searchsorted(quotes, places) - at_line_start[np.searchsorted(newlines, places)]
        places = places[:-1][on_line[:-1] % 2 == 0]
        after = self._depth + np.cumsum(_STEPS[text[places]])
        after -= np.minimum(np.minimum.accumulate(after), 0)  # a stray closing bracket is ignored
        before = np.append(self._depth, after)[:-1]
        return _Scan(newlines, places, before, after, bool(on_line[-1] % 2), block.endswith(b"\\"))

    def _bounds(self, block: bytes, scan: _Scan) -> tuple[list[int], list[int]]:
        """Where records start and stop."""
        outer = (np.minimum(scan.before, scan.after) <= 1) & (scan.before != scan.after)
        columns = (column[outer].tolist() for column in (scan.places, scan.before, scan.after))
        starts, stops = [], []
        for place, before, after in zip(*columns, strict=True):
            if before == 0:
                self._record_depth = int(block[place] == ord("["))
            if before == self._record_depth < after:
                starts.append(place)
            elif after == self._record_depth < before:
                stops.append(place + 1)
        return starts, stops


def _restarts(block: bytes, newlines: Array) -> Array:
    text = np.frombuffer(block, np.uint8)
    newlines = newlines[(newlines > 1) & (newlines < len(text) - 1)]
    newlines = newlines[text[newlines + 1] == ord("{")]
    last = text[newlines - 1 - (text[newlines - 1] == ord("\r"))]
    return newlines[~np.isin(last, list(b"[,: \t\n"))] + 1
