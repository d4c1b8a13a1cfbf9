"""From the bytes of a file to batches: unpack it, tell its format, and call that reader."""

from __future__ import annotations

import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import dropwhile
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from connectors.events import EventBatch
from connectors.formats.context import InputContext
from connectors.formats.json.files import looks_like_json
from connectors.formats.json.records import CHAIN_FORMATS
from connectors.formats.problems import DamageError, EmptyError, NoGraphError
from connectors.formats.streams import Expansion, Stream, StreamFile, blocks_of, decompressed
from connectors.formats.text import in_utf8, marked_encoding, with_few_blanks
from connectors.wording import printable

_MOST_LAYERS = 3  # of compression and archives around a file

# Each reader is the function `read_NAME` of a module that is imported when it is needed.
_TEXT_READERS = {"json": "json.files", "delimited": "tables.delimited"}
# How each format of graph files starts.
_GRAPH_FILES = {
    "gml": rb"(?:\s*(?:#|Creator\b|Version\b)[^\n]*\n)*\s*graph\s*\[",
    "graphml": rb"(?s)(?=<).*<graphml",
    "gexf": rb"(?s)(?=<).*<gexf",
    "pajek": rb"(?i)(?:\s*(?:%|\*network)[^\n]*\n)*\s*\*vertices\s",
    "mtx": rb"(?i)[^\n%]{0,16}%%?MatrixMarket",
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as .xlsx or CSV",
    b"%PDF": "a PDF document; export the table as CSV",
    b"Obj\x01": "Avro; export it as JSON lines or Parquet",
    b"ARROW1": "an Arrow file; export it as Parquet",
    b"SQLite format": "a SQLite database; export the table as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; pipe it through `lz4 -dc`",
    b"\xf9\xbe\xb4\xd9": "a raw block file; export blocks with `bitcoin-cli getblock HASH 3`",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
}
# Banks' statements, whose lines would pass for edges.
_STATEMENTS = {
    "MT940": rb"(?ms)(?:^|\{4:):20:.*^:25P?:.*^:(?:60[FM]|61|34F):",
    "OFX": rb"\A\s*OFXHEADER:",
    "QIF": rb"(?i)\A\s*!(?:Type:|Account\s|Option:)",
    "BAI2": rb"(?ms)\A01,[^\n]*/\s*^02,.*^03,",
}


class Member(NamedTuple):
    """One file, perhaps from inside an archive. Its batches must be read before the next one's."""

    name: str
    batches: Iterator[EventBatch]
    archived: bool = False


def members_of(
    name: str,
    stream: Stream,
    file: IO[bytes] | None,
    context: InputContext,
    expansion: Expansion,
    layers: int = 0,
) -> Iterator[Member]:
    """`file` holds the same bytes as `stream`, if there is one that can seek."""
    if layers > _MOST_LAYERS:
        raise DamageError(f"it is packed more than {_MOST_LAYERS} layers deep")
    packed = StreamFile(stream, None if layers else expansion)
    if inner := decompressed(packed, expansion):
        yield from members_of(name, inner, None, context, expansion, layers + 1)
    elif stream.head.startswith(b"PK\x03\x04"):
        with _seekable(packed, file, expansion) as archive:
            yield from _zip_members(name, archive, context, expansion, layers)
    elif stream.head[:4] == b"PAR1" and stream.head[4:5] < b" ":
        from connectors.formats.tables.parquet import read_parquet

        with _seekable(packed, file, expansion) as table:
            yield Member(name, read_parquet(table, context, expansion))
    else:
        yield Member(name, _read_text(stream, context))


def is_hidden(name: str) -> bool:
    """What tools leave beside the data: `.DS_Store`, `_SUCCESS`, `__MACOSX`, Office's locks."""
    return name.startswith((".", "~$", "__")) or name in ("_SUCCESS", "_metadata", "Thumbs.db")


def _zip_members(
    name: str, file: IO[bytes], context: InputContext, expansion: Expansion, layers: int
) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError) as error:
        raise DamageError(f"the zip archive is damaged or ends early ({error})") from None
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    size = sum(entry.file_size for entry in entries)
    expansion.check(size)
    if "xl/workbook.xml" in archive.namelist():
        from connectors.formats.tables.workbooks import read_xlsx

        expansion.add(size)
        yield Member(name, read_xlsx(file, context))
        return
    entries = [e for e in entries if not any(map(is_hidden, PurePosixPath(e.filename).parts))]
    context.single_file &= len(entries) == 1
    for entry in sorted(entries, key=lambda entry: in_natural_order(entry.filename)):
        try:
            member = archive.open(entry)
        except (zipfile.BadZipFile, RuntimeError, OSError, ValueError) as error:
            raise DamageError(f"{entry.filename} cannot be unpacked ({error})") from None
        stream = Stream(blocks_of(member.read1, expansion))  # type: ignore[attr-defined]
        inner_name = f"{name}/{printable(entry.filename)}"
        for found in members_of(inner_name, stream, None, context, expansion, layers + 1):
            yield found._replace(archived=True)


def in_natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts block_9 before block_10."""
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"([0-9]+)", name)]


@contextmanager
def _seekable(
    stream: StreamFile, file: IO[bytes] | None, expansion: Expansion
) -> Iterator[IO[bytes]]:
    if file is not None:
        expansion.packed_bytes = file.seek(0, 2)
        file.seek(0)
        yield file
        return
    with tempfile.TemporaryFile(prefix="streamd-") as copy:
        shutil.copyfileobj(stream, copy)
        yield copy


def _read_text(stream: Stream, context: InputContext) -> Iterator[EventBatch]:
    for magic, what in _UNSUPPORTED.items():
        if stream.head.startswith(magic):
            raise NoGraphError(f"it is {what}")
    if stream.head[257:263] in (b"ustar\0", b"ustar "):
        raise NoGraphError("it is a tar archive; unpack it and name the folder")
    encoding = marked_encoding(stream.head) or context.settings.encoding or "utf-8"
    stream = Stream(with_few_blanks(in_utf8(stream, encoding)))
    if _is_blank(stream.head):
        stream = Stream(dropwhile(_is_blank, stream))
        if not stream.head:
            raise EmptyError("it is empty")
    reader = _text_format(stream.head, context.settings.format)
    module = import_module(f"connectors.formats.{_TEXT_READERS.get(reader, 'graphs')}")
    yield from getattr(module, f"read_{reader}")(stream, context)


def _is_blank(block: bytes) -> bool:
    return not block or block.isspace()


def _text_format(head: bytes, wanted: str) -> str:
    if wanted in ("parquet", "xlsx"):
        raise NoGraphError(f"it is not in the format {wanted}")
    if wanted in _GRAPH_FILES:
        return wanted
    if wanted in ("json", "jsonl", *CHAIN_FORMATS - {"ethereum-etl"}):
        return "json"
    if wanted in ("auto", "edgelist", "ethereum-etl") and looks_like_json(head):
        return "json"
    if wanted == "auto":
        opening = head[:8192].lstrip()
        for format, start in _GRAPH_FILES.items():
            if re.match(start, opening):
                return format
        for format, sign in _STATEMENTS.items():
            if re.search(sign, opening):
                raise NoGraphError(
                    f"it is a bank statement in {format}; export the payments as CSV, with a "
                    "column each for the payer, the payee and the amount"
                )
        if re.match(rb"<(?:\?xml|!doctype|html)", opening, re.IGNORECASE):
            raise NoGraphError("it is a web page, or XML other than GraphML and GEXF")
    return "delimited"
