"""Text in any encoding and with any line ending, as whole lines in UTF-8 and as rows of CSV."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from connectors.addresses import SPACES
from connectors.errors import InputError
from connectors.formats import limits
from connectors.formats.problems import DamageError, RecordError

CELL_BLANKS = SPACES + "\x1a"  # and the mark with which DOS ends a file

_SAMPLE_LINES = 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western European text has few accents in a row, and none of these characters.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d\xfe\xff]")
_UNDECODED = re.compile("[\udc80-\udcff]+")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:512]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if sample[high::2].count(0) > len(sample) / 4 and 0 not in sample[low::2]:
            return encoding
    return None


def in_utf8(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    """What cannot be decoded becomes a zero byte, which refuses the one record that holds it."""
    if codecs.lookup(encoding).name == "utf-8":
        for number, block in enumerate(blocks):
            yield block if number else block.removeprefix(codecs.BOM_UTF8)
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for block in blocks:
        yield decoder.decode(block).replace("\ufffd", "\0").encode(errors="replace")


def with_few_blanks(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """The blocks, unless those that are all blank pass the limit for one stretch."""
    blank_bytes = 0
    for block in blocks:
        blank_bytes = blank_bytes + len(block) if block.isspace() else 0
        if blank_bytes > limits.BLANK_BYTES:
            raise DamageError(f"it has over {limits.BLANK_BYTES >> 20} MB of blank lines in a row")
        yield block


def decode_text(line: bytes) -> str:
    """UTF-8, or else Windows' Western code page where that gives plausible text."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return _UNDECODED.sub(_western, line.decode(errors="surrogateescape"))


def _western(match: re.Match[str]) -> str:
    undecoded = match[0].encode(errors="surrogateescape")
    # Beside bytes of another code page, a few always pass for UTF-8.
    beside = match.string[max(match.start() - 1, 0) : match.end() + 1]
    if _NOT_WESTERN.search(undecoded) or re.search("[\u0100-\ud7ff\ue000-\U0010ffff]", beside):
        raise RecordError(
            "the text is not UTF-8; name its code page, as in --set input.encoding=cp1251"
        )
    return undecoded.decode("cp1252")


def complete_lines(blocks: Iterable[bytes], longest: int) -> Iterator[bytes | None]:
    """Blocks that end in a newline. None stands for one line that was longer than `longest`."""
    begun: list[bytes | memoryview] = []
    size, skipping = 0, False
    for block in blocks:
        start, stop = 0, block.rfind(b"\n") + 1
        if size + (block.find(b"\n") if stop else len(block)) > longest and not skipping:
            begun, skipping = [], True
            yield None
        if not stop:
            size += len(block)
            begun += [] if skipping else [block]
            continue
        if skipping:
            start, skipping = block.find(b"\n") + 1, False
        if begun or start < stop:
            yield b"".join([*begun, memoryview(block)[start:stop]])
        begun, size = [block[stop:]] * (stop < len(block)), len(block) - stop
    if begun:
        yield b"".join([*begun, b"\n"])


def with_last_line(blocks: Iterator[bytes | None]) -> Iterator[bytes | None]:
    """Join a second block of one line to the first, so that a small file is judged whole."""
    first = next(blocks, b"")
    try:
        second = next(blocks, b"")
    except DamageError:
        yield first
        raise
    if first and second and second.find(b"\n") == len(second) - 1:
        first, second = first + second, b""
    yield first
    yield second
    yield from blocks


def count_lines(block: bytes) -> int:
    """How many newlines the block holds."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def read_text(path: Path) -> str:
    """A small text file in any usual encoding, with newlines alone as line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.WHOLE_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limits.WHOLE_FILE_BYTES:
        raise InputError(f"{path} is larger than {limits.WHOLE_FILE_BYTES >> 20} MB; split it")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16") if is_utf16 else decode_text(data).removeprefix("\ufeff")
    except (UnicodeDecodeError, RecordError):
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save it as plain text or CSV in UTF-8")
    if not text.strip():  # what a failed download leaves
        raise InputError(f"{path} is empty; if it is meant to be, put a # comment in it")
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")  # as the names of nodes are
    return re.sub("\r\n?", "\n", text).rstrip("\x1a")


def csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each row, with the number of the line on which it ends, from 1.

    The lines have no newlines. Raises `RecordError` at a row whose quotes are wrong.
    """
    if delimiter != " ":
        space_after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (space_after_quote.sub('"', line) for line in lines)
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip(CELL_BLANKS) for cell in row]
    except csv.Error as error:
        if "field limit" in str(error):
            raise RecordError(f"a quoted field is over {csv.field_size_limit():,} long") from None
        raise RecordError("a quote is not closed where its field ends") from None


def small_table(path: str | Path, text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """The numbered rows of a file that `read_text` gave, and its delimiter.

    Comments and empty rows are left out. Unlike a log, such a table is refused for one bad row.
    """
    lines = [
        "" if line.lstrip().startswith(("#", "```", "sep=")) else line for line in text.split("\n")
    ]
    start = "\n".join([*filter(None, lines)][:_SAMPLE_LINES])
    sample = re.sub(r'"[^"]*"| #.*', "", start).split("\n")
    # The mark on the most lines. On a tie, as in `EUR;1,08`, the one that ends the first cell.
    marks = [*re.findall("[,;\t|]", sample[-1])[:1], *",;\t|"]
    delimiter = max(marks, key=lambda mark: sum(mark in line for line in sample))
    if not any(delimiter in line for line in sample):
        lines = [re.sub(r"\s+#.*", "", line) for line in lines]
    rows, done = [], 0
    try:
        for done, row in csv_rows(lines, delimiter):
            rows += [(done, row)] if any(row) else []
    except RecordError as error:
        raise InputError(f"{path} line {done + 1}: {error}; check its quotes") from None
    return rows, delimiter
