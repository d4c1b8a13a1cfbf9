"""Every community and alert in its last state, and the trends behind the dashboard's charts."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import astuple, replace

from streamd.findings.records import Alert, Change, Community, Findings
from streamd.state.database import Database
from streamd.state.outbox import Outbox
from streamd.state.records import CentralityPoint, CentralityRow, Sample, centrality_rows

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis

_KEPT_RECOMPUTES = 1000
_KEPT_SAMPLES = 17_280  # a day of the daemon's
_LARGEST = 2**63 - 1

_encode = msgspec.msgpack.encode
_community = msgspec.msgpack.Decoder(Community).decode
_alert = msgspec.msgpack.Decoder(Alert).decode

_COMMUNITY_FILTERS = {
    "status": "status = ?",
    "shape": "shape = ?",
    "member": "id IN (SELECT community FROM members WHERE node = ?)",
}
_ALERT_FILTERS = {
    "status": "status = ?",
    "severity": "severity = ?",
    "name": "name = ?",
    "community": "community = ?",
    "node": "id IN (SELECT alert FROM subjects WHERE node = ?)",
}


class History:
    """Safe from any thread. Filters that are None match everything."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.database = Database(path, read_only=read_only)
        self.outbox = Outbox(self.database)
        self.generation = 0  # stamps new communities; the daemon raises it at each checkpoint

    def close(self) -> None:
        self.database.close()

    def record(self, findings: Findings) -> list[Alert]:
        """Store findings by id, and queue and return the alerts that are news, all or nothing."""
        if not (findings.communities or findings.alerts):
            return []
        with self.database.writing() as writer:
            for community in {c.id: c for c in findings.communities}.values():
                self._store_community(writer, community)
            news = [alert for alert in findings.alerts if _store_alert(writer, alert)]
            self.outbox.put(writer, news)
        return news

    def community(self, id: str) -> Community | None:
        rows = self.database.rows("SELECT record FROM communities WHERE id = ?", [id])
        return _community(rows[0][0]) if rows else None

    def communities(
        self, *, limit: int | None = None, offset: int = 0, **filters: str | None
    ) -> list[Community]:
        """Best first, by `status`, `shape` and `member`."""
        where, values = _where(_COMMUNITY_FILTERS, filters)
        query = f"SELECT record FROM communities {where} ORDER BY score DESC, id"
        return list(map(_community, self._page(query, values, limit, offset)))

    def count_communities(self, **filters: str | None) -> int:
        where, values = _where(_COMMUNITY_FILTERS, filters)
        return self.database.rows(f"SELECT count(*) FROM communities {where}", values)[0][0]

    def each_community(self) -> Iterator[Community]:
        return map(_community, self._each("SELECT record FROM communities ORDER BY score DESC, id"))

    def alert(self, id: str) -> Alert | None:
        rows = self.database.rows("SELECT record FROM alerts WHERE id = ?", [id])
        return _alert(rows[0][0]) if rows else None

    def alerts(
        self, *, limit: int | None = None, offset: int = 0, **filters: str | None
    ) -> list[Alert]:
        """Newest first, by `status`, `severity`, `name`, `community` and `node` (or member)."""
        where, values = _where(_ALERT_FILTERS, filters)
        query = f"SELECT record FROM alerts {where} ORDER BY time DESC, id DESC"
        return list(map(_alert, self._page(query, values, limit, offset)))

    def count_alerts(self, **filters: str | None) -> int:
        where, values = _where(_ALERT_FILTERS, filters)
        return self.database.rows(f"SELECT count(*) FROM alerts {where}", values)[0][0]

    def each_alert(self) -> Iterator[Alert]:
        return map(_alert, self._each("SELECT record FROM alerts ORDER BY time, id"))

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

    def series(self, limit: int = 360) -> list[Sample]:
        """Oldest first, thinned evenly. The latest sample is always among them."""
        rows = self.database.rows(
            "SELECT * FROM (SELECT *, row_number() OVER (ORDER BY number DESC) - 1 AS age"
            " FROM samples) WHERE age % (SELECT (count(*) - 1) / ? + 1 FROM samples) = 0"
            " ORDER BY number",
            [min(limit, _LARGEST)],
        )
        return [Sample(*row[1:-1]) for row in rows]

    def rewind(
        self, generation: int | None, active: Sequence[Community], firing: Sequence[Alert]
    ) -> None:
        """Agree with an engine restored from a checkpoint of `generation`, or from none.

        Communities found since then will be found again, so they go. Alerts stay, as someone may
        have been paged, and so do the communities that they point to.
        """
        self.generation = (generation or 0) + 1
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
            self.outbox.put(writer, [alert for alert in firing if _store_alert(writer, alert)])

    def prune(self, before: float) -> None:
        """Forget what ended before an event time, and the oldest points of the trends."""
        with self.database.writing() as writer:
            ask = writer.execute
            ask("DELETE FROM alerts WHERE status = 'resolved' AND resolved_time < ?", [before])
            ask(
                "DELETE FROM communities WHERE status IN ('dissolved', 'merged', 'displaced')"
                " AND last_seen < ?"
                " AND NOT EXISTS (SELECT 1 FROM alerts WHERE community = communities.id)",
                [before],
            )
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
        writer.execute(
            "INSERT INTO communities VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
            " status = excluded.status, shape = excluded.shape, score = excluded.score,"
            " last_seen = excluded.last_seen, record = excluded.record",
            (*columns, community.last_seen, self.generation, _encode(community)),
        )
        _link(writer, "members", "community", community.id, community.members)

    def _page(self, query: str, values: list[str], limit: int | None, offset: int) -> list[bytes]:
        bounds = _LARGEST if limit is None else min(limit, _LARGEST), min(offset, _LARGEST)
        rows = self.database.rows(f"{query} LIMIT ? OFFSET ?", [*values, *bounds])
        return [record for (record,) in rows]

    def _each(self, query: str) -> Iterator[bytes]:
        with self.database.reading() as reader:
            yield from (record for (record,) in reader.execute(query))


