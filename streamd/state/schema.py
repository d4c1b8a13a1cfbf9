"""The history's tables, as the steps that lead from each version to the next."""

import sqlite3
from typing import Any

import msgspec
from msgspec.structs import replace

from streamd.cases.casebook import Casebook
from streamd.findings.records import Alert, Community
from streamd.state.cases import store_cases
from streamd.state.database import Schema

_VERSION_1 = """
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
"""

_VERSION_2 = """
ALTER TABLE communities ADD COLUMN first_seen REAL;
CREATE TABLE evidence (
    finding TEXT, time REAL, id TEXT, source TEXT, target TEXT, weight REAL, copy INTEGER,
    PRIMARY KEY (finding, time, id, source, target, weight, copy)
) WITHOUT ROWID;
CREATE INDEX evidence_by_id ON evidence (id) WHERE id != '';
CREATE TABLE mentions (finding TEXT, id TEXT, PRIMARY KEY (finding, id)) WITHOUT ROWID;
CREATE INDEX mentions_by_id ON mentions (id);
CREATE TRIGGER forget_community_evidence AFTER DELETE ON communities BEGIN
    DELETE FROM evidence WHERE finding = old.id; DELETE FROM mentions WHERE finding = old.id;
END;
CREATE TRIGGER forget_alert_evidence AFTER DELETE ON alerts BEGIN
    DELETE FROM evidence WHERE finding = old.id; DELETE FROM mentions WHERE finding = old.id;
END;
"""

_VERSION_3 = """
ALTER TABLE alerts ADD COLUMN latest_time REAL;
ALTER TABLE alerts ADD COLUMN case_id TEXT;
ALTER TABLE evidence ADD COLUMN place INTEGER DEFAULT 0;
UPDATE alerts SET latest_time = time;
CREATE INDEX alerts_by_latest_time ON alerts (latest_time, id, name, severity, status);
CREATE INDEX alerts_by_case ON alerts (case_id);
CREATE TABLE cases (
    id TEXT PRIMARY KEY, status TEXT, severity TEXT, time REAL, latest_time REAL,
    merged_into TEXT, record BLOB
);
CREATE INDEX cases_by_heir ON cases (merged_into);
CREATE INDEX cases_by_latest_time ON cases (latest_time, id, status, severity);
"""


def _fill_version_2(writer: sqlite3.Connection) -> None:
    """The new column and the index of transactions, from the records that are there."""
    for table, kind in (("communities", Community), ("alerts", Alert)):
        for (id,) in writer.execute(f"SELECT id FROM {table}").fetchall():
            (record,) = writer.execute(f"SELECT record FROM {table} WHERE id = ?", [id]).fetchone()
            finding: Any = msgspec.msgpack.decode(record, type=kind)
            mentions = [(id, transfer.id) for transfer in finding.evidence if transfer.id]
            writer.executemany("INSERT OR IGNORE INTO mentions VALUES (?, ?)", mentions)
            if isinstance(finding, Community):
                query = "UPDATE communities SET first_seen = ? WHERE id = ?"
                writer.execute(query, (finding.first_seen, id))


def _fill_version_3(writer: sqlite3.Connection) -> None:
    """Cases for the alerts that are there."""
    rows = writer.execute("SELECT record FROM alerts ORDER BY time, id")
    stored = (msgspec.msgpack.decode(record, type=Alert) for (record,) in rows)
    cases = Casebook()
    alerts = cases.adopt(replace(alert, evidence=()) for alert in stored)
    writer.executemany(
        "UPDATE alerts SET case_id = ? WHERE id = ?", [(a.case, a.id) for a in alerts]
    )
    store_cases(writer, (case for case in cases.take_changed() if not case.merged_into))


HISTORY_SCHEMA = Schema(
    name="history",
    application_id=0x73746D64,  # "stmd"
    steps=((_VERSION_1, None), (_VERSION_2, _fill_version_2), (_VERSION_3, _fill_version_3)),
    remedy="the daemon starts a new history from its checkpoint",
)
