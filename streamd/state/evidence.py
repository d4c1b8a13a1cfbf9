"""Every transfer of a finding, where its record holds only an excerpt. It outlives the window."""

from __future__ import annotations

import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator

import msgspec

from streamd.findings.records import Evidence, Transfer
from streamd.state.database import Database, insert_rows

MAX_TRANSFERS = 100_000  # of one finding: the latest are kept

_COLUMNS = "source, target, weight, time, id"
_Row = tuple[str, float, str, str, str, float, int]


class EvidenceStore:
    """A finding's transfers are a set, so what the engine repeats after a crash changes nothing."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._grown: set[str] = set()  # since the last trim

    def put(self, writer: sqlite3.Connection, changes: Iterable[Evidence]) -> None:
        """Apply changes in order, inside the transaction that records their findings."""
        for change in changes:
            self._grown.add(change.finding)
            writer.executemany(
                "DELETE FROM evidence WHERE (finding, time, id, source, target, weight, copy)"
                " = (?, ?, ?, ?, ?, ?, ?)",
                _rows(change.finding, change.withdrawn),
            )
            if rows := [*_rows(change.finding, change.transfers)]:
                # Their places keep the transfers of one moment in the order in which they came.
                (first,) = writer.execute(
                    "SELECT ifnull(max(place), 0) + 1 FROM evidence"
                    " WHERE finding = ? AND time BETWEEN ? AND ?",
                    (change.finding, min(row[1] for row in rows), max(row[1] for row in rows)),
                ).fetchone()
                insert_rows(writer, "evidence", [(*row, at) for at, row in enumerate(rows, first)])

    def trim(self, writer: sqlite3.Connection) -> None:
        """Delete what is older than the latest `MAX_TRANSFERS` of each finding that has grown."""
        grown, self._grown = self._grown, set()
        writer.executemany(
            "DELETE FROM evidence WHERE finding = ?1 AND time < (SELECT time FROM evidence"
            " WHERE finding = ?1 ORDER BY time DESC LIMIT 1 OFFSET ?2)",
            [(finding, MAX_TRANSFERS) for finding in grown],
        )

    def of(self, finding: str) -> list[Transfer]:
        """The latest `MAX_TRANSFERS` that were handed over for a finding, oldest first."""
        query = (
            f"SELECT {_COLUMNS} FROM evidence WHERE finding = ?"
            " ORDER BY time DESC, place DESC, id DESC, source DESC, target DESC, weight DESC"
            " LIMIT ?"
        )
        rows = self._database.rows(query, (finding, MAX_TRANSFERS))
        return [Transfer(*row) for row in reversed(rows)]

    def findings_with(self, transaction: str, limit: int) -> list[str]:
        """The ids of the alerts and communities that hold a transfer of a transaction."""
        query = (
            "SELECT json_group_array(finding) FROM (SELECT finding FROM mentions WHERE id = ?1"
            " UNION SELECT finding FROM evidence WHERE id = ?1 AND id != '' LIMIT ?2)"
        )
        return msgspec.json.decode(self._database.rows(query, (transaction, limit))[0][0])

    def in_transaction(self, finding: str, transaction: str) -> list[Transfer]:
        """What was handed over for a finding of one transaction."""
        query = (
            f"SELECT {_COLUMNS} FROM evidence INDEXED BY evidence_by_id"
            " WHERE id = ? AND id != '' AND finding = ? ORDER BY place"
        )
        return [Transfer(*row) for row in self._database.rows(query, (transaction, finding))]


def _rows(finding: str, transfers: Iterable[Transfer]) -> Iterator[_Row]:
    """Equal transfers are numbered, so that each stays one."""
    copies = Counter[Transfer]()
    for row in transfers:
        yield finding, row.time, row.id, row.source, row.target, row.weight, copies[row]
        copies[row] += 1
