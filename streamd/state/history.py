"""Every community, alert and case in its last state, and the trends behind the charts."""

from __future__ import annotations

import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import astuple, replace

from connectors.errors import InputError
from streamd.findings.records import Alert, Case, CaseStatus, Change, Community, Findings, Severity
from streamd.recompute.analysis import Analysis
from streamd.state.cases import ALERTS_OF_CASE, CASE_COLUMNS, CASE_OF_ALERT, read_case, store_cases
from streamd.state.database import AMONG, Database, as_json, insert_rows
from streamd.state.evidence import EvidenceStore
from streamd.state.folder import NOTES
from streamd.state.notes import Notes
from streamd.state.outbox import Outbox
from streamd.state.records import CentralityPoint, CentralityRow, Sample, centrality_rows
from streamd.state.schema import HISTORY_SCHEMA

_KEPT_RECOMPUTES = 1000
_KEPT_SAMPLES = 17_280  # a day of the daemon's
_LARGEST = 2**63 - 1

_encode = msgspec.msgpack.encode
_community = msgspec.msgpack.Decoder(Community).decode
_decode_alert = msgspec.msgpack.Decoder(Alert).decode
_ALERTS = f"SELECT record, {CASE_OF_ALERT} FROM alerts"
_CASES = f"SELECT {CASE_COLUMNS} FROM cases"
EVERY_ALERT, EVERY_CASE = f"{_ALERTS} ORDER BY time, id", f"{_CASES} ORDER BY time, id"

_GRAVEST_FIRST = "severity != 'critical', severity != 'warning',"

_COMMUNITY_FILTERS = {
    "status": "status = ?",
    "shape": "shape = ?",
    "member": "id IN (SELECT community FROM members WHERE node = ?)",
    "since": "last_seen >= ?",
    "until": "first_seen <= ?",
    "among": f"id {AMONG}",
}
_ALERT_FILTERS = {
    "status": "status = ?",
    "severity": "severity = ?",
    "name": "name = ?",
    "community": "community = ?",
    "node": "id IN (SELECT alert FROM subjects WHERE node = ?)",
    "case": f"{CASE_OF_ALERT} = ?",
    "since": "latest_time >= ?",
    "until": "time <= ?",
    "open_since": "(status = 'firing' OR status = 'resolved' AND resolved_time >= ?)",
    "among": f"id {AMONG}",
    "not_among": f"id NOT {AMONG}",
    "paged_or_among": f"(severity != 'info' OR id {AMONG})",
}
_CASE_FILTERS = {
    "merged": "(merged_into NOT NULL) = ?",
    "among": f"id {AMONG}",
}
_LINKS = {
    "members": ("community", "node"),
    "subjects": ("alert", "node"),
    "mentions": ("finding", "id"),
}
_NAMES = {
    "alerts": [("alerts", "id")],
    "cases": [("cases", "id")],
    "communities": [("communities", "id")],
    "addresses": [("subjects", "node"), ("members", "node")],
    "transactions": [("mentions", "id"), ("evidence", "id")],
}

Filter = str | float | Sequence[str] | None


class AlertRow(NamedTuple):
    """What the history can say of an alert without reading its record."""

    id: str
    case: str | None
    severity: Severity
    resolved_time: float | None


class CaseRow(NamedTuple):
    """Likewise of a case."""

    id: str
    status: CaseStatus
    severity: Severity
    time: float
    latest_time: float


