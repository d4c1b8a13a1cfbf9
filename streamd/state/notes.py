"""What people have written: the triage of alerts, and labels of addresses.

It is the only state that cannot be computed again, so it has a file of its own, which no replay,
retention or rewind touches, and each write waits for the disk.
"""

from __future__ import annotations

import hashlib
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import msgspec

from connectors.errors import InputError
from connectors.tags import Tag
from streamd.findings.records import Alert, Severity
from streamd.state.database import Database, Schema

TriageState = Literal["new", "reviewing", "escalated", "dismissed"]

MAX_LABELS = 100_000
MAX_TRAIL = 1000  # changes to one alert
LABEL_SOURCE = "streamd labels"

_RANK = get_args(Severity).index
_SCHEMA = Schema(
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
        )
    ],
    remedy="streamd then starts with no notes and no labels",
    durable=True,
)


class TriageChange(msgspec.Struct, frozen=True):
    time: float  # by the wall clock
    state: TriageState
    note: str
    automatic: bool  # streamd made it, and the note says why


class Triage(msgspec.Struct, frozen=True):
    state: TriageState = "new"
    note: str = ""  # the latest one
    trail: tuple[TriageChange, ...] = ()  # oldest first


class Label(msgspec.Struct, frozen=True):
    address: str
    label: str = ""
    category: str = ""
    watch: bool = False
    time: float | None = None  # of the last change, by the wall clock


