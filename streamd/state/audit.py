"""The audit trail: who changed what in the notes, when, and what was there before.

Every write goes through `Notes.writing`, and is recorded in the same transaction:

    with notes.writing(by) as write:
        write.record("label", address, before, after)
        write.execute("INSERT OR REPLACE INTO labels ...", values)

The version of a thing is the number of its latest entry here, or 0 if it has none.
"""

from __future__ import annotations

import sqlite3
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from streamd.state.database import AMONG

AUDIT_TABLES = """
    CREATE TABLE audit (
        number INTEGER PRIMARY KEY, time REAL, author TEXT, kind TEXT, subject TEXT,
        before TEXT, after TEXT
    );
    CREATE INDEX audit_by_subject ON audit (kind, subject);
    CREATE TRIGGER audit_is_not_changed BEFORE UPDATE ON audit
        BEGIN SELECT raise(ABORT, 'the audit trail only grows'); END;
    CREATE TRIGGER audit_is_not_cut BEFORE DELETE ON audit
        BEGIN SELECT raise(ABORT, 'the audit trail only grows'); END;
"""

_MAX_SHOWN = 20  # changes in the refusal of a stale write


class Author(NamedTuple):
    name: str
    seen: int | None = None  # the version that she saw of what she changes; None takes any


STREAMD = Author("streamd")  # for the changes that no person made


class Change(msgspec.Struct, frozen=True):
    number: int  # from 1, without gaps
    time: float  # by the wall clock
    author: str
    kind: str  # of thing: "triage", "label", "own", "bridge", "user", ...
    subject: str  # which one: an id, an address or a name
    before: Any  # None if it did not exist
    after: Any  # None if it was removed


class StaleError(Exception):
    """A write named a version that is not the latest. Nothing was written."""

    def __init__(self, version: int, changes: Sequence[Change]) -> None:
        """`changes` are the latest of those that its author has not seen, oldest first."""
        authors = " and ".join(dict.fromkeys(it.author for it in changes)) or "someone"
        super().__init__(f"Not saved: {authors} changed this after you saw it.")
        self.version, self.changes = version, changes


class Write:
    """One transaction on the notes, by one author."""

    def __init__(self, connection: sqlite3.Connection, by: Author) -> None:
        self.author, self.time, self._seen = by.name, time.time(), by.seen
        self.execute, self.executemany = connection.execute, connection.executemany
        self.is_recorded = False

    def record(self, kind: str, subject: str, before: object, after: object) -> int:
        """Put a change in the audit, and give the subject's new version.

        The version that the author saw is that of the first subject that is recorded. If it is
        no longer the latest, `StaleError` undoes the whole transaction.
        """
        if self._seen is not None and not self.is_recorded:
            self._check(kind, subject, self._seen, exists=before is not None)
        self.is_recorded = True
        values = [msgspec.json.encode(it).decode() for it in (before, after)]
        row = self.time, self.author, kind, subject, *values
        return self.execute("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0

    def _check(self, kind: str, subject: str, seen: int, exists: bool) -> None:
        query = "SELECT * FROM audit WHERE kind = ? AND subject = ? ORDER BY number DESC LIMIT ?"
        latest = [*map(_read_change, self.execute(query, [kind, subject, _MAX_SHOWN]))]
        version = latest[0].number if latest else 0
        # Someone who saw nothing there could not learn the version of what had been removed.
        if seen != version and (seen or exists):
            raise StaleError(version, [it for it in reversed(latest) if it.number > seen])


class Audit:
    """Reads the trail."""

    def __init__(self, rows: Callable[[str, Sequence[object]], list[Any]]) -> None:
        self._rows = rows

    def versions(self, kind: str, subjects: Sequence[str]) -> dict[str, int]:
        """Read these before the things themselves, so that none is newer than what is shown."""
        query = f"SELECT subject, max(number) FROM audit WHERE kind = ? AND subject {AMONG}"
        found = self._rows(f"{query} GROUP BY subject", [kind, list(subjects)])
        return dict.fromkeys(subjects, 0) | dict(found)

    def latest(self) -> int:
        """The number of the last change to anything, or 0."""
        rows = self._rows("SELECT ifnull(max(number), 0) FROM audit", [])
        return int(rows[0][0]) if rows else 0

    def changes(self, limit: int = -1, offset: int = 0, **filters: object) -> list[Change]:
        """Newest first. The filters are those of `_FILTERS`; None is no filter."""
        where, values = _where(filters)
        query = f"SELECT * FROM audit WHERE {where} ORDER BY number DESC LIMIT ? OFFSET ?"
        return [*map(_read_change, self._rows(query, [*values, limit, offset]))]

    def count(self, **filters: object) -> int:
        where, values = _where(filters)
        rows = self._rows(f"SELECT count(*) FROM audit WHERE {where}", values)
        return int(rows[0][0]) if rows else 0


_FILTERS = {
    "author": "author = ?",
    "kind": "kind = ?",
    "subject": "subject = ?",
    "since": "time >= ?",
    "until": "time <= ?",
    "below": "number < ?",
}


def _where(filters: dict[str, object]) -> tuple[str, list[object]]:
    given = {_FILTERS[name]: value for name, value in filters.items() if value is not None}
    return " AND ".join(given) or "1", [*given.values()]


def _read_change(row: Sequence[Any]) -> Change:
    number, when, author, kind, subject, before, after = row
    return Change(number, when, author, kind, subject, *map(msgspec.json.decode, (before, after)))
