"""Backups of the notes, which are made by themselves, and putting one back.

A backup is deleted only when a later one continues it: that is, comes from the same file and
holds its whole audit trail. Notes that were damaged, emptied or begun afresh push none out.
"""

from __future__ import annotations

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from connectors import logs
from connectors.errors import InputError
from streamd.state.audit import Author
from streamd.state.database import Database
from streamd.state.folder import BACKUPS, NOTES, StateFolder, sync_folder
from streamd.state.notes import Notes
from streamd.state.notes_file import NOTES_SCHEMA

DAYS_KEPT = 7  # of the days on which the notes changed, each keeps its last backup
_LOOK_SECONDS = 2.0
_REST_SECONDS = 60.0  # between two backups
_DAY = slice(len("notes-"), len("notes-20240301"))  # of a backup's name


class _Point(NamedTuple):
    """How far a file of notes had come."""

    origin: str  # random, from when the file was made
    number: int  # of its last entry in the audit, or 0
    time: float | None  # of that entry


def _point_of(database: Database | Notes, up_to: int = 2**62) -> _Point:
    query = "SELECT (SELECT id FROM origin), ifnull(max(number), 0), time FROM audit"
    return _Point(*database.rows(f"{query} WHERE number <= ?", [up_to])[0])


def _opened(path: Path) -> closing[Database]:
    return closing(Database(path, NOTES_SCHEMA, read_only=True))


def _check(path: Path) -> None:
    """Raise unless it is a sound file of notes."""
    with _opened(path) as database:
        (fault,) = database.rows("PRAGMA integrity_check(1)")[0]
    if fault != "ok":
        raise InputError(f"{path} is damaged ({fault})")


def _is_sound(path: Path) -> bool:
    with suppress(InputError, OSError):
        _check(path)
        return True
    return False


def _continues(later: Path, earlier: Path) -> bool:
    """Whether `later` holds all the changes that `earlier` does. False if that is not known."""
    with suppress(InputError, OSError), _opened(later) as new, _opened(earlier) as old:
        point = _point_of(old)
        return _point_of(new, point.number) == point
    return False


def backups_in(folder: Path) -> list[Path]:
    """Those of a state folder, newest first."""
    return sorted((folder / BACKUPS).glob("notes-*.sqlite"), reverse=True)


def _stamp() -> str:
    return datetime.fromtimestamp(time.time(), UTC).strftime("%Y%m%dT%H%M%S.%fZ")


def _put_in_place(draft: Path, path: Path) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def back_up(notes: Notes) -> Path | None:
    """Copy the notes as of one moment, unless there are none or the newest backup has it all."""
    folder = notes.path.parent
    older = backups_in(folder)
    if not notes.is_writable or not notes.rows("SELECT 1"):
        return None
    with suppress(IndexError, InputError, OSError), _opened(older[0]) as newest:
        if _point_of(newest) == _point_of(notes) and _is_sound(older[0]):
            return None
    (folder / BACKUPS).mkdir(exist_ok=True)
    path, draft = (folder / BACKUPS / it for it in (f"notes-{_stamp()}.sqlite", "notes.partial"))
    try:
        draft.unlink(missing_ok=True)
        notes.copy_to(draft)
        _check(draft)
        _put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    continued, days = [it for it in older if _continues(path, it)], {path.name[_DAY]}
    for old in continued:
        is_last_of_a_day = old.name[_DAY] not in days and len(days) < DAYS_KEPT
        days.add(old.name[_DAY])
        if not (is_last_of_a_day or old == continued[0]):
            old.unlink(missing_ok=True)
    return path


@contextmanager
def backing_up(notes: Notes, on_failure: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Back up on a thread: soon after a change, at most once a minute, and at the end."""
    stop, done, failure = threading.Event(), -1, ""

    def attempt() -> bool:
        nonlocal done, failure
        try:
            if (latest := notes.audit.latest()) == done:
                return False
            made = back_up(notes)
        except (InputError, OSError) as error:
            if str(error) != failure:
                logs.error("cannot back up the notes; earlier backups stay", error=error)
            failure = str(error)
            on_failure()
            return True
        done, failure = latest, ""
        return made is not None

    def run() -> None:
        while not stop.wait(_REST_SECONDS if attempt() else _LOOK_SECONDS):
            pass
        attempt()

    if not notes.path.exists() and backups_in(notes.path.parent):
        logs.warning("the notes are gone, and `streamd restore` puts them back", path=notes.path)
    thread = threading.Thread(target=run, name="backups", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Restored(NamedTuple):
    backup: Path
    set_aside: Path | None  # the file that was there


def restore_notes(folder: Path, by: Author, backup: Path | None = None) -> Restored:
    """Put a backup in the place of the notes: by default the newest that has what they lack."""
    path = folder / NOTES
    with closing(StateFolder(folder)):
        backup = backup or _best_backup(folder)
        _check(backup)
        draft, aside = folder / f"{NOTES}.partial", folder / f"{NOTES}.replaced-{_stamp()}"
        try:
            shutil.copyfile(backup, draft)
            with closing(Notes(draft)) as notes, notes.writing(by) as write:
                write.record("notes", NOTES, None, {"restored from": backup.name})
            for suffix in ("", "-journal"):  # a journal would be played back into the new file
                with suppress(FileNotFoundError):
                    Path(f"{path}{suffix}").replace(f"{aside}{suffix}")
            _put_in_place(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    return Restored(backup, aside if aside.exists() else None)


def _best_backup(folder: Path) -> Path:
    path, sound = folder / NOTES, [*filter(_is_sound, backups_in(folder))]
    if not sound:
        raise InputError(f"{folder / BACKUPS} holds no sound backup; name one with --backup")
    if not _is_sound(path):
        return sound[0]
    # Sound notes may have been begun afresh after a loss. That shows in backups from before them.
    with _opened(path) as database:
        was_restored = database.rows("SELECT 1 FROM audit WHERE kind = 'notes'")
    if not was_restored and (lost := [it for it in sound if not _continues(path, it)]):
        return lost[0]
    raise InputError(f"{path} is sound, so nothing was changed; to go back, name a --backup")
