"""Alerts that a receiver has not yet taken: a durable queue for each sink."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterable, Sequence

import msgspec

from streamd.findings.records import SEVERITIES, Alert, Severity
from streamd.state.database import AMONG, Database

_decode = msgspec.msgpack.Decoder(Alert).decode


class Outbox:
    """The most severe alerts leave first. The reports of one alert leave in order."""

    def __init__(self, database: Database, dismissed: Callable[[], list[str]]) -> None:
        self._database, self._dismissed = database, dismissed
        self._sinks: tuple[str, ...] = ()
        self._limit = 0
        self.dropped = 0

    def open_for(self, sinks: Iterable[str], limit: int) -> None:
        """Queue alerts for these sinks from now on. Queues of other sinks stay as they are."""
        self._sinks, self._limit = tuple(sinks), limit

    def put(self, writer: sqlite3.Connection, alerts: Sequence[Alert]) -> None:
        """Queue alerts, inside the transaction that records them."""
        if not (alerts and self._sinks):
            return
        for alert in alerts:
            urgency, record = SEVERITIES.index(alert.severity), msgspec.msgpack.encode(alert)
            writer.execute(
                "UPDATE outbox SET urgency = max(urgency, ?) WHERE alert = ?", (urgency, alert.id)
            )
            writer.executemany(
                "INSERT INTO outbox (sink, urgency, alert, name, record) VALUES (?, ?, ?, ?, ?)",
                [(sink, urgency, alert.id, alert.name, record) for sink in self._sinks],
            )
        for sink in self._sinks:
            self.dropped += writer.execute(
                "DELETE FROM outbox WHERE number IN (SELECT number FROM outbox WHERE sink = ?"
                " ORDER BY urgency DESC, number LIMIT -1 OFFSET ?)",
                (sink, self._limit),
            ).rowcount

    def peek(self, sink: str, limit: int, without: Sequence[str] = ()) -> dict[int, Alert]:
        """The next alerts for a sink, by the numbers that `acknowledge` takes.

        `without` lists alert ids to pass over.
        """
        rows = self._database.rows(
            f"SELECT number, record FROM outbox WHERE sink = ? AND alert NOT {AMONG}"
            " ORDER BY urgency DESC, number LIMIT ?",
            (sink, without, limit),
        )
        return {number: _decode(record) for number, record in rows}

    def acknowledge(self, numbers: Iterable[int]) -> None:
        """Remove what a sink has taken."""
        with self._database.writing() as writer:
            writer.executemany("DELETE FROM outbox WHERE number = ?", [(n,) for n in numbers])

    def size(self, sink: str) -> int:
        """How many alerts wait for a sink."""
        return self._database.rows("SELECT count(*) FROM outbox WHERE sink = ?", [sink])[0][0]

    def counts(self, sink: str) -> list[tuple[str, Severity, int]]:
        """How many alerts of each rule and severity wait for a sink, most severe first."""
        rows = self._database.rows(
            "SELECT name, urgency, count(*) FROM outbox WHERE sink = ?"
            " GROUP BY urgency, name ORDER BY urgency DESC, name",
            [sink],
        )
        return [(name, SEVERITIES[urgency], count) for name, urgency, count in rows]

    def firing(self, sink: str) -> list[Alert]:
        """The alerts that still fire and that the sink has already taken, unless dismissed."""
        rows = self._database.rows(
            "SELECT record FROM alerts WHERE status = 'firing'"
            " AND id NOT IN (SELECT alert FROM outbox WHERE sink = ?)"
            f" AND id NOT {AMONG} ORDER BY time, id",
            (sink, self._dismissed()),
        )
        return [_decode(record) for (record,) in rows]
