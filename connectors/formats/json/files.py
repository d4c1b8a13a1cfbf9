"""Cutting a JSON file into records: its lines, or the elements of its arrays."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from connectors.events import EventBatch, Reject
from connectors.formats import limits
from connectors.formats.checks import with_rejects
from connectors.formats.context import InputContext
from connectors.formats.json.documents import Documents, Piece
from connectors.formats.json.records import OVERSIZED, Json, JsonRecords
from connectors.formats.partitions import warn_of_partitions
from connectors.formats.problems import DamageError, Problems, excerpt, stopping_at_ambiguity
from connectors.formats.streams import Stream
from connectors.formats.text import complete_lines

_ENOUGH_RECORDS, _ENOUGH_BYTES = 2000, 7 << 20
_COMMENT_MARKS = (b"#", b"//")
_KEY = re.compile(rb'"([^"\n]{1,100})"\s*:')
_OPENS_JSON = re.compile(
    rb'\s*(?:(?:#|//)[^\n]*\n\s*)*(?:\{\s*["}]|\[\s*[\[{\]]|\[\s*["\d].*\]\s*\n)'
)


def looks_like_json(head: bytes) -> bool:
    """Whether a file that starts with `head` holds JSON."""
    return bool(_OPENS_JSON.match(head[:65536])) or _is_json_lines(head)


def read_json(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    """The records of a JSON file, one after another or in arrays."""
    keys = {key.decode(errors="replace") for key in _KEY.findall(stream.head[:65536])}
    warn_of_partitions(keys, context)
    decoder = JsonRecords(context)
    by_line = context.settings.format == "jsonl" or _is_json_lines(stream.head)
    pieces = _lines(stream) if by_line else Documents().pieces(stream)
    for piece in pieces if context.live else _gathered(pieces):
        yield _decode(piece, decoder, context.name)


def _gathered(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """A block holds only a few hundred transactions, too few to repay the cost of a batch."""
    records: list[Json] = []
    lines: list[int] = []
    size = 0
    try:
        for piece in pieces:
            if piece.refusal or len(piece.records) >= _ENOUGH_RECORDS:
                yield from [Piece(records, lines), piece] if records else [piece]
                records, lines, size = [], [], 0
                continue
            records += piece.records
            lines += piece.lines
            size += sum(map(len, piece.records))
            if size >= _ENOUGH_BYTES or len(records) >= _ENOUGH_RECORDS:
                yield Piece(records, lines)
                records, lines, size = [], [], 0
    except DamageError:
        yield Piece(records, lines)
        raise
    yield Piece(records, lines)


def _decode(piece: Piece, decoder: JsonRecords, name: str) -> EventBatch:
    if piece.refusal:
        return EventBatch.empty([Reject(f"{name} line {piece.lines[0]}", piece.refusal, "")])

    def position(at: int) -> str:
        return f"{name} line {piece.lines[at]}"

    problems: Problems = []
    with stopping_at_ambiguity(position):
        batch, _ = decoder.decode(piece.records, problems)
    problems = [
        p for p in problems if not bytes(piece.records[p[0]][:2]).startswith(_COMMENT_MARKS)
    ]
    return with_rejects(batch, problems, position, lambda at: excerpt(piece.records[at]))


def _is_json_lines(head: bytes) -> bool:
    """Whether lines hold whole objects. A damaged first line does not hide it."""
    lines = [line.rstrip() for line in head[:1_000_000].split(b"\n", 20)[:-1] if line.strip()]
    if not lines or re.match(rb"\[\s*(?:\{.*[^\]])?$|\{$", lines[0].lstrip()):
        return False
    return any(re.match(rb'\{ ?"|\[["\d]', line) and _is_json(line) for line in lines)


def _is_json(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _lines(blocks: Iterable[bytes]) -> Iterator[Piece]:
    line = 1
    for block in complete_lines(blocks, limits.RECORD_BYTES):
        records = [b""] if block is None else _split(block)
        yield Piece(records, range(line, line + len(records)), OVERSIZED * (block is None))
        line += len(records)


def _split(block: bytes) -> Sequence[Json]:
    if block.count(b"\n", 0, 8192) > 24:
        return block.split(b"\n")[:-1]
    view, lines, start = memoryview(block), [], 0  # `find` leaps where `split` walks
    while (stop := block.find(b"\n", start)) >= 0:
        lines.append(view[start:stop])
        start = stop + 1
    return lines