class History:
    """Safe from any thread.

    A filter that is None matches everything. The lists also take `limit` and `offset`.
    """

    def __init__(self, path: Path, *, read_only: bool = False, live: bool = False) -> None:
        """A `live` history is the daemon's: it writes new alerts with as little delay as it can."""
        self.notes = Notes(path.with_name(NOTES))
        try:
            self.database = Database(path, HISTORY_SCHEMA, read_only=read_only)
        except (InputError, OSError):
            self.notes.close()
            raise
        self.outbox = Outbox(self.database, self.notes.dismissed)
        self.evidence = EvidenceStore(self.database)
        self._live = live
        self.generation = 0  # stamps new communities; the daemon raises it at each checkpoint

    def close(self) -> None:
        self.database.close()
        self.notes.close()

    def record(
        self, findings: Findings, to_send: Callable[[list[Alert]], list[Alert]] = lambda news: news
    ) -> list[Alert]:
        """Store findings by id, and return the alerts that are news, all or nothing.

        What `to_send` makes of the news is queued for the receivers.
        """
        if not findings.has_records:
            return []
        is_awaited = self._live and findings.alerts
        with self.database.writing_urgently() if is_awaited else self.database.writing() as writer:
            for community in {c.id: c for c in findings.communities}.values():
                self._store_community(writer, community)
            news = [alert for alert in findings.alerts if _store_alert(writer, alert)]
            self.outbox.put(writer, to_send(news))
            store_cases(writer, findings.cases)
            for alert in findings.updates:
                # After a crash the stored alert may be ahead of the engine's.
                query = "SELECT 1 FROM alerts WHERE id = ? AND status = 'firing' AND severity = ?"
                if writer.execute(query, (alert.id, alert.severity)).fetchone():
                    _store_alert(writer, alert)
            self.evidence.put(writer, findings.evidence)
        return news

    def community(self, id: str) -> Community | None:
        rows = self.database.rows("SELECT record FROM communities WHERE id = ?", [id])
        return _community(rows[0][0]) if rows else None

    def communities(self, **filters: Filter) -> list[Community]:
        """Best first, by `status`, `shape`, `member`, and a life within `since` and `until`."""
        query, order = "SELECT record FROM communities", "ORDER BY score DESC, id"
        return list(starmap(_community, self._rows(query, _COMMUNITY_FILTERS, filters, order)))

    def count_communities(self, **filters: Filter) -> int:
        return self._rows("SELECT count(*) FROM communities", _COMMUNITY_FILTERS, filters)[0][0]

    def each_community(self) -> Iterator[Community]:
        query = "SELECT record FROM communities ORDER BY score DESC, id"
        return starmap(_community, self._each(query))

    def alert(self, id: str) -> Alert | None:
        return next(starmap(read_alert, self.database.rows(f"{_ALERTS} WHERE id = ?", [id])), None)

    def alerts(self, *, gravest_first: bool = False, **filters: Filter) -> list[Alert]:
        """The latest to fire or rise first, by `_ALERT_FILTERS`; `node` matches a member too."""
        order = f"ORDER BY {_GRAVEST_FIRST * gravest_first} latest_time DESC, id DESC"
        return list(starmap(read_alert, self._rows(_ALERTS, _ALERT_FILTERS, filters, order)))

    def count_alerts(self, **filters: Filter) -> int:
        return self._rows("SELECT count(*) FROM alerts", _ALERT_FILTERS, filters)[0][0]

    def alert_rows(self, **filters: Filter) -> list[AlertRow]:
        """Oldest first."""
        query = f"SELECT id, {CASE_OF_ALERT}, severity, resolved_time FROM alerts"
        return [*starmap(AlertRow, self._rows(query, _ALERT_FILTERS, filters, "ORDER BY time, id"))]

    def each_alert(self) -> Iterator[Alert]:
        return starmap(read_alert, self._each(EVERY_ALERT))

    def case(self, id: str) -> Case | None:
        """The case with this id, or the one that it has merged into."""
        query = f"{_CASES} WHERE id = (SELECT ifnull(merged_into, id) FROM cases WHERE id = ?)"
        return next(starmap(read_case, self.database.rows(query, [id])), None)

    def cases(self, **filters: Filter) -> list[Case]:
        """The gravest first, and of those the latest, by `_CASE_FILTERS`."""
        order = f"ORDER BY {_GRAVEST_FIRST} latest_time DESC, id"
        return list(starmap(read_case, self._rows(_CASES, _CASE_FILTERS, filters, order)))

    def case_rows(self, **filters: Filter) -> list[CaseRow]:
        query = f"SELECT {', '.join(CaseRow._fields)} FROM cases"
        return [*starmap(CaseRow, self._rows(query, _CASE_FILTERS, filters))]

    def heirs(self, cases: Sequence[str]) -> dict[str, str]:
        """Those of these ids that are known, each with the id of the case that goes on."""
        query = f"SELECT id, ifnull(merged_into, id) FROM cases WHERE id {AMONG}"
        return dict(self.database.rows(query, [cases]))

    def each_case(self) -> Iterator[Case]:
        return starmap(read_case, self._each(EVERY_CASE))

    def merged_into(self, cases: Sequence[str]) -> dict[str, str]:
        """The cases that have merged into these, each with the one that goes on."""
        query = f"SELECT id, merged_into FROM cases WHERE merged_into {AMONG}"
        return dict(self.database.rows(query, [cases]))

    def with_prefix(self, prefix: str, limit: int) -> dict[str, list[str]]:
        """Up to `limit` ids or names of each kind in `_NAMES`, such as `alerts`."""
        kinds = ",".join(
            f"'{kind}', json((SELECT json_group_array(name) FROM ({_starting_with(columns)})))"
            for kind, columns in _NAMES.items()
        )
        values = prefix, prefix + "\U0010ffff", limit
        return msgspec.json.decode(self.database.rows(f"SELECT json_object({kinds})", values)[0][0])

    def record_analysis(self, analysis: Analysis, watched: Iterable[str] = ()) -> None:
        self.record_centrality(centrality_rows(analysis, watched))

    def record_centrality(self, rows: Sequence[CentralityRow]) -> None:
        with self.database.writing() as writer:
            writer.executemany("INSERT OR REPLACE INTO centrality VALUES (?, ?, ?, ?, ?)", rows)

    def centrality(self, node: str, method: str) -> list[CentralityPoint]:
        """Oldest first."""
        query = "SELECT time, score, rank FROM centrality WHERE node = ? AND method = ? ORDER BY 1"
        return [CentralityPoint(*row) for row in self.database.rows(query, (node, method))]

    def record_sample(self, sample: Sample, number: int | None = None) -> None:
        """Add a sample after the others, or put it at a `number` of the caller's."""
        with self.database.writing() as writer:
            query = "INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?, ?, ?, ?)"
            writer.execute(query, (number, *astuple(sample)))

    def series(
        self, limit: int = 360, since: float | None = None, until: float | None = None
    ) -> list[Sample]:
        """Oldest first, thinned evenly. The latest sample is always among them."""
        span = -math.inf if since is None else since, math.inf if until is None else until
        rows = self.database.rows(
            "WITH chosen AS (SELECT * FROM samples WHERE time BETWEEN ? AND ?)"
            " SELECT * FROM (SELECT *, row_number() OVER (ORDER BY number DESC) - 1 AS age"
            " FROM chosen) WHERE age % (SELECT (count(*) - 1) / ? + 1 FROM chosen) = 0"
            " ORDER BY number",
            [*span, min(limit, _LARGEST)],
        )
        return [Sample(*row[1:-1]) for row in rows]

    def rewind(
        self, generation: int | None, active: Sequence[Community], firing: Sequence[Alert]
    ) -> None:
        """Agree with an engine restored from a checkpoint of `generation`, or from none.

        Communities found since then will be found again, so they go. Alerts stay, as someone may
        have been paged, and so do the communities that they point to.
        """
        self.generation, dismissed = (generation or 0) + 1, set(self.notes.dismissed())
        with self.database.writing() as writer:
            if generation is not None:
                writer.execute(
                    "DELETE FROM communities WHERE generation > ?"
                    " AND NOT EXISTS (SELECT 1 FROM alerts WHERE community = communities.id)",
                    [generation],
                )
            writer.execute(
                "UPDATE communities SET generation = 0 WHERE generation >= ?", [self.generation]
            )
            known = {community.id for community in active}
            query = "SELECT id, record FROM communities WHERE status = 'active'"
            rows = writer.execute(query).fetchall()
            lost = [dissolved(_community(record)) for id, record in rows if id not in known]
            for community in (*lost, *active):
                self._store_community(writer, community)
            news = [alert for alert in firing if _store_alert(writer, alert)]
            self.outbox.put(writer, [alert for alert in news if alert.id not in dismissed])

    def prune(self, before: float) -> None:
        """Forget what ended before an event time, and the oldest points of the trends.

        An alert stays, with its case, community and evidence, if a person has triaged it or worked
        on its case, or if it is severe and nobody has. So nothing is forgotten while the notes
        cannot be read.
        """
        if (ids := self.notes.triaged_by_hand()) is None:
            return
        ids += [id for it in self.notes.cases.decisions() for id in (*it.anchors, *it.alerts)]
        triaged, dismissed = as_json(ids), as_json(self.notes.dismissed())
        with self.database.writing() as writer:
            ask = writer.execute
            ask(
                "DELETE FROM alerts WHERE status = 'resolved' AND resolved_time < ?"
                f" AND id NOT {AMONG} AND (severity = 'info' OR id {AMONG})",
                (before, triaged, dismissed),
            )
            ask(
                "DELETE FROM cases WHERE status != 'active' AND latest_time < ? AND NOT EXISTS"
                " (SELECT 1 FROM alerts WHERE"
                f" {ALERTS_OF_CASE.format('ifnull(cases.merged_into, cases.id)')})",
                [before],
            )
            ask(
                "DELETE FROM communities WHERE status IN ('dissolved', 'merged', 'displaced')"
                " AND last_seen < ?"
                " AND NOT EXISTS (SELECT 1 FROM alerts WHERE community = communities.id)",
                [before],
            )
            self.evidence.trim(writer)
            ask(
                "DELETE FROM centrality WHERE time < max(?, ifnull((SELECT DISTINCT time"
                " FROM centrality ORDER BY time DESC LIMIT 1 OFFSET ?), -9e999))",
                (before, _KEPT_RECOMPUTES - 1),
            )
            ask(
                "DELETE FROM samples WHERE number <="
                " (SELECT number FROM samples ORDER BY number DESC LIMIT 1 OFFSET ?)",
                [_KEPT_SAMPLES],
            )

    def _store_community(self, writer: sqlite3.Connection, community: Community) -> None:
        columns = community.id, community.status, community.shape, community.score
        record, first, last = _encode(community), community.first_seen, community.last_seen
        writer.execute(
            "INSERT INTO communities VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
            " status = excluded.status, shape = excluded.shape, score = excluded.score,"
            " last_seen = excluded.last_seen, record = excluded.record,"
            " first_seen = excluded.first_seen",
            (*columns, last, self.generation, record, first),
        )
        _link(writer, "members", community.id, community.members)
        _link(writer, "mentions", community.id, _transactions(community))

    def _rows(
        self, query: str, clauses: Mapping[str, str], filters: Mapping[str, Any], order: str = ""
    ) -> list[Any]:
        """The rows of a query that pass the filters. `clauses` has the SQL for each filter."""
        given = {name: value for name, value in filters.items() if value is not None}
        page = [min(given.pop("limit", _LARGEST), _LARGEST), min(given.pop("offset", 0), _LARGEST)]
        where = f"WHERE {' AND '.join(clauses[name] for name in given)}" if given else ""
        query = f"{query} {where} {order} LIMIT ? OFFSET ?"
        return self.database.rows(query, [*given.values(), *page])

    def _each(self, query: str) -> Iterator[Any]:
        with self.database.reading() as reader:
            yield from reader.execute(query)


