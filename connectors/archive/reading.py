"""Reading an archive: its files, a span of its records, or its transfers as one table."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.archive.files import GroupFile
from connectors.archive.layout import (
    GROUP_NUMBERS,
    PART_GROUPS,
    SCHEMAS,
    TRANSFERS,
    DamagedFileError,
    Manifest,
    Part,
    find_archive,
    path_of,
    read_manifest,
)
from connectors.archive.rows import Rows, as_batch, chosen, numbers, together
from connectors.arrays import Array
from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.wording import counted, moment

_BATCH_GROUPS = 16


class Archive:
    """The files that a manifest lists. It takes no lock, so a daemon may be writing to them.

    Times are epoch seconds. A file that cannot be read raises `DamagedFileError`, which names it.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest

    @classmethod
    def open(cls, path: Path) -> Archive:
        """The archive that a folder is or holds: it may be a state folder, or a replay's output."""
        if (folder := find_archive(path)) is None:
            raise InputError(f"{path} holds no archive; name a state folder or a replay's output")
        return cls(folder, read_manifest(folder))

    def contents(self) -> str:
        """A phrase for how many transfers it holds, and of what time."""
        manifest = self.manifest
        count = counted(manifest.transfers, "transfer")
        if manifest.first_time is None or manifest.last_time is None:
            return count
        return f"{count} from {moment(manifest.first_time)} to {moment(manifest.last_time)}"

    def parts(self, since: float = -math.inf, until: float = math.inf) -> list[Part]:
        """Those that may hold a record with `since <= time < until`, in order of arrival."""
        return [it for it in self.manifest.parts if it.last_time >= since and it.first_time < until]

    def files(
        self, table: str = TRANSFERS, since: float = -math.inf, until: float = math.inf
    ) -> list[Path]:
        """One table's Parquet files among those `parts`."""
        held = (part for part in self.parts(since, until) if table in part.rows)
        return [path_of(self.folder, table, part.number) for part in held]

    def dataset(self, table: str = TRANSFERS) -> Any:
        """One table as a `pyarrow.dataset.Dataset`, which DuckDB can query. No row is read."""
        import pyarrow.dataset as ds  # which imports pandas, where that is installed

        checked = ds.ParquetFragmentScanOptions(page_checksum_verification=True)
        form = ds.ParquetFileFormat(default_fragment_scan_options=checked)
        return ds.dataset(list(map(str, self.files(table))), SCHEMAS[table], form)

    def batches(self, since: float = -math.inf, until: float = math.inf) -> Iterator[EventBatch]:
        """The standing records with `since <= time < until`, in their order of arrival."""

        def in_span(table: pa.Table) -> Array:
            times = numbers(table, "seconds")
            is_listed = numbers(table, "record") < self.manifest.next_row  # a daemon may be ahead
            return is_listed & (times >= since) & (times < until)

        for part in self.parts(since, until):
            groups = [chosen(rows, in_span) for rows in self.read(part).values()]
            for first in range(0, len(groups), _BATCH_GROUPS):
                if rows := together(groups[first : first + _BATCH_GROUPS]):
                    yield as_batch(rows, self.manifest)

    def read(
        self, part: Part, groups: Collection[int] | None = None, without: Collection[str] = ()
    ) -> dict[int, Rows]:
        """The rows in a part's groups, or in some of them, by group and in order.

        The columns named in `without` are not read.
        """
        found: dict[int, Rows] = {}
        for table in part.rows:
            path = path_of(self.folder, table, part.number)
            fields = [it for it in SCHEMAS[table] if it.name not in without]
            file = GroupFile(path, pa.schema(fields))
            if any(group // PART_GROUPS != part.number for group in file.labels):
                raise DamagedFileError(path, "it is another part's")
            for place, group in enumerate(file.labels):
                if groups is None or group in groups:
                    rows = file.read([place])
                    if np.any(numbers(rows, "record") // GROUP_NUMBERS != group):
                        raise DamagedFileError(path, "a row lies in the wrong group")
                    found.setdefault(group, {})[table] = rows
        return dict(sorted(found.items()))
