"""An SQLite file with a versioned schema, one writer and many readers."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import msgspec

from connectors.errors import InputError
from streamd.state.folder import sync_folder

AMONG = "IN (SELECT value FROM json_each(?))"  # its value is a list; see `Database.rows`
_ROWS_A_STATEMENT = 32
_CACHE_KB = 32_768
_LOG_BYTES = 1 << 20
_FOLD_WHEN_FULL = f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // 4096}"


class Schema(NamedTuple):
    name: str  # for messages
    application_id: int
    # For each version from 1 on: the SQL that leads to it, and what then fills the new parts.
    steps: Sequence[tuple[str, Callable[[sqlite3.Connection], None] | None]]
    remedy: str  # what follows from moving a damaged file away
    durable: bool = False  # every transaction waits for the disk
    lock_seconds: float = 30.0  # how long to wait for a lock that another program holds


def as_json(values: Sequence[object]) -> str:
    return msgspec.json.encode(values).decode()


def insert_rows(writer: sqlite3.Connection, table: str, rows: Sequence[Sequence[object]]) -> None:
    """Insert those that are not there yet.

    Many go into one statement, because after each statement Python waits for the GIL.
    """
    for start in range(0, len(rows), _ROWS_A_STATEMENT):
        some = rows[start : start + _ROWS_A_STATEMENT]
        marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        writer.execute(f"INSERT OR IGNORE INTO {table} VALUES {marks}", [*chain(*some)])


class Database:
    """Unless it is durable, readers never wait for the writer.

    A failure of the disk is raised as `OSError`.
    """

    def __init__(self, path: Path, schema: Schema, *, read_only: bool = False) -> None:
        """An older version is brought up to date: in place, or in a copy if `read_only`."""
        self.path, self._schema, self._read_only = path, schema, read_only
        self._lock = threading.RLock()
        self._readers: list[sqlite3.Connection] = []
        self._copy: TemporaryDirectory[str] | None = None
        with self._reporting():
            self._writer = self._connect("ro" if read_only else "rwc")
        try:
            with self._reporting():
                self._prepare()
        except (InputError, OSError):
            self.close()
            raise

    def work_on_copy(self) -> None:
        """Make a read-only database writable, in a temporary copy that `close` deletes."""
        with self._lock, self._reporting():
            if not self._read_only:
                return
            self._copy = TemporaryDirectory(prefix="streamd-")
            path = Path(self._copy.name) / self.path.name
            copy = sqlite3.connect(path, timeout=30, check_same_thread=False)
            self._writer.backup(copy)
            self._writer.close()
            self._writer, self._read_only = copy, False
            self._prepare()
            self.path = path
            self._close_readers()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction. It outlives the process at once, and the machine after `sync`."""
        with self._lock, self._reporting(), self._writer:
            yield self._writer

    @contextmanager
    def writing_urgently(self) -> Iterator[sqlite3.Connection]:
        """As `writing`, but it leaves the slow emptying of a full log to the next write."""
        with self._lock, self._reporting():
            self._writer.execute("PRAGMA wal_autocheckpoint = 0")
            try:
                with self._writer:
                    yield self._writer
            finally:
                self._writer.execute(_FOLD_WHEN_FULL)

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._reporting():
            pool = self._readers
            try:
                reader = pool.pop()
            except IndexError:
                reader = self._connect("ro")
            try:
                yield reader
            finally:
                if pool is self._readers:
                    pool.append(reader)
                else:
                    reader.close()

    def rows(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        """All the rows of a query. A value that is a list or a tuple is bound as JSON."""
        bound = [as_json(it) if isinstance(it, list | tuple) else it for it in values]
        with self.reading() as reader:
            return reader.execute(query, bound).fetchall()

    def sync(self) -> None:
        """Put every transaction so far on the disk, by making one more that waits for it."""
        with self._lock, self._reporting():
            self._writer.execute("PRAGMA synchronous = FULL")
            try:
                self._writer.execute(f"PRAGMA user_version = {len(self._schema.steps)}")
            finally:
                self._writer.execute("PRAGMA synchronous = NORMAL")

    def seal(self) -> None:
        """Close, leaving one compact file whose bytes depend on the rows alone."""
        compact = self.path.with_name(f"{self.path.name}.partial")
        compact.unlink(missing_ok=True)
        with self._lock, self._reporting():
            self._writer.execute("VACUUM INTO ?", [compact.absolute().as_uri()])
            self._close_readers()
            self._writer.execute("PRAGMA journal_mode = DELETE")  # folds the log in and removes it
        self.close()
        with self._reporting(), closing(sqlite3.connect(compact)) as copy:
            copy.execute("PRAGMA schema_version = 1")  # each VACUUM raises it
        with compact.open("rb") as file:
            os.fsync(file.fileno())
        compact.replace(self.path)
        sync_folder(self.path.parent)

    def close(self) -> None:
        with self._lock:
            self._close_readers()
            self._writer.close()
            if self._copy:
                self._copy.cleanup()

    def _close_readers(self) -> None:
        """Those in use are closed as they come back."""
        idle, self._readers = self._readers, []
        while idle:
            idle.pop().close()

    def _connect(self, mode: str) -> sqlite3.Connection:
        address = f"{self.path.absolute().as_uri()}?mode={mode}"
        timeout = self._schema.lock_seconds
        return sqlite3.connect(address, uri=True, timeout=timeout, check_same_thread=False)

    def _prepare(self) -> None:
        ask, schema, latest = self._writer.execute, self._schema, len(self._schema.steps)
        (owner,) = ask("PRAGMA application_id").fetchone()
        (version,) = ask("PRAGMA user_version").fetchone()
        is_new = not self._read_only and ask("SELECT 1 FROM sqlite_master").fetchone() is None
        if not is_new and owner != schema.application_id:
            raise InputError(f"{self.path} is not a streamd {schema.name}; move it away")
        if not is_new and not 1 <= version <= latest:
            raise InputError(
                f"{self.path} has schema version {version}, and this streamd reads up to version "
                f"{latest}; run the release that wrote it, or a later one. Nothing was changed."
            )
        if self._read_only:
            if version < latest:
                self.work_on_copy()
            return
        if schema.durable:
            # A rollback journal keeps all in one file, which can be copied or opened read-only.
            ask("PRAGMA synchronous = EXTRA")
        else:
            ask("PRAGMA journal_mode = WAL")
            ask("PRAGMA synchronous = NORMAL")
            ask(f"PRAGMA cache_size = -{_CACHE_KB}")
            ask(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
            ask(_FOLD_WHEN_FULL)
        for done in range(0 if is_new else version, latest):
            script, fill = schema.steps[done]
            with self._writer:
                self._writer.executescript(f"BEGIN; {script}")
                if fill:
                    fill(self._writer)
                ask(f"PRAGMA application_id = {schema.application_id}")
                ask(f"PRAGMA user_version = {done + 1}")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.path}: {error}") from error
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:
                raise
            raise InputError(
                f"{self.path} is damaged ({error}); restore a backup, or move it away: "
                f"{self._schema.remedy}"
            ) from error