def dissolved(community: Community) -> Community:
    """A community that the engine no longer follows, ended when it was last seen."""
    end = Change("dissolved", community.last_seen, len(community.members))
    return replace(community, status="dissolved", history=(*community.history, end))


def read_alert(record: bytes, case: str | None) -> Alert:
    return replace(_decode_alert(record), case=case)


def _starting_with(columns: Iterable[tuple[str, str]]) -> str:
    """A query for the first few values of these tables' columns that lie in a range.

    Its parameters are the two ends of the range and how many. It reads no further in any index.
    """
    parts = (
        f"SELECT * FROM (SELECT DISTINCT {column} AS name FROM {table}"
        f" WHERE {column} BETWEEN ?1 AND ?2 AND {column} != '' ORDER BY 1 LIMIT ?3)"
        for table, column in columns
    )
    return f"{' UNION '.join(parts)} ORDER BY 1 LIMIT ?3"


def _transactions(finding: Alert | Community) -> list[str]:
    return [transfer.id for transfer in finding.evidence if transfer.id]


def _store_alert(writer: sqlite3.Connection, alert: Alert) -> bool:
    """Whether the alert is news: after a crash, the engine reports some things a second time."""
    query = "SELECT status, severity, latest_time FROM alerts WHERE id = ?"
    status, severity, time = writer.execute(query, [alert.id]).fetchone() or ("", "", 0.0)
    if status == "resolved" and alert.status == "firing" and alert.latest_time <= time:
        return False
    columns = alert.id, alert.name, alert.severity, alert.status, alert.time, alert.resolved_time
    writer.execute(
        "INSERT INTO alerts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
        " severity = excluded.severity, status = excluded.status, time = excluded.time,"
        " resolved_time = excluded.resolved_time, community = excluded.community,"
        " record = excluded.record, latest_time = excluded.latest_time, case_id = excluded.case_id",
        (*columns, alert.community, _encode(alert), alert.latest_time, alert.case),
    )
    _link(writer, "subjects", alert.id, alert.addresses)
    _link(writer, "mentions", alert.id, _transactions(alert))
    return (status, severity) != (alert.status, alert.severity)


def _link(writer: sqlite3.Connection, table: str, id: str, to: Iterable[str]) -> None:
    """Make `to` the nodes or the transactions of a finding, writing only the difference."""
    owner, column = _LINKS[table]
    query = f"SELECT json_group_array({column}) FROM {table} WHERE {owner} = ?"
    old, new = set(msgspec.json.decode(writer.execute(query, [id]).fetchone()[0])), set(to)
    gone, come = ([(id, name) for name in sorted(names)] for names in (old - new, new - old))
    writer.executemany(f"DELETE FROM {table} WHERE {owner} = ? AND {column} = ?", gone)
    insert_rows(writer, table, come)
