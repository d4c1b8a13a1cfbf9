"""Recording findings in the daemon, where people's triage decides who is paged."""

from __future__ import annotations

from streamd.alerts.triage import Triage
from streamd.findings.records import Alert, Findings
from streamd.state.history import History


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
