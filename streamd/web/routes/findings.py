"""The routes that read the state of the stream and the history of findings."""

import math
from typing import Annotated, Literal, TypeVar, get_args

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from streamd.alerts.triage import TriageState, strength
from streamd.archive.coverage import Coverage
from streamd.findings.records import (
    SEVERITIES,
    Alert,
    Case,
    CaseStatus,
    Community,
    Severity,
    Shape,
    Status,
    Summary,
)
from streamd.state.notes import Triage
from streamd.state.records import Sample
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.routes.parameters import ALL_TIME, During, Limit, Offset, Page

T = TypeVar("T")
WithEvidence = Annotated[bool, Query(description="Whether items carry their transfers.")]


class TriagedAlert(Alert, frozen=True, kw_only=True):
    triage: Triage


class TriagedCase(Case, frozen=True, kw_only=True):
    state: TriageState  # the strongest among its alerts


class Overview(msgspec.Struct, frozen=True):
    stream: StreamStatus
    summary: Summary
    window_seconds: float | None  # None if it holds everything
    analysed: Coverage  # what centrality and clusters cover
    kept: Coverage  # what pages, searches and traces cover
    open_alerts: dict[Severity, int]
    alerts: dict[Severity, int]  # open or resolved
    rules: tuple[str, ...]
    analysis_time: float | None  # event time of the last recompute
    centralities: tuple[str, ...]
    clusterings: tuple[str, ...]
    notes: tuple[str, ...]  # what the last recompute cut short or could not do
    transaction_url: str
    address_url: str
    shapes: tuple[Shape, ...]
    dismissed: int  # of `alerts`
    open_dismissed: int  # of `open_alerts`


class FindingRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context = context

    def summary(self) -> Summary:
        """Totals of the stream so far, and the size of the window now."""
        return self._context.engine.summary()

    def status(self) -> Overview:
        """The health of the stream, and what there is to look at."""
        engine, history = self._context.engine, self._context.history
        config, analysis = engine.config, engine.analysis
        dismissed, count = history.notes.dismissed(), history.count_alerts
        return Overview(
            stream=self._context.stream(),
            summary=engine.summary(),
            window_seconds=None if math.isinf(config.window) else float(config.window),
            analysed=self._context.past.window_coverage(
                None if analysis is None else analysis.time
            ),
            kept=self._context.past.coverage(),
            open_alerts={it: count(status="firing", severity=it) for it in SEVERITIES},
            alerts={it: count(severity=it) for it in SEVERITIES},
            rules=tuple(config.alerting.rules),
            analysis_time=None if analysis is None else analysis.time,
            centralities=() if analysis is None else tuple(analysis.scores),
            clusterings=() if analysis is None else tuple(analysis.clusters),
            notes=() if analysis is None else analysis.notes,
            transaction_url=config.dashboard.transaction_url,
            address_url=config.dashboard.address_url,
            shapes=get_args(Shape),
            dismissed=count(among=dismissed) if dismissed else 0,
            open_dismissed=count(among=dismissed, status="firing") if dismissed else 0,
        )

    def series(
        self, limit: Annotated[int, Query(ge=2, le=2000)] = 120, period: During = ALL_TIME
    ) -> list[Sample]:
        """Events read and graph size over time, oldest first, thinned evenly to `limit`."""
        return self._context.history.series(limit, period.since, period.until)

    def communities(
        self,
        status: Status | None = None,
        shape: Shape | None = None,
        member: str | None = None,
        evidence: WithEvidence = True,
        limit: Limit = 50,
        offset: Offset = 0,
        period: During = ALL_TIME,
    ) -> Page[Community]:
        """Communities, best score first; with dates, those that were active between them."""
        history = self._context.history
        wanted = {"status": status, "shape": shape, "member": member, **vars(period)}
        items = history.communities(**wanted, limit=limit, offset=offset)
        total = history.count_communities(**wanted)
        if not evidence:
            items = [replace(item, evidence=()) for item in items]
        return Page(items, total, offset, limit)

    def community(self, id: str) -> Community:
        """One community, in its latest state."""
        return _stored(self._context.history.community(id), "community", id)

    def alerts(
        self,
        status: Literal["firing", "resolved"] | None = None,
        severity: Severity | None = None,
        name: Annotated[str | None, Query(description="The rule.")] = None,
        community: str | None = None,
        case: str | None = None,
        node: Annotated[str | None, Query(description="Its subject or a member.")] = None,
        evidence: WithEvidence = True,
        limit: Limit = 50,
        offset: Offset = 0,
        triage: Annotated[
            TriageState | Literal["pending"] | None,
            Query(description="`pending` is every state but `dismissed`."),
        ] = None,
        period: During = ALL_TIME,
    ) -> Page[TriagedAlert]:
        """Alerts, the latest to fire or rise first; with dates, those that did between them."""
        history = self._context.history
        wanted = {
            "status": status,
            "severity": severity,
            "name": name,
            "community": community,
            "case": case and (found.id if (found := history.case(case)) else case),
            "node": node,
            **vars(period),
            **self._triage_filter(triage),
        }
        items = self.with_triage(history.alerts(**wanted, limit=limit, offset=offset), evidence)
        return Page(items, history.count_alerts(**wanted), offset, limit)

    def alert(self, id: str) -> TriagedAlert:
        """One alert as it stands, with its triage."""
        return self.with_triage([self.stored_alert(id)])[0]

    def cases(
        self,
        status: Annotated[
            CaseStatus | None, Query(description="Without it, all that have not merged.")
        ] = None,
        severity: Severity | None = None,
        member: str | None = None,
        limit: Limit = 50,
        offset: Offset = 0,
        period: During = ALL_TIME,
    ) -> Page[TriagedCase]:
        """Cases, the gravest first; with dates, those whose alerts span a time between them."""
        history = self._context.history
        wanted = {"status": status, "severity": severity, "member": member, **vars(period)}
        wanted["merged"] = status == "merged"
        items = [*map(self._with_state, history.cases(**wanted, limit=limit, offset=offset))]
        return Page(items, history.count_cases(**wanted), offset, limit)

    def case(self, id: str) -> TriagedCase:
        """One case as it stands. The id of one that has merged leads to the case that goes on."""
        return self._with_state(_stored(self._context.history.case(id), "case", id))

    def _with_state(self, case: Case) -> TriagedCase:
        """Mere information that nobody has looked at does not undo a dismissal."""
        history = self._context.history
        triage = history.notes.triage_of(case.alerts)
        states: list[TriageState] = [each.state for each in triage.values()]
        if any(
            history.count_alerts(among=case.alerts, not_among=list(triage), severity=severity)
            for severity in (("warning", "critical") if triage else ())
        ):
            states.append("new")
        return TriagedCase(**asdict(case), state=max(states, key=strength, default="new"))

    def stored_alert(self, id: str) -> Alert:
        return _stored(self._context.history.alert(id), "alert", id)

    def with_triage(self, alerts: list[Alert], evidence: bool = True) -> list[TriagedAlert]:
        notes = self._context.history.notes
        triage = notes.triage_of([alert.id for alert in alerts]) if alerts else {}
        briefs = alerts if evidence else [replace(alert, evidence=()) for alert in alerts]
        return [TriagedAlert(**asdict(it), triage=triage.get(it.id, Triage())) for it in briefs]

    def _triage_filter(
        self, state: TriageState | Literal["pending"] | None
    ) -> dict[str, list[str]]:
        notes = self._context.history.notes
        if state == "pending":
            return {"not_among": notes.dismissed()}
        if state == "new":
            return {"not_among": notes.in_states("reviewing", "escalated", "dismissed")}
        return {"among": notes.in_states(state)} if state else {}


def _stored(record: T | None, kind: str, id: str) -> T:
    if record is None:
        raise HTTPException(404, f'There is no {kind} "{id}"; it may have aged out.')
    return record
