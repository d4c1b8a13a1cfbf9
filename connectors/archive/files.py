"""One Parquet file of the archive, written whole or not at all, and checked as it is read.

Its footer labels each row group with a number, so that a reader finds one without reading any.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.archive.layout import VERSION, DamagedFileError

PARTIAL = ".partial"  # in place of a file's own suffix, while it is written
_KEPT_FOOTERS = 32  # a full part's takes about a megabyte
_VERSION, _LABELS, _CHECKSUM = b"streamd.version", b"streamd.groups", b"streamd.groups_crc32"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write, which is then synced and takes the place of `path`."""
    # The leading dot hides it from tools that read a whole folder.
    partial = path.with_name(f".{path.stem}{PARTIAL}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_groups(
    path: Path, groups: Iterable[pa.Table], schema: pa.Schema, labels: list[int], **options: Any
) -> None:
    """Write each table as a row group. `options` are those of Arrow's `ParquetWriter`."""
    text = msgspec.json.encode(labels)
    footer = {_VERSION: str(VERSION), _LABELS: text, _CHECKSUM: str(zlib.crc32(text))}
    with (
        replacing(path) as partial,
        pq.ParquetWriter(partial, schema, write_page_checksum=True, **options) as writer,
    ):
        for group in groups:
            writer.write_table(group, row_group_size=len(group))
        writer.add_key_value_metadata(footer)


@lru_cache(maxsize=_KEPT_FOOTERS)
def _footer(path: Path, *version: int) -> list[pq.FileMetaData]:
    """Where a file's footer is kept once it is read, which takes half as long as a row group."""
    return []


class GroupFile:
    """An open file. Whatever is wrong with it raises `DamagedFileError`."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        """`schema` has the columns to read."""
        self._path, self._schema = path, schema
        with self._checked():
            source = pa.OSFile(str(path))
            it = os.fstat(source.fileno())
            kept = _footer(path, it.st_ino, it.st_size, it.st_mtime_ns)
            self._file = pq.ParquetFile(
                source,
                metadata=kept[0] if kept else None,
                page_checksum_verification=True,
                pre_buffer=False,
            )
            footer = self._file.metadata.metadata or {}
            if zlib.crc32(footer[_LABELS]) != int(footer[_CHECKSUM]):
                raise ValueError("its labels fail their checksum")
            self.labels = msgspec.json.decode(footer[_LABELS], type=list[int])
            if len(self.labels) != self._file.num_row_groups:
                raise ValueError("it lacks a row group")
            kept[:] = [self._file.metadata]

    def read(self, places: Sequence[int]) -> pa.Table:
        """The row groups at these places."""
        with self._checked():
            table = self._file.read_row_groups(places, self._schema.names, use_threads=False)
            if not len(table) or not table.schema.equals(self._schema):
                raise ValueError("it has other columns, or no rows")
            table.validate()
            return pa.Table.from_arrays(table.columns, schema=self._schema)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, pa.ArrowException) as error:
            if isinstance(error, MemoryError):
                raise
            raise DamagedFileError(self._path, error) from error
