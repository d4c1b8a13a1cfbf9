"""One Parquet file of the archive, written whole or not at all, and checked as it is read.

Its footer labels each row group with a number, so that a reader finds one without reading any.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from connectors.archive.layout import VERSION, DamagedFileError

PARTIAL = ".partial"  # in place of a file's own suffix, while it is written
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


class GroupFile:
    """An open file. Whatever is wrong with it raises `DamagedFileError`."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self._path, self._schema = path, schema
        with self._checked():
            self._file = pq.ParquetFile(path, page_checksum_verification=True, pre_buffer=False)
            footer = self._file.metadata.metadata or {}
            if zlib.crc32(footer[_LABELS]) != int(footer[_CHECKSUM]):
                raise ValueError("its labels fail their checksum")
            self.labels = msgspec.json.decode(footer[_LABELS], type=list[int])
            if len(self.labels) != self._file.num_row_groups:
                raise ValueError("it lacks a row group")

    def read(self, places: Sequence[int], columns: Sequence[str] | None = None) -> pa.Table:
        """The row groups at these places, with all columns or some."""
        with self._checked():
            table = self._file.read_row_groups(places, columns, use_threads=False)
            fields = [self._schema.field(name) for name in columns or self._schema.names]
            if not len(table) or not table.schema.equals(schema := pa.schema(fields)):
                raise ValueError("it has other columns, or no rows")
            table.validate()
            return pa.Table.from_arrays(table.columns, schema=schema)

    @contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, pa.ArrowException) as error:
            if isinstance(error, MemoryError):
                raise
            raise DamagedFileError(self._path, error) from error