class Notes:
    """Safe from any thread. The file is made at the first write."""

    def __init__(self, path: Path, clock: Callable[[], float] = time.time) -> None:
        self._path, self._clock = path, clock
        self._lock = threading.RLock()
        self._database: Database | None = None
        if path.exists():
            self._open()

    def close(self) -> None:
        if self._database:
            self._database.close()

    def triage_of(self, ids: Sequence[str]) -> dict[str, Triage]:
        """By alert id, for those that have ever been triaged."""
        trails: dict[str, list[TriageChange]] = {}
        for id, when, state, note, automatic in self._rows(
            "SELECT alert, time, state, note, automatic FROM trail"
            " WHERE alert IN (SELECT value FROM json_each(?)) ORDER BY number",
            [msgspec.json.encode(ids).decode()],
        ):
            trails.setdefault(id, []).append(TriageChange(when, state, note, bool(automatic)))
        return {
            id: Triage(
                trail[-1].state, next((c.note for c in trail[::-1] if c.note), ""), tuple(trail)
            )
            for id, trail in trails.items()
        }

    def summaries(self) -> dict[str, str]:
        """What each triaged alert said when it was last triaged; the alert itself may be gone."""
        return dict(self._rows("SELECT alert, summary FROM triage ORDER BY latest"))

    def in_states(self, *states: TriageState) -> list[str]:
        """The ids of the triaged alerts that are in one of some states."""
        return self._ids(f"state IN ({', '.join('?' * len(states))})", states)

    def dismissed(self) -> list[str]:
        return self.in_states("dismissed")

    def triaged_by_hand(self) -> list[str]:
        return self._ids("by_hand")

    def set_triage(self, alert: Alert, state: TriageState | None, note: str) -> None:
        """Add to an alert's trail. Without a `state` it keeps the one that it has."""
        with self._open().writing() as writer:
            query = "SELECT count(*), state, max(number) FROM trail WHERE alert = ?"
            changes, before, _ = writer.execute(query, [alert.id]).fetchone()
            if changes >= MAX_TRAIL:
                raise InputError(f"an alert's trail holds at most {MAX_TRAIL:,} changes")
            self._append(writer, alert, state or before or "new", note, by_hand=True)

    def to_announce(self, news: Iterable[Alert]) -> list[Alert]:
        """The news that people should hear of: a dismissed case is quiet unless it got worse.

        A dismissed alert that became more severe is new again. A new alert on a case that was
        dismissed, and is no more severe now, starts as dismissed.
        """
        return [alert for alert in news if not (self._database and self._is_quiet(alert))]

    def label(self, address: str) -> Label | None:
        return next(iter(self._labels("WHERE address = ?", [address])), None)

    def labels(self) -> list[Label]:
        """In the order of their addresses."""
        return self._labels("ORDER BY address")

    def with_labels(self, tags: Iterable[Tag]) -> tuple[Tag, ...]:
        """The tags of watchlists among `tags`, after the labels as they are now."""
        labels = (
            Tag(it.address, it.label, it.category, source=LABEL_SOURCE, watch=it.watch)
            for it in self.labels()
        )
        return (*labels, *(tag for tag in tags if not is_label(tag)))

    def set_label(self, address: str, **changes: Any) -> Label:
        """Change some fields of an address's label. One that then says nothing is removed."""
        with self._lock, self._open().writing() as writer:
            old = self.label(address)
            new = msgspec.structs.replace(old or Label(address), **changes, time=self._clock())
            if not (new.label or new.category or new.watch):
                writer.execute("DELETE FROM labels WHERE address = ?", [address])
                return Label(address)
            if not old and self._rows("SELECT count(*) FROM labels")[0][0] >= MAX_LABELS:
                raise InputError(f"there are {MAX_LABELS:,} labels; move some to a watchlist")
            values = msgspec.structs.astuple(new)
            writer.execute("INSERT OR REPLACE INTO labels VALUES (?, ?, ?, ?, ?)", values)
            return new

    def _is_quiet(self, alert: Alert) -> bool:
        columns = "SELECT alert, state, severity, by_hand FROM triage"
        own = self._rows(f"{columns} WHERE alert = ?", [alert.id])
        if alert.status == "resolved":  # a receiver that heard of it must hear of its end
            return bool(own) and own[0][1] == "dismissed" and not own[0][3]
        found = own or self._rows(
            f"{columns} WHERE by_hand AND (subject = ? OR members = ?)"
            " ORDER BY latest DESC LIMIT 1",
            _case_keys(alert),
        )
        if not found or found[0][1] != "dismissed":
            return False
        id, _, severity, _ = found[0]
        is_worse = _RANK(alert.severity) > _RANK(severity)
        if own and is_worse:
            self._automatic(
                alert, "new", f"It was dismissed as {severity}, and is now {alert.severity}."
            )
        elif not own and not is_worse:
            self._automatic(alert, "dismissed", f"The same case was dismissed as alert {id}.")
        return not is_worse

    def _automatic(self, alert: Alert, state: TriageState, reason: str) -> None:
        with self._open().writing() as writer:
            self._append(writer, alert, state, reason, by_hand=False)

    def _append(
        self, writer: sqlite3.Connection, alert: Alert, state: str, note: str, *, by_hand: bool
    ) -> None:
        number = writer.execute(
            "INSERT INTO trail VALUES (NULL, ?, ?, ?, ?, ?)",
            (alert.id, self._clock(), state, note, not by_hand),
        ).lastrowid
        writer.execute(
            "INSERT INTO triage VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (alert) DO UPDATE SET"
            " (state, severity, by_hand, summary, subject, members, latest) = (excluded.state,"
            " excluded.severity, by_hand OR excluded.by_hand, excluded.summary, excluded.subject,"
            " excluded.members, excluded.latest)",
            (alert.id, state, alert.severity, by_hand, alert.summary, *_case_keys(alert), number),
        )

    def _labels(self, clause: str, values: Sequence[object] = ()) -> list[Label]:
        rows = self._rows(f"SELECT * FROM labels {clause}", values)
        return [Label(row[0], row[1], row[2], bool(row[3]), row[4]) for row in rows]

    def _ids(self, where: str, values: Sequence[object] = ()) -> list[str]:
        rows = self._rows(f"SELECT json_group_array(alert) FROM triage WHERE {where}", values)
        return msgspec.json.decode(rows[0][0]) if rows else []

    def _rows(self, query: str, values: Sequence[object] = ()) -> list[Any]:
        # Another process that serves the same folder may have made the file since.
        return self._open().rows(query, values) if self._database or self._path.exists() else []

    def _open(self) -> Database:
        if self._database is None:
            with self._lock:
                self._database = self._database or Database(self._path, _SCHEMA)
        return self._database


def is_label(tag: Tag) -> bool:
    """Whether a tag was written here, and not read from a watchlist."""
    return tag.source == LABEL_SOURCE and tag.watch is not None


def _case_keys(alert: Alert) -> tuple[str | None, str | None]:
    """Two alerts are on one case if they share the rule, and the subject or all members."""
    subject = alert.node or alert.community
    members = msgspec.json.encode([alert.name, sorted(alert.members)])
    return (
        f"{alert.name} {subject}" if subject else None,
        hashlib.blake2b(members, digest_size=16).hexdigest() if alert.members else None,
    )
