"""What people have decided about cases. It is in the notes, so no replay or restart undoes it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import msgspec

from streamd.alerts.triage import TriageState
from streamd.findings.records import Severity
from streamd.state.audit import Write
from streamd.state.database import AMONG

CaseState = Literal["closed", "dismissed", "new", "reviewing", "escalated"]  # the weakest first

CASE_TABLES = """
CREATE TABLE case_decisions (id TEXT PRIMARY KEY, record TEXT);
CREATE TABLE case_trail (number INTEGER PRIMARY KEY, case_id TEXT, record TEXT);
CREATE INDEX case_trail_by_case ON case_trail (case_id);
"""


class Seen(msgspec.Struct, frozen=True, array_like=True):
    """How an alert stood when its case was closed."""

    severity: Severity
    money: float
    state: TriageState
    resolved_time: float | None


class Decisions(msgspec.Struct, frozen=True, omit_defaults=True):
    """All that stands decided under one id. A case that has absorbed others has several."""

    id: str
    # How the case stood when this was written, for the day when the history no longer has it.
    summary: str
    severity: Severity
    time: float
    anchors: tuple[str, ...] = ()  # some of its alerts, by which it is found under a new id
    by_hand: bool = False  # a person opened it, and `summary` is that person's title
    state: CaseState | None = None  # None leaves it to the triage of its alerts
    assignee: str = ""
    merged_into: str | None = None  # by a person
    addresses: tuple[str, ...] = ()  # added by a person
    alerts: tuple[str, ...] = ()  # put here by a person, whatever case the engine gives them
    seen: dict[str, Seen] = {}  # by alert, while it is closed


class CaseStep(msgspec.Struct, frozen=True):
    """One entry of a case's trail."""

    time: float  # by the wall clock
    author: str
    what: str  # the change, in words; empty for a note alone
    note: str = ""
    state: CaseState | None = None  # if it set one


class CaseNotes:
    """Reads with the notes' `rows`. Writes go into a transaction that the caller has begun."""

    def __init__(self, rows: Callable[..., list[Any]]) -> None:
        self._rows = rows

    def decisions(self) -> list[Decisions]:
        """In the order in which they were last changed."""
        rows = self._rows("SELECT record FROM case_decisions ORDER BY rowid")
        return [msgspec.json.decode(record, type=Decisions) for (record,) in rows]

    def trail(self, ids: Sequence[str]) -> list[CaseStep]:
        """Of all these ids together, oldest first."""
        query = f"SELECT record FROM case_trail WHERE case_id {AMONG} ORDER BY number"
        return [msgspec.json.decode(it, type=CaseStep) for (it,) in self._rows(query, [ids])]

    @staticmethod
    def store(
        write: Write,
        decisions: Iterable[Decisions],
        steps: Iterable[tuple[str, CaseStep]],
    ) -> None:
        """Replace decisions by their ids, and add each step to the trail of its case's id."""
        for table, rows in (
            ("case_decisions VALUES (?, ?)", ((it.id, it) for it in decisions)),
            ("case_trail VALUES (NULL, ?, ?)", steps),
        ):
            encoded = [(id, msgspec.json.encode(record).decode()) for id, record in rows]
            write.executemany(f"INSERT OR REPLACE INTO {table}", encoded)