def dissolved(community: Community) -> Community:
    """A community that the engine no longer follows, ended when it was last seen."""
    end = Change("dissolved", community.last_seen, len(community.members))
    return replace(community, status="dissolved", history=(*community.history, end))


def _where(clauses: Mapping[str, str], filters: Mapping[str, str | None]) -> tuple[str, list[Any]]:
    given = {name: value for name, value in filters.items() if value is not None}
    where = " AND ".join(clauses[name] for name in given)
    return f"WHERE {where}" if given else "", list(given.values())


def _store_alert(writer: sqlite3.Connection, alert: Alert) -> bool:
    """Whether the alert is news: after a crash, the engine reports some things a second time."""
    query = "SELECT status, severity, time FROM alerts WHERE id = ?"
    status, severity, time = writer.execute(query, [alert.id]).fetchone() or ("", "", 0.0)
    if status == "resolved" and alert.status == "firing" and alert.time <= time:
        return False
    columns = alert.id, alert.name, alert.severity, alert.status, alert.time, alert.resolved_time
    writer.execute(
        "INSERT INTO alerts VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET"
        " severity = excluded.severity, status = excluded.status, time = excluded.time,"
        " resolved_time = excluded.resolved_time, community = excluded.community,"
        " record = excluded.record",
        (*columns, alert.community, _encode(alert)),
    )
    nodes = alert.members if alert.node is None else (alert.node, *alert.members)
    _link(writer, "subjects", "alert", alert.id, nodes)
    return (status, severity) != (alert.status, alert.severity)


def _link(writer: sqlite3.Connection, table: str, owner: str, id: str, to: Iterable[str]) -> None:
    """Make `to` the nodes of a community or an alert, writing only the difference."""
    old = {node for (node,) in writer.execute(f"SELECT node FROM {table} WHERE {owner} = ?", [id])}
    new = set(to)
    gone, come = ([(id, node) for node in sorted(nodes)] for nodes in (old - new, new - old))
    writer.executemany(f"DELETE FROM {table} WHERE {owner} = ? AND node = ?", gone)
    writer.executemany(f"INSERT INTO {table} VALUES (?, ?)", come)
