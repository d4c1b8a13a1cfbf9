"""Putting the engine's findings on record, and holding them while the disk is full.

People's triage decides which of the alerts are also queued for the receivers.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import msgspec

from connectors import logs
from connectors.events import Reject
from streamd.alerts.triage import Triage
from streamd.archive.writer import ArchiveWriter
from streamd.findings.records import SEVERITIES, Alert, Findings
from streamd.state.folder import REJECTS
from streamd.state.history import History
from streamd.web.metrics import Metrics

_ROTATION_BYTES = 16 << 20  # of rejects.jsonl
_LOGGED_REJECTS = 10  # and from then on at each power of ten


class Recorder:
    """Writes keep their order. While one fails, `problem` says why, and ingestion must wait."""

    def __init__(
        self,
        history: History,
        folder: Path,
        metrics: Metrics,
        on_alerts: Callable[[], None],
        archive: ArchiveWriter | None = None,
    ) -> None:
        self.problem = ""
        self._history, self._folder, self._metrics = history, folder, metrics
        self._on_alerts, self._archive = on_alerts, archive
        self._writes: deque[Callable[[], None]] = deque()
        self._rejects = 0

    def take(self, findings: Findings) -> None:
        """Store findings and rejects, and queue new alerts for delivery."""
        if findings.has_records:
            self.write(partial(self._record, findings))
        if findings.rejects:
            self._log_rejects(findings.rejects)
            self.write(partial(self._keep_rejects, findings.rejects))

    def write(self, action: Callable[[], None]) -> None:
        """Run a write after those before it, now or as soon as the disk allows."""
        self._writes.append(action)
        self.flush()

    def flush(self) -> bool:
        """Whether everything is on record."""
        try:
            while self._writes:
                self._writes[0]()
                self._writes.popleft()
        except OSError as error:
            if not self.problem:
                logs.error("cannot write the history; ingestion waits until it can", error=error)
            self.problem = f"The history cannot be written: {error}"
        else:
            self._check_archive()
        self._metrics.history_writable.set(not self.problem)
        return not self.problem

    def _check_archive(self) -> None:
        problem = self._archive.retry() if self._archive else ""
        if problem and not self.problem:
            logs.error("cannot write the archive; ingestion waits until it can", error=problem)
        elif self.problem and not problem:
            logs.info("the history can be written again")
        self.problem = problem

    def count_open(self, alerts: Sequence[Alert]) -> None:
        """Set the gauge of open alerts by severity."""
        counts = Counter(alert.severity for alert in alerts)
        for severity in SEVERITIES:
            self._metrics.alerts_open.labels(severity).set(counts[severity])

    def _record(self, findings: Findings) -> None:
        news = record_and_page(self._history, findings)
        for alert in news:
            if alert.status == "firing":
                self._metrics.alerts.labels(alert.name, alert.severity).inc()
                log = logs.info if alert.severity == "info" else logs.warning
                log(
                    "alert",
                    rule=alert.name,
                    severity=alert.severity,
                    id=alert.id,
                    case=alert.case,
                    summary=alert.summary,
                )
            else:
                logs.info(
                    "alert resolved", rule=alert.name, id=alert.id, why=alert.resolution or None
                )
        if news or findings.updates:  # an update can reopen a dismissed alert
            self._on_alerts()

    def _keep_rejects(self, rejects: Sequence[Reject]) -> None:
        """Append to rejects.jsonl. When that is full it takes the place of rejects.jsonl.1."""
        path = self._folder / REJECTS
        with path.open("ab") as file:
            file.write(msgspec.json.Encoder().encode_lines(rejects))
        if path.stat().st_size > _ROTATION_BYTES:
            path.replace(self._folder / f"{REJECTS}.1")

    def _log_rejects(self, rejects: Sequence[Reject]) -> None:
        for count, it in enumerate(rejects, self._rejects + 1):
            if count <= _LOGGED_REJECTS or str(count).rstrip("0") == "1":
                logs.warning("record refused", position=it.position, reason=it.reason, count=count)
        self._rejects += len(rejects)


def record_and_page(history: History, findings: Findings) -> list[Alert]:
    """Store findings, queue the alerts that people must hear of, and return all that are news."""
    latest = {alert.id: alert for alert in (*findings.alerts, *findings.updates)}
    if not latest:
        return history.record(findings)

    def find(id: str) -> Alert | None:
        return latest.get(id) or history.alert(id)

    def heirs() -> dict[str, str]:
        """The case that each merged one has become, with this batch's merges."""
        merges = {case.id: case.merged_into for case in findings.cases if case.merged_into}
        cases = {alert.case for alert in latest.values() if alert.case}
        found = {id: id for id in cases} | history.merged_into([*cases, *merges]) | merges
        return {id: _last(found, id) for id in found}

    triage = Triage(history.notes.standings(heirs), find)
    news = history.record(findings, lambda news: triage.to_send(news, findings.updates))
    # After the outbox: a crash in between repeats a page, where the other order would lose it.
    history.notes.set_rulings(triage.rulings)
    return news


def _last(heirs: dict[str, str], id: str) -> str:
    while heirs.get(id, id) != id:
        id = heirs[id]
    return id
