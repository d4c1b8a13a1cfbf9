"""The file that holds the notes: its tables, its transactions, and what happens when it fails.

The notes are the only state that cannot be computed again. So they have a file of their own, which
no replay, retention or rewind touches, and each write waits for the disk.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from connectors import logs
from connectors.addresses import spelled
from connectors.errors import InputError
from streamd.state.audit import AUDIT_TABLES, Audit, Author, Write
from streamd.state.case_notes import CASE_TABLES
from streamd.state.database import Database, Schema

T = TypeVar("T")

_REST_SECONDS = 5.0  # after a failure, alerts go out for this long without a look at the notes


def _respell_labels(writer: sqlite3.Connection) -> None:
    """Version 1 kept a label under its address as typed. Two of one address become one."""
    by_address: dict[str, list[Any]] = {}
    for row in writer.execute("SELECT * FROM labels ORDER BY time DESC").fetchall():
        by_address.setdefault(spelled(row[0]) or row[0], []).append(row)
    writer.execute("DELETE FROM labels")
    for address, rows in by_address.items():
        _, labels, categories, watches, times = zip(*rows, strict=True)
        category, *others = [*dict.fromkeys(filter(None, categories))] or [""]
        label = "; ".join(dict.fromkeys(filter(None, (*labels, *others))))
        values = address, label, category, any(watches), times[0]
        writer.execute("INSERT INTO labels VALUES (?, ?, ?, ?, ?)", values)


NOTES_SCHEMA = Schema(
    name="file of notes",
    application_id=0x73746D6E,  # "stmn"
    steps=[
        (
            """
            CREATE TABLE triage (
                alert TEXT PRIMARY KEY, state TEXT, severity TEXT, by_hand INTEGER, summary TEXT,
                subject TEXT, members TEXT, latest INTEGER
            );
            CREATE INDEX triage_by_state ON triage (state, alert);
            CREATE INDEX triage_by_subject ON triage (subject);
            CREATE INDEX triage_by_members ON triage (members);
            CREATE TABLE trail (
                number INTEGER PRIMARY KEY, alert TEXT, time REAL, state TEXT, note TEXT,
                automatic INTEGER
            );
            CREATE INDEX trail_by_alert ON trail (alert);
            CREATE TABLE labels (
                address TEXT PRIMARY KEY, label TEXT, category TEXT, watch INTEGER, time REAL
            );
            """,
            None,
        ),
        (
            # Only the history knows what goes in the new columns: see `Notes.describe`.
            """
            DROP INDEX triage_by_subject;
            DROP INDEX triage_by_members;
            ALTER TABLE triage RENAME COLUMN subject TO topic;
            ALTER TABLE triage RENAME COLUMN members TO case_id;
            ALTER TABLE triage ADD COLUMN money REAL;
            UPDATE triage SET topic = NULL, case_id = NULL;
            CREATE INDEX triage_by_case ON triage (case_id);
            CREATE TABLE own (address TEXT PRIMARY KEY, customer TEXT, time REAL) WITHOUT ROWID;
            CREATE TABLE bridges (link TEXT PRIMARY KEY, time REAL);
            ALTER TABLE trail ADD COLUMN author TEXT;
            CREATE TABLE origin AS SELECT hex(randomblob(8)) AS id;
            """
            + CASE_TABLES
            + AUDIT_TABLES,
            _respell_labels,
        ),
    ],
    remedy="streamd then starts with no notes and no labels; `streamd restore` puts them back",
    durable=True,
    lock_seconds=1.0,  # an alert may be waiting
)


class NotesFile:
    """Safe from any thread. The file is made at the first write.

    Trouble with the file never holds up an alert. `problem` then says what is wrong.
    """

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        """A file that cannot be written is read-only too. An older one is then read in a copy."""
        self.path = path
        parts = filter(Path.exists, (path, path.parent))
        self.is_writable = not read_only and all(os.access(part, os.W_OK) for part in parts)
        self._lock = threading.RLock()
        self._database: Database | None = None
        self._failure, self._retry_time = "", 0.0
        self._write: Write | None = None  # the open one, while the lock is held
        self.audit = Audit(self.rows)
        if self._has_file():
            self._open()

    @property
    def problem(self) -> str:
        """A sentence while the notes cannot be used, and else empty."""
        if self._is_emptied():
            return (
                f"{self.path} is empty: its notes are lost, and so are its labels and watched "
                "addresses. Restore a backup with `streamd restore`, or delete it to go on without "
                "them; then restart."
            )
        return self._failure

    def close(self) -> None:
        if self._database:
            self._database.close()

    def copy_to(self, path: Path) -> None:
        """Write a new file that holds the notes as of one moment."""
        with self._lock, self._open().reading() as reader, closing(sqlite3.connect(path)) as copy:
            reader.execute("BEGIN")  # so that another program's lock ends in an error, not a wait
            try:
                reader.execute("SELECT 1 FROM origin").fetchall()
                reader.backup(copy)
            finally:
                reader.rollback()

    def rows(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        """As `Database.rows`, and none while there is no file. It sees no write that is open."""
        return self._open().rows(query, values) if self._has_file() else []

    @contextmanager
    def writing(self, by: Author) -> Iterator[Write]:
        """One transaction, which must `record` what it changes. One inside it is part of it."""
        with self._lock:
            if self._write:
                yield self._write
                return
            with self._transaction() as writer:
                self._write, changes = Write(writer, by), writer.total_changes
                try:
                    yield self._write
                    if writer.total_changes != changes and not self._write.is_recorded:
                        raise RuntimeError("a write to the notes must be recorded in the audit")
                finally:
                    self._write = None

    def _or_else(self, read: Callable[[], T], fallback: T) -> T:
        """For reads that the daemon cannot wait for. A failure is kept for `problem`."""
        if self._is_emptied() or time.monotonic() < self._retry_time:
            return fallback
        try:
            with self._lock:  # so that a slow write of our own is not taken for a failure
                result = read()
        except (InputError, OSError) as error:
            if not self._failure:
                logs.error("cannot use the notes; dismissed cases may page", error=error)
            self._failure = f"The notes cannot be used, so dismissed cases may page: {error}."
            self._retry_time = time.monotonic() + _REST_SECONDS
            return fallback
        self._failure = ""
        return result

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        if self._is_emptied():  # a write would hide the loss
            raise OSError(self.problem)
        if not self.is_writable:
            raise OSError(f"{self.path} cannot be written")
        with self._lock:
            if not self._has_file():
                self._create()
            with self._open().writing() as writer:
                writer.execute("BEGIN IMMEDIATE")  # no other process writes between look and write
                yield writer

    def _create(self) -> None:
        """The file appears whole or not at all, so an empty one is always a damaged one."""
        draft = self.path.with_name(f"{self.path.name}.{os.getpid()}.partial")
        try:
            Database(draft, NOTES_SCHEMA).close()
            if not self.path.exists():
                draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _has_file(self) -> bool:
        # Another process that serves the same folder may have made the file since.
        return bool(self._database) or (self.path.exists() and not self._is_emptied())

    def _is_emptied(self) -> bool:
        with suppress(OSError):
            return self.path.stat().st_size == 0
        return False

    def _open(self) -> Database:
        if self._database is None:
            with self._lock:
                if self._database is None:  # unless another thread has just opened it
                    self._database = Database(
                        self.path, NOTES_SCHEMA, read_only=not self.is_writable
                    )
        return self._database
