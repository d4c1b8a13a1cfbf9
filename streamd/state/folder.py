"""The state folder: its lock, and the two latest checkpoints."""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from connectors.archive import layout
from connectors.errors import InputError
from streamd.compute.serialization import Pieces, StateArrays
from streamd.state.checkpoint import DamagedError, read_checkpoint, write_checkpoint

BACKUPS = "backups"
CHECKPOINT = "checkpoint"
PREVIOUS = "checkpoint.previous"
PARTIAL = "checkpoint.partial"
DAMAGED = "checkpoint.damaged"
HISTORY = "history.sqlite"
INPUTS = "inputs.json"
NOTES = "notes.sqlite"
OWN = "own_addresses"
REJECTS = "rejects.jsonl"
USERS = "users.json"


class StateFolder:
    """Locked from its creation to `close`, or to the end of the process, however that comes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._newest_is_damaged = False
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o644)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"cannot keep state in {path}: {error.strerror}; name a writable folder"
            ) from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(
                f"{path} is in use by another streamd; stop it, or name another folder"
            ) from None

    def close(self) -> None:
        os.close(self._lock)

    def load(self, notify: Callable[[str], None]) -> StateArrays | None:
        """The newest sound checkpoint, or None if there never was one. It changes no file."""
        faults = []
        for path in (self.path / CHECKPOINT, self.path / PREVIOUS):
            try:
                saved = read_checkpoint(path)
            except FileNotFoundError:
                continue
            except DamagedError as error:
                faults.append(f"{path} is damaged: {error}")
                continue
            if faults:
                self._newest_is_damaged = True
                notify(f"{faults[0]}; reading forward from the checkpoint before it")
            return saved
        if faults:
            cure = "Restore a backup, or move these files away to start afresh."
            raise InputError("\n".join([*faults, f"{cure} Nothing was changed."]))
        return None

    def save(self, arrays: Iterable[tuple[str, NDArray[Any] | Pieces]]) -> None:
        """After a crash at any step, `load` gives this checkpoint or the one before."""
        newest, partial = self.path / CHECKPOINT, self.path / PARTIAL
        try:
            write_checkpoint(partial, arrays)
        except OSError:
            partial.unlink(missing_ok=True)  # on a full disk, the history needs the room
            raise
        with suppress(FileNotFoundError):
            newest.replace(self.path / (DAMAGED if self._newest_is_damaged else PREVIOUS))
        self._newest_is_damaged = False
        partial.replace(newest)
        sync_folder(self.path)

    def clear(self) -> None:
        """Delete what streamd computed here, and nothing else: the notes stay."""
        for name in (PREVIOUS, CHECKPOINT, PARTIAL, DAMAGED, INPUTS, OWN):
            (self.path / name).unlink(missing_ok=True)
        for suffix in ("-wal", "-shm", ""):
            (self.path / f"{HISTORY}{suffix}").unlink(missing_ok=True)
        if archive := layout.find_archive(self.path / layout.FOLDER):
            for name in (*layout.SCHEMAS, layout.INDEX):
                shutil.rmtree(archive / name, ignore_errors=True)
            (archive / layout.MANIFEST).unlink()

    def size(self) -> int:
        """Bytes in the folder's own files and the backups, without the archive."""
        return size_of([*self.path.iterdir(), *self.path.glob(f"{BACKUPS}/*")])


def size_of(paths: Iterable[Path]) -> int:
    """The bytes in these files, of which some may have gone."""
    total = 0
    for path in paths:
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def sync_folder(path: Path) -> None:
    """Make the renames in a folder durable."""
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
