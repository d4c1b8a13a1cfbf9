"""The archive's files, kept in step with the checkpoints.

Between two checkpoints the files only gain rows. So going back to a checkpoint means cutting off
the rows from its number on. What takes a saved row back waits as an edit: the next checkpoint holds
it, and only then is the file written again.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace as with_fields
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from connectors.archive.files import replacing, write_groups
from connectors.archive.layout import (
    GROUP_NUMBERS,
    INDEX,
    MANIFEST,
    PART_GROUPS,
    SCHEMAS,
    TRANSFERS,
    DamagedFileError,
    Dropped,
    Manifest,
    Part,
    path_of,
)
from connectors.archive.reading import Archive
from connectors.archive.rows import Rows, chosen, numbers, together
from connectors.events import UNSEEN
from connectors.wording import counted, moment
from streamd.archive import index
from streamd.archive.view import Edits, Group, View, edited, joined_part, part_of
from streamd.config.drivers import ArchiveSettings
from streamd.state.folder import size_of, sync_folder

_DAY = 86_400.0
_PART_NUMBERS = GROUP_NUMBERS * PART_GROUPS
_FEW_VALUES = ["asset", "source_asset", "target_asset", "kind", "block", "block_hash", "per_unit"]
_FORMAT = {
    "compression": "zstd",
    "compression_level": 1,
    "use_dictionary": [*_FEW_VALUES, "attributes.key_value.key"],
    "column_encoding": {
        **dict.fromkeys(("time", "record", "row", "height"), "DELTA_BINARY_PACKED"),
        # With their lengths apart, names compress in half the time.
        **dict.fromkeys(("source", "target", "tx", "id_suffix"), "DELTA_LENGTH_BYTE_ARRAY"),
    },
    "write_statistics": ["time", "seconds", "height", "amount", "record"],
}


class Store:
    """One thread uses it. After an `OSError` nothing is lost, and the call can be repeated."""

    def __init__(self, folder: Path, manifest: Manifest, notify: Callable[[str], None]) -> None:
        self.folder, self.manifest = folder, manifest  # whose parts are those in files
        self.edits: dict[int, Edits] = {}  # by group
        self.damage: dict[str, None] = {}  # a clause for each file that was found damaged
        self._notify = notify
        self._revision = 0  # see `View`
        self._in_memory: dict[int, Group] = {}  # the last part, and any that cannot be written
        self._unwritten: set[int] = set()  # the parts that differ from their files
        self._renamed_in: set[Path] = set()  # the folders that have not been synced since
        self._saved_rows = manifest.next_row  # some checkpoint may count on the rows before it

    def view(self) -> View:
        """All that stands now. It does not change with the store."""
        parts: dict[int, Part | None] = {part.number: part for part in self.manifest.parts}
        for number in self._unwritten:
            own = (it for group, it in self._in_memory.items() if group // PART_GROUPS == number)
            parts[number] = joined_part(own)
        manifest = replace(self.manifest, parts=tuple(filter(None, map(parts.get, sorted(parts)))))
        return View(self.folder, manifest, dict(self._in_memory), dict(self.edits), self._revision)

    def add(self, rows: Rows, next_row: int) -> None:
        """Take new rows, whose numbers are below `next_row`."""
        pieces: dict[int, Rows] = {}
        for name, table in rows.items():
            groups, starts = np.unique(numbers(table, "record") // GROUP_NUMBERS, return_index=True)
            sizes = np.diff(starts, append=len(table))
            for group, start, size in zip(groups.tolist(), starts, sizes, strict=True):
                pieces.setdefault(group, {})[name] = table.slice(start, size)
        for group, piece in sorted(pieces.items()):
            old = self._in_memory.get(group)
            self._in_memory[group] = Group(group, together([old.rows, piece]) if old else piece)
            self._unwritten.add(group // PART_GROUPS)
        has_unseen = self.manifest.has_unseen or _has_attribute(rows, UNSEEN)
        self.manifest = replace(self.manifest, next_row=next_row, has_unseen=has_unseen)

    def edit(self, edits: Mapping[int, Edits]) -> None:
        """Change rows, by group: at once if no checkpoint knows them, and else after the next."""
        self._revision += any(edits.values())
        for group, changes in edits.items():
            if old := self._in_memory.get(group):
                unsaved = {row: it for row, it in changes.items() if row >= self._saved_rows}
                if unsaved:
                    self._in_memory[group] = with_fields(old, rows=edited(old.rows, unsaved))
                    changes = {row: it for row, it in changes.items() if row not in unsaved}
            if changes:
                self.edits[group] = self.edits.get(group, {}) | changes

    @property
    def has_full_parts(self) -> bool:
        """Whether `write_full_parts` has anything to do."""
        last = self.manifest.next_row // _PART_NUMBERS
        return any(group // PART_GROUPS < last for group in self._in_memory)

    def write_full_parts(self) -> None:
        """Write the parts that will get no more rows, and free their memory."""
        last = self.manifest.next_row // _PART_NUMBERS
        full = sorted({it // PART_GROUPS for it in self._in_memory if it // PART_GROUPS < last})
        for number in full:
            self._write_from_memory(number)
            for group in self._groups(number):
                del self._in_memory[group]
        if full:
            self._complete_index()

    def sync(self) -> None:
        """Make every row durable, for a checkpoint that will count on them."""
        self.write_full_parts()
        for number in sorted(self._unwritten):
            self._write_from_memory(number)
        self._sync_folders()
        self._saved_rows = self.manifest.next_row

    def commit(self, edits: Mapping[int, Edits]) -> None:
        """Apply edits that a checkpoint now holds to the files, and list those in the manifest."""
        for number in sorted({group // PART_GROUPS for group in edits}):
            own = {group: it for group, it in edits.items() if group // PART_GROUPS == number}
            if self._rewrite(number, lambda group, rows: edited(rows, edits.get(group))):
                for group, done in own.items():
                    left = dict(self.edits.pop(group, {}).items() - done.items())
                    self.edits |= {group: left} if left else {}
        self._write_manifest()
        self._delete_unlisted()

    def go_back(self, next_row: int) -> None:
        """Cut off the rows from this number on, take up the last part, and apply `edits`."""
        last = next_row // _PART_NUMBERS
        parts = tuple(part for part in self.manifest.parts if part.number <= last)
        self.manifest = replace(self.manifest, parts=parts, next_row=next_row)
        self._saved_rows = next_row
        if parts and parts[-1].number == last:
            if (groups := self._read(parts[-1])) is None:  # so leave it be, for a backup to mend
                self.manifest = replace(self.manifest, next_row=(last + 1) * _PART_NUMBERS)
            for group, rows in (groups or {}).items():
                kept = chosen(rows, lambda table: numbers(table, "record") < next_row)
                self._in_memory[group] = Group(group, kept)
            if groups is not None and not _ends_before(groups, next_row, parts[-1]):
                self._unwritten.add(last)
        self.sync()
        self.commit(dict(self.edits))
        self._complete_index()

    def limit(self, settings: ArchiveSettings, now: float) -> None:
        """Drop what is older than `max_age` at the event time `now`, or beyond `max_gb`."""
        before = self.manifest.dropped
        if math.isfinite(oldest := now - settings.max_age):
            oldest = oldest // _DAY * _DAY  # so that a part is written again once a day at most
            for part in [it for it in self.manifest.parts if it.first_time < oldest]:
                self._drop(part, oldest, "archive.max_age")
        most = settings.max_gb * 1e9 or shutil.disk_usage(self.folder).total / 2
        while len(self.manifest.parts) > 1 and (size := self.size()) > most:
            surplus = math.ceil(len(self.manifest.parts) * (1 - most / size) / 2)
            for part in self.manifest.parts[:-1][:surplus]:
                self._drop(part, math.inf, "archive.max_gb")
        if (dropped := self.manifest.dropped) and dropped != before:
            count = counted(dropped.transfers - (before.transfers if before else 0), "transfer")
            self._notify(
                f"the archive dropped {count} from {moment(dropped.until)} and earlier, "
                f"to stay within {dropped.setting}"
            )

    def size(self) -> int:
        """The bytes in its files."""
        return size_of(self._files())

    def note_damage(self, clauses: Iterable[str]) -> None:
        """Report each damaged file once."""
        for clause in clauses:
            if clause not in self.damage:
                self.damage = self.damage | {clause: None}
                self._notify(f"{clause}; answers that need it are incomplete until it is restored")

    def _drop(self, part: Part, oldest: float, setting: str) -> None:
        self._revision += 1
        if part.last_time < oldest and not self._groups(part.number):
            self._list(part.number, None)
        elif not self._rewrite(
            part.number, lambda _, rows: chosen(rows, lambda it: numbers(it, "seconds") >= oldest)
        ):
            return
        left = sum(
            it.rows.get(TRANSFERS, 0) for it in self.manifest.parts if it.number == part.number
        )
        before = self.manifest.dropped or Dropped(0, -math.inf, "")
        count = before.transfers + part.rows.get(TRANSFERS, 0) - left
        dropped = Dropped(count, max(before.until, min(part.last_time, oldest)), setting)
        self.manifest = replace(self.manifest, dropped=dropped)
        self._write_manifest()
        self._delete_unlisted()

    def _groups(self, number: int) -> dict[int, Rows]:
        held = self._in_memory.items()
        return {group: it.rows for group, it in held if group // PART_GROUPS == number}

    def _read(self, part: Part) -> dict[int, Rows] | None:
        try:
            return Archive(self.folder, self.manifest).read(part)
        except DamagedFileError as error:
            self.note_damage([str(error)])
            return None

    def _rewrite(self, number: int, change: Callable[[int, Rows], Rows]) -> bool:
        """Write a part again with each group changed. False if it is damaged."""
        if groups := self._groups(number):
            for group, rows in groups.items():
                if (changed := change(group, rows)) is not rows:
                    self._in_memory[group] = Group(group, changed)
            self._unwritten.add(number)
            self._write_from_memory(number)
        elif part := next((it for it in self.manifest.parts if it.number == number), None):
            if (found := self._read(part)) is None:
                return False
            self._write(number, {group: change(group, rows) for group, rows in found.items()})
        return True

    def _write_from_memory(self, number: int) -> None:
        if number in self._unwritten:
            groups = self._groups(number)
            entries = (self._in_memory[group].entries for group in groups)
            index.write_index(index.part_path(self.folder, number), entries)
            self._renamed_in.add(self.folder / INDEX)
            self._write(number, groups)
            self._unwritten.remove(number)

    def _write(self, number: int, groups: Mapping[int, Rows]) -> None:
        for name, schema in SCHEMAS.items():
            if held := {group: rows[name] for group, rows in groups.items() if name in rows}:
                path = path_of(self.folder, name, number)
                self._renamed_in |= {path.parent} if path.parent.exists() else {self.folder}
                write_groups(path, held.values(), schema, list(held), **_FORMAT)
                self._renamed_in.add(path.parent)
        self._list(number, part_of(number, groups.values()))

    def _list(self, number: int, part: Part | None) -> None:
        parts = [it for it in self.manifest.parts if it.number != number] + ([part] if part else [])
        self.manifest = replace(self.manifest, parts=tuple(sorted(parts, key=lambda it: it.number)))

    def _write_manifest(self) -> None:
        (self.folder / TRANSFERS).mkdir(parents=True, exist_ok=True)
        self._sync_folders()
        path, text = self.folder / MANIFEST, msgspec.json.encode(self.manifest) + b"\n"
        if not (path.exists() and path.read_bytes() == text):
            with replacing(path) as partial:
                partial.write_bytes(text)
            sync_folder(self.folder)

    def _sync_folders(self) -> None:
        for folder in sorted(self._renamed_in):
            sync_folder(folder)
        self._renamed_in.clear()

    def _files(self) -> list[Path]:
        patterns = ("[0-9]*.parquet", "*.index", ".*.partial")
        folders = (self.folder / name for name in (*SCHEMAS, INDEX))
        return [path for folder in folders for pattern in patterns for path in folder.glob(pattern)]

    def _shelves(self) -> dict[Path, Sequence[Part]]:
        """The parts of each shelf that will get no more."""
        shelves: dict[Path, list[Part]] = {}
        full = self.manifest.next_row // _PART_NUMBERS // index.SHELF_PARTS
        for part in self.manifest.parts:
            if (shelf := part.number // index.SHELF_PARTS) < full:
                shelves.setdefault(index.shelf_path(self.folder, shelf), []).append(part)
        return dict(shelves)

    def _delete_unlisted(self) -> None:
        parts = self.manifest.parts
        listed = {path_of(self.folder, name, it.number) for it in parts for name in it.rows}
        listed |= {index.part_path(self.folder, it.number) for it in parts} | {*self._shelves()}
        for path in set(self._files()) - listed:
            path.unlink()

    def _complete_index(self) -> None:
        """Join the index files of each full shelf, and make any that is missing from the rows."""
        shelves = self._shelves()
        shelved = {part.number for parts in shelves.values() for part in parts}
        for path, parts in shelves.items():
            if not path.exists() and all(map(self._index, parts)):
                own = [index.part_path(self.folder, part.number) for part in parts]
                try:
                    index.write_index(path, map(index.read_index, own))
                except DamagedFileError as error:
                    error.path.unlink(missing_ok=True)  # so that it is made anew next time
                    continue
                sync_folder(path.parent)
                for each in own:
                    each.unlink()
        for part in self.manifest.parts:
            if part.number not in shelved:
                self._index(part)

    def _index(self, part: Part) -> bool:
        """See that a part has its own index file. False if it cannot."""
        if not (path := index.part_path(self.folder, part.number)).exists():
            if (groups := self._read(part)) is None:
                return False
            index.write_index(path, (index.entries_of(it, group) for group, it in groups.items()))
        return True


def _has_attribute(rows: Rows, name: str) -> bool:
    chunks = rows[TRANSFERS].column("attributes").chunks if TRANSFERS in rows else ()
    return any(name in it.keys.unique().to_pylist() for it in chunks)


def _ends_before(groups: Mapping[int, Rows], next_row: int, part: Part) -> bool:
    """Whether a part's files have no row from this number on, and are as the manifest says."""
    tables = (table for rows in groups.values() for table in rows.values())
    is_listed = part_of(part.number, groups.values()) == part
    return is_listed and all(numbers(table, "record").max() < next_row for table in tables)
