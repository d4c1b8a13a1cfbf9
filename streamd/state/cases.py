"""Cases in the history. A merged case's row always names the case that goes on."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from streamd.findings.records import Case

# An alert's row keeps the case that the engine last gave it, so a merge changes no alert's row.
CASE_OF_ALERT = "ifnull((SELECT merged_into FROM cases WHERE id = alerts.case_id), case_id)"
ALERTS_OF_CASE = "case_id IN (SELECT id FROM cases AS it WHERE it.id = {0} OR it.merged_into = {0})"
CASE_COLUMNS = f"""record, merged_into, (
    SELECT json_group_array(id) FROM (
        SELECT id FROM alerts WHERE {ALERTS_OF_CASE.format("cases.id")} ORDER BY time, id
    )
)"""

_decode = msgspec.msgpack.Decoder(Case).decode


def read_case(record: bytes, merged_into: str | None, alerts: str) -> Case:
    """From `CASE_COLUMNS`. Its alerts are those that the history has."""
    ids = () if merged_into else tuple(msgspec.json.decode(alerts))
    return replace(_decode(record), merged_into=merged_into, alerts=ids)


def store_cases(writer: sqlite3.Connection, cases: Iterable[Case]) -> None:
    """Write the last record of each id."""
    latest = {case.id: case for case in cases}.values()
    for case in latest:
        columns = case.id, case.status, case.severity, case.time, case.latest_time
        writer.execute(
            "INSERT INTO cases VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
            " (status, severity, time, latest_time, merged_into, record) = (excluded.status,"
            " excluded.severity, excluded.time, excluded.latest_time, excluded.merged_into,"
            " excluded.record)",
            (*columns, case.merged_into, msgspec.msgpack.encode(replace(case, alerts=()))),
        )
    for case in latest:
        if case.merged_into:
            writer.execute(
                "UPDATE cases SET merged_into = ?2 WHERE id = ?1 OR merged_into = ?1",
                (case.id, _heir_of(writer, case.id)),
            )


def _heir_of(writer: sqlite3.Connection, id: str) -> str:
    """The end of a line of merges."""
    query = (
        "WITH RECURSIVE line (id) AS (VALUES (?) UNION SELECT merged_into FROM cases"
        " JOIN line USING (id) WHERE merged_into NOT NULL) SELECT id FROM line"
    )
    return writer.execute(query, [id]).fetchall()[-1][0]
