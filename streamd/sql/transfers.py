"""The table `transfers`: the archive's files, read by Arrow and handed to DuckDB one at a time.

DuckDB's own Parquet reader ignores the pages' checksums, so it would take a damaged amount for
true, and it cannot be allowed to read a file without being allowed to overwrite it. Arrow's scanner
reads ahead without limit while DuckDB waits for a slow consumer. Hence a scanner of our own.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import duckdb
import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from connectors.archive.layout import SCHEMAS, TIME, TRANSFERS, DamagedFileError, Part, path_of
from connectors.archive.reading import Archive

_SCHEMA = SCHEMAS[TRANSFERS]
_CHECKED = ds.ParquetFragmentScanOptions(page_checksum_verification=True, pre_buffer=False)
_FORMAT = ds.ParquetFileFormat(default_fragment_scan_options=_CHECKED)
_COLUMNS = """
    time, source, target, amount, asset, tx, coalesce(other_id, tx || id_suffix) AS id, height
"""


def load_transfers(
    connection: duckdb.DuckDBPyConnection, archive: Archive, damage: dict[str, None]
) -> None:
    """Make the view. A query leaves out each damaged file that it meets, and adds to `damage`."""
    connection.from_arrow(_Files(archive, damage)).project(_COLUMNS).create_view(TRANSFERS)


class _Scan(NamedTuple):
    """As much of `pyarrow.dataset.Scanner` as DuckDB uses."""

    reader: pa.RecordBatchReader

    def to_reader(self) -> pa.RecordBatchReader:
        return self.reader


class _Files(ds.FileSystemDataset):
    def __init__(self, archive: Archive, damage: dict[str, None]) -> None:
        disk, folder = LocalFileSystem(), archive.folder.absolute()
        files = [
            _FORMAT.make_fragment(str(path_of(folder, TRANSFERS, part.number)), disk, _times(part))
            for part in archive.manifest.parts
            if TRANSFERS in part.rows
        ]
        super().__init__(files, _SCHEMA, _FORMAT, disk)
        self._damage = damage
        # A running daemon may have written later rows, which no checkpoint vouches for yet.
        self._is_saved = ds.field("record") < archive.manifest.next_row

    def scanner(
        self, columns: list[str] | None = None, filter: ds.Expression | None = None, **_: object
    ) -> _Scan:
        """DuckDB calls it for each scan, with the columns and the conditions of the query."""
        names = _SCHEMA.names if columns is None else columns
        wanted = self._is_saved if filter is None else self._is_saved & filter
        schema = pa.schema([_SCHEMA.field(name) for name in names])
        return _Scan(pa.RecordBatchReader.from_batches(schema, self._batches(names, wanted)))

    def _batches(self, columns: list[str], wanted: ds.Expression) -> Iterator[pa.RecordBatch]:
        for listed in self.get_fragments(wanted):
            try:
                # Opened once, as a daemon may put a new file in its place at any moment.
                with pa.OSFile(listed.path) as file:
                    fragment = _FORMAT.make_fragment(file)
                    if fragment.physical_schema.names != _SCHEMA.names:
                        raise ValueError("it has other columns")
                    rows = fragment.to_table(_SCHEMA, columns, wanted)
            except (OSError, ValueError) as error:
                self._damage[str(DamagedFileError(Path(listed.path), error))] = None
            else:
                yield from rows.to_batches()


def _times(part: Part) -> ds.Expression:
    """What holds for all of a part's rows, so that a query on other times need not open it."""
    first, last = (
        pa.scalar(int(it * 1e6), TIME) for it in (part.first_time - 1, part.last_time + 1)
    )
    return (ds.field("time") >= first) & (ds.field("time") <= last)
