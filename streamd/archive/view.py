"""The archive at one moment: its files, the rows that are not in a file yet, and pending edits."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.archive.layout import (
    COINS,
    GROUP_NUMBERS,
    PART_GROUPS,
    DamagedFileError,
    Manifest,
    Part,
    path_of,
)
from connectors.archive.reading import Archive
from connectors.archive.rows import Rows, as_batch, as_mask, chosen, column, numbers, together
from connectors.arrays import strings
from connectors.events import EventBatch
from streamd.archive import index
from streamd.compute.kernels import Array

_TRANSACTION_SECONDS = 86_400.0  # the transfers of one transaction lie no further apart
_PIECE_GROUPS, _AHEAD = 8, 3  # groups that a thread reads at a time; pieces that are read ahead
_NEEDLESS = ("time", "asset")  # columns for other tools, which repeat what the rest say


class Confirmation(msgspec.Struct, frozen=True, array_like=True):
    """The block in which a row now stands."""

    height: int | None
    block: int
    block_hash: str | None


Edits = dict[int, Confirmation | None]  # by row number; None takes the row back


@dataclass(frozen=True, eq=False)
class Group:
    """The rows of one group, in memory."""

    number: int
    rows: Rows

    @cached_property
    def entries(self) -> Array:
        """Its part of the index."""
        return index.entries_of(self.rows, self.number)

    @cached_property
    def needed_rows(self) -> Rows:
        """With the columns that a `View` gives."""
        return {
            name: table.select([it for it in table.schema.names if it not in _NEEDLESS])
            for name, table in self.rows.items()
        }

    @cached_property
    def summary(self) -> Part | None:
        """The manifest's line for a part with this group alone."""
        return part_of(self.number // PART_GROUPS, [self.rows])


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


def joined_part(groups: Iterable[Group]) -> Part | None:
    """As `part_of`, without reading again the groups that have not changed."""
    if not (parts := [group.summary for group in groups if group.summary]):
        return None
    names = sorted({name for it in parts for name in it.rows})
    counts = {name: sum(it.rows.get(name, 0) for it in parts) for name in names}
    heights = [height for it in parts for height in it.heights or ()]
    times = min(it.first_time for it in parts), max(it.last_time for it in parts)
    return Part(parts[0].number, counts, *times, (min(heights), max(heights)) if heights else None)


class View:
    """For one thread. It goes on past a damaged file, and says so in `damage`."""

    def __init__(
        self,
        folder: Path,
        manifest: Manifest,
        in_memory: Mapping[int, Group] | None = None,
        edits: Mapping[int, Edits] | None = None,
        revision: int = 0,
    ) -> None:
        """The parts with groups `in_memory` are not read from files. Both are by group.

        A later view with the same `revision` has the same rows, and perhaps more at its end.
        """
        self.manifest, self.revision = manifest, revision
        self.reads = 0  # of groups, so far
        self.may_keep_index = False  # see `IndexFile`; set it before the first look-up
        self.damage: dict[str, None] = {}  # a clause for each file, in the order of finding
        self._folder, self._in_memory, self._edits = folder, in_memory or {}, edits or {}
        self._stamps: dict[int, list[tuple[int, int, int]]] = {}  # by part
        unwritten = {group // PART_GROUPS for group in self._in_memory}
        self._on_disk = {it.number: it for it in manifest.parts if it.number not in unwritten}

    def copy(self) -> View:
        """For another reader."""
        return View(self._folder, self.manifest, self._in_memory, self._edits, self.revision)

    def groups_with(self, names: Sequence[str]) -> list[list[int]]:
        """For each address or transaction, the groups that may hold it, in order."""
        keys = index.keys_of(strings(names))
        groups = index.groups_by_key(self.entries_with(keys))
        return [groups.get(key, []) for key in keys.tolist()]

    def entries_with(self, keys: Array, times: Array | None = None) -> Array:
        """The index's entries with one of these (n,) keys.

        With the (n,) `times` of transactions, only the files of about those times are searched.
        """
        if not len(distinct := np.unique(keys)):
            return index.NO_ENTRIES
        found = [index.matches([group.entries for group in self._in_memory.values()], distinct)]
        earliest, latest = (0.0, 0.0) if times is None else (times.min(), times.max())
        for file, first, last in self._index_files:
            wanted = distinct
            if times is not None and not first <= earliest <= latest <= last:
                wanted = np.unique(keys[(times >= first) & (times <= last)])
            try:
                found.append(file.look_up(wanted) if len(wanted) else index.NO_ENTRIES)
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
        parts, size = [list(own) for _, own in by_part], _PIECE_GROUPS
        self.reads += sum(map(len, parts))
        pieces = [own[at : at + size] for own in parts for at in range(0, len(own), size)]
        for found in self._read_ahead(pieces):
            for group, rows in found.items():
                if rows := edited(rows, self._edits.get(group)):
                    yield group, rows

    def versions_of(self, groups: Iterable[int]) -> dict[int, object]:
        """For each group, a value that is equal in two views only if both read the same from it.

        A group whose file is missing has none.
        """
        versions: dict[int, object] = {}
        for group in groups:
            source: object = None
            tables: Container[str] = ()
            if held := self._in_memory.get(group):
                source, tables = held, held.rows
            elif part := self._on_disk.get(group // PART_GROUPS):
                source, tables = self._stamps_of(part), part.rows
            if source:
                # In a table of coins, the assets decide where a node's address ends.
                assets = self.manifest.assets if COINS in tables else None
                versions[group] = source, self._edits.get(group), assets
        return versions

    def _stamps_of(self, part: Part) -> list[tuple[int, int, int]]:
        """What tells a part's files from any that replace them; nothing if one is missing."""
        if part.number not in self._stamps:
            try:
                found = [path_of(self._folder, name, part.number).stat() for name in part.rows]
            except OSError:
                found = []  # reading it reports the damage
            self._stamps[part.number] = [(it.st_ino, it.st_size, it.st_mtime_ns) for it in found]
        return self._stamps[part.number]

    def _read_ahead(self, pieces: list[list[int]]) -> Iterator[dict[int, Rows]]:
        """The next few are read while one is used. Arrow decodes them without the GIL."""
        if sum(map(len, pieces)) < _PIECE_GROUPS:
            yield from map(self._read_piece, pieces)
            return
        waiting: deque[Future[dict[int, Rows]]] = deque()
        for piece in pieces:
            waiting.append(self._readers.submit(self._read_piece, piece))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    @cached_property
    def _readers(self) -> ThreadPoolExecutor:
        """Its threads end when the view goes."""
        return ThreadPoolExecutor(2, "archive-reader")

    def _read_piece(self, groups: list[int]) -> dict[int, Rows]:
        """Groups of one part."""
        try:
            if part := self._on_disk.get(groups[0] // PART_GROUPS):
                return Archive(self._folder, self.manifest).read(part, groups, _NEEDLESS)
        except DamagedFileError as error:
            self.damage[str(error)] = None
        return {it: self._in_memory[it].needed_rows for it in groups if it in self._in_memory}

    def batches(self, groups: Iterable[int], first_record: int = 0) -> Iterator[EventBatch]:
        """The records of these groups from that number on, in their order of arrival."""
        for _, own in groupby(self.read(groups), lambda each: each[0] // PART_GROUPS):
            new = (
                chosen(rows, lambda it: numbers(it, "record") >= first_record) for _, rows in own
            )
            yield as_batch(together(new), self.manifest)

    @cached_property
    def _index_files(self) -> list[tuple[index.IndexFile, float, float]]:
        """Each with the first and the last time of a transaction that may have a row in it."""
        files = []
        for path, is_shelf, parts in self._index_paths():
            first = min(part.first_time for part in parts) - _TRANSACTION_SECONDS
            last = max(part.last_time for part in parts) + _TRANSACTION_SECONDS
            may_be_kept = self.may_keep_index and not is_shelf
            try:
                files.append((index.IndexFile(path, may_be_kept=may_be_kept), first, last))
            except DamagedFileError as error:
                self.damage[str(error)] = None
        return files

    def _index_paths(self) -> Iterator[tuple[Path, bool, list[Part]]]:
        by_shelf = groupby(self._on_disk.values(), lambda part: part.number // index.SHELF_PARTS)
        for shelf, parts in by_shelf:
            if (path := index.shelf_path(self._folder, shelf)).exists():
                yield path, True, list(parts)
            else:
                yield from ((index.part_path(self._folder, it.number), False, [it]) for it in parts)


def naming(table: pa.Table, columns: Iterable[str], names: pa.LargeStringArray) -> Array:
    """Which rows have one of the names in any of these columns."""
    found = np.zeros(len(table), np.bool_)
    for name in columns:
        if name in table.schema.names:
            found |= as_mask(pc.is_in(column(table, name), names))
    return found
