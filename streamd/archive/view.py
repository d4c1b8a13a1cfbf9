"""The archive at one moment: its files, the rows that are not in a file yet, and pending edits."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.archive.layout import GROUP_NUMBERS, PART_GROUPS, DamagedFileError, Manifest, Part
from connectors.archive.reading import Archive
from connectors.archive.rows import Rows, as_batch, as_mask, chosen, column, numbers, together
from connectors.arrays import strings
from connectors.events import EventBatch
from streamd.archive import index
from streamd.compute.kernels import Array

_TRANSACTION_SECONDS = 86_400.0  # the transfers of one transaction lie no further apart
_AHEAD = 3  # parts


class Confirmation(msgspec.Struct, frozen=True, array_like=True):
    """The block in which a row now stands."""

    height: int | None
    block: int
    block_hash: str | None


Edits = dict[int, Confirmation | None]  # by row number; None takes the row back


@dataclass(frozen=True)
class Group:
    """The rows of one group, in memory."""

    number: int
    rows: Rows

    @cached_property
    def entries(self) -> Array:
        """Its part of the index."""
        return index.entries_of(self.rows, self.number)


def _ahead(
    read: Callable[[list[int]], dict[int, Rows]], parts: list[list[int]]
) -> Iterator[dict[int, Rows]]:
    """`map`, with the next few parts read meanwhile. Arrow decodes them without the GIL."""
    if len(parts) < _AHEAD:
        yield from map(read, parts)
        return
    with ThreadPoolExecutor(2, "archive-reader") as readers:
        waiting = deque(readers.submit(read, part) for part in parts[:_AHEAD])
        for part in parts[_AHEAD:]:
            found = waiting.popleft().result()
            waiting.append(readers.submit(read, part))
            yield found
        while waiting:
            yield waiting.popleft().result()


def edited(rows: Rows, edits: Edits | None) -> Rows:
    """The rows as they stand after the edits."""
    if not edits:
        return rows
    gone = np.array([row for row, edit in edits.items() if edit is None], np.int64)
    rows = chosen(rows, lambda table: ~np.isin(numbers(table, "row"), gone))
    if len(gone) == len(edits):
        return rows
    return {name: _confirmed(table, edits) for name, table in rows.items()}


def _confirmed(table: pa.Table, edits: Edits) -> pa.Table:
    found = [edits.get(row) for row in numbers(table, "row").tolist()]
    for name in Confirmation.__struct_fields__:
        field, old = table.schema.field(name), table.column(name).to_pylist()
        new = [getattr(edit, name) if edit else it for edit, it in zip(found, old, strict=True)]
        table = table.set_column(
            table.schema.get_field_index(name), field, [pa.array(new, field.type)]
        )
    return table


def part_of(number: int, groups: Iterable[Rows]) -> Part | None:
    """The manifest's line for the part that consists of these groups; None if it has no rows."""
    tables = [each for rows in groups for each in rows.items()]
    if not tables:
        return None
    counts: dict[str, int] = {}
    for name, table in sorted(tables, key=lambda each: each[0]):
        counts[name] = counts.get(name, 0) + len(table)
    times = np.concatenate([numbers(table, "seconds") for _, table in tables])
    heights = np.concatenate([numbers(table, "height") for _, table in tables])
    heights = heights[heights >= 0]
    span = (int(heights.min()), int(heights.max())) if len(heights) else None
    return Part(number, counts, float(times.min()), float(times.max()), span)


class View:
    """For one thread. It goes on past a damaged file, and says so in `damage`."""

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        in_memory: Mapping[int, Group] | None = None,
        edits: Mapping[int, Edits] | None = None,
    ) -> None:
        """The parts with groups `in_memory` are not read from files. Both are by group."""
        self.manifest = manifest
        self.damage: dict[str, None] = {}  # a clause for each file, in the order of finding
        self._folder, self._in_memory, self._edits = folder, in_memory or {}, edits or {}
        unwritten = {group // PART_GROUPS for group in self._in_memory}
        self._on_disk = {it.number: it for it in manifest.parts if it.number not in unwritten}

    def groups_with(self, names: Sequence[str]) -> list[list[int]]:
        """For each address or transaction, the groups that may hold it, in order."""
        keys = index.keys_of(strings(names))
        groups = index.groups_by_key(self.entries_with(keys))
        return [groups.get(key, []) for key in keys.tolist()]

    def entries_with(self, keys: Array, times: Array | None = None) -> Array:
        """The index's entries with one of these (n,) keys.

        With the (n,) `times` of transactions, only the files of about those times are searched.
        """
        distinct = np.unique(keys)
        found = [index.matches(group.entries, distinct) for group in self._in_memory.values()]
        for path, parts in self._index_files():
            wanted = distinct
            if times is not None:
                first = min(part.first_time for part in parts) - _TRANSACTION_SECONDS
                last = max(part.last_time for part in parts) + _TRANSACTION_SECONDS
                wanted = np.unique(keys[(times >= first) & (times <= last)])
            try:
                found.append(index.look_up(path, wanted) if len(wanted) else index.NO_ENTRIES)
            except DamagedFileError as error:
                self.damage[str(error)] = None
        return np.concatenate([index.NO_ENTRIES, *found])

    def groups_of(self, parts: Iterable[Part]) -> list[int]:
        """Every group that these parts may have, and all those in memory."""
        firsts = (part.number * PART_GROUPS for part in parts if part.number in self._on_disk)
        stop = math.ceil(self.manifest.next_row / GROUP_NUMBERS)
        on_disk = (it for first in firsts for it in range(first, min(first + PART_GROUPS, stop)))
        return sorted({*on_disk, *self._in_memory})

    def read(self, groups: Iterable[int]) -> Iterator[tuple[int, Rows]]:
        """The standing rows of each of these groups that has any, in order."""
        by_part = groupby(sorted(set(groups)), lambda group: group // PART_GROUPS)
        for found in _ahead(self._read_part, [list(own) for _, own in by_part]):
            for group, rows in found.items():
                if rows := edited(rows, self._edits.get(group)):
                    yield group, rows

    def _read_part(self, groups: list[int]) -> dict[int, Rows]:
        try:
            if part := self._on_disk.get(groups[0] // PART_GROUPS):
                return Archive(self._folder, self.manifest).read(part, groups)
        except DamagedFileError as error:
            self.damage[str(error)] = None
        return {it: self._in_memory[it].rows for it in groups if it in self._in_memory}

    def batches(self) -> Iterator[EventBatch]:
        """All its records, in their order of arrival."""
        groups = self.read(self.groups_of(self.manifest.parts))
        for _, own in groupby(groups, lambda each: each[0] // PART_GROUPS):
            yield as_batch(together(rows for _, rows in own), self.manifest)

    def _index_files(self) -> Iterator[tuple[Path, list[Part]]]:
        by_shelf = groupby(self._on_disk.values(), lambda part: part.number // index.SHELF_PARTS)
        for shelf, parts in by_shelf:
            if (path := index.shelf_path(self._folder, shelf)).exists():
                yield path, list(parts)
            else:
                yield from ((index.part_path(self._folder, it.number), [it]) for it in parts)


def naming(table: pa.Table, columns: Iterable[str], names: pa.LargeStringArray) -> Array:
    """Which rows have one of the names in any of these columns."""
    found = np.zeros(len(table), np.bool_)
    for name in columns:
        if name in table.schema.names:
            found |= as_mask(pc.is_in(column(table, name), names))
    return found
