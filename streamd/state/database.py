"""The SQLite file behind the history and the outbox: its schema, one writer, many readers."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from connectors.errors import InputError
from streamd.state.folder import sync_folder

APPLICATION_ID = 0x73746D64  # "stmd"
VERSION = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE communities (
    id TEXT PRIMARY KEY, status TEXT, shape TEXT, score REAL, last_seen REAL,
    generation INTEGER, record BLOB
);
CREATE INDEX communities_by_score ON communities (score DESC, id, status, shape);
CREATE INDEX communities_by_status ON communities (status, last_seen);
CREATE TABLE members (community TEXT, node TEXT, PRIMARY KEY (community, node)) WITHOUT ROWID;
CREATE INDEX members_by_node ON members (node);
CREATE TABLE alerts (
    id TEXT PRIMARY KEY, name TEXT, severity TEXT, status TEXT, time REAL, resolved_time REAL,
    community TEXT, record BLOB
);
CREATE INDEX alerts_by_time ON alerts (time, id, name, severity, status);
CREATE INDEX alerts_by_status ON alerts (status, resolved_time);
CREATE INDEX alerts_by_community ON alerts (community);
CREATE TABLE subjects (alert TEXT, node TEXT, PRIMARY KEY (alert, node)) WITHOUT ROWID;
CREATE INDEX subjects_by_node ON subjects (node);
CREATE TABLE centrality (
    time REAL, method TEXT, node TEXT, score REAL, rank INTEGER, PRIMARY KEY (time, method, node)
) WITHOUT ROWID;
CREATE INDEX centrality_by_node ON centrality (node, method);
CREATE TABLE samples (
    number INTEGER PRIMARY KEY, time REAL, events INTEGER, nodes INTEGER, edges INTEGER,
    transfers INTEGER, communities INTEGER
);
CREATE TABLE outbox (
    number INTEGER PRIMARY KEY AUTOINCREMENT, sink TEXT, urgency INTEGER, alert TEXT, name TEXT,
    record BLOB
);
CREATE INDEX outbox_in_order ON outbox (sink, urgency DESC, number, name);
CREATE INDEX outbox_by_alert ON outbox (alert);
CREATE TRIGGER forget_members AFTER DELETE ON communities
    BEGIN DELETE FROM members WHERE community = old.id; END;
CREATE TRIGGER forget_subjects AFTER DELETE ON alerts
    BEGIN DELETE FROM subjects WHERE alert = old.id; END;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
_LOG_BYTES = 1 << 20


class Database:
    """Readers never wait for the writer. A failure of the disk is raised as `OSError`."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._readers: list[sqlite3.Connection] = []
        with self._reporting():
            self._writer = self._connect("ro" if read_only else "rwc")
        try:
            with self._reporting():
                self._prepare(read_only)
        except (InputError, OSError):
            self._writer.close()
            raise

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction. It outlives the process at once, and the machine after `sync`."""
        with self._lock, self._reporting(), self._writer:
            yield self._writer

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self._reporting():
            try:
                reader = self._readers.pop()
            except IndexError:
                reader = self._connect("ro")
            try:
                yield reader
            finally:
                self._readers.append(reader)

    def rows(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        with self.reading() as reader:
            return reader.execute(query, values).fetchall()

    def sync(self) -> None:
        """Put every transaction so far on the disk, by making one more that waits for it."""
        with self._lock, self._reporting():
            self._writer.execute("PRAGMA synchronous = FULL")
            try:
                self._writer.execute(f"PRAGMA user_version = {VERSION}")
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

    def _close_readers(self) -> None:
        while self._readers:
            self._readers.pop().close()

    def _connect(self, mode: str) -> sqlite3.Connection:
        address = f"{self.path.absolute().as_uri()}?mode={mode}"
        return sqlite3.connect(address, uri=True, timeout=30, check_same_thread=False)

    def _prepare(self, read_only: bool) -> None:
        ask = self._writer.execute
        (owner,), (version,) = (
            ask(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
        )
        is_new = not read_only and ask("SELECT 1 FROM sqlite_master").fetchone() is None
        if not is_new and owner != APPLICATION_ID:
            raise InputError(f"{self.path} is not a streamd history; move it away")
        if not is_new and version != VERSION:
            raise InputError(
                f"{self.path} has schema version {version}, and this streamd reads version "
                f"{VERSION}; run the release that wrote it, or a later one. Nothing was changed."
            )
        if not read_only:
            ask("PRAGMA journal_mode = WAL")
            ask("PRAGMA synchronous = NORMAL")
            ask(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
            ask(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // 4096}")
        if is_new:
            self._writer.executescript(_SCHEMA)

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
                "the daemon starts a new history from its checkpoint"
            ) from error
