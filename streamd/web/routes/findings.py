"""The routes that read the state of the stream and the history of findings."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from connectors.errors import InputError
from streamd.alerts.triage import TriageState
from streamd.archive.coverage import Coverage
from streamd.communities.scores import FAN_WEIGHTS, FLOW_WEIGHTS, GROUP_WEIGHTS
from streamd.findings.records import (
    SEVERITIES,
    Alert,
    Community,
    ScoreParts,
    Severity,
    Shape,
    Status,
    Summary,
)
from streamd.state.caseload import Caseload, WorkedCase
from streamd.state.notes import Triage
from streamd.state.records import Sample
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.lists import alert_columns, as_csv, community_columns
from streamd.web.report.dossier import TriagedAlert
from streamd.web.routes.parameters import (
    ALL_TIME,
    Download,
    During,
    Limit,
    ListFormat,
    Offset,
    Page,
)

T = TypeVar("T")
_PORTION = 2000
WithEvidence = Annotated[bool, Query(description="Whether items carry their transfers.")]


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
    pending_alerts: dict[Severity, int]  # open or not: neither dismissed nor in a closed case
    score_weights: dict[Literal["group", "flow", "fan"], ScoreParts]  # a flow has `sources`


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
            pending_alerts=self._waiting(),
            score_weights={"group": GROUP_WEIGHTS, "flow": FLOW_WEIGHTS, "fan": FAN_WEIGHTS},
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
        format: ListFormat = "json",
    ) -> Page[Community] | Download:
        """Communities, best score first; with dates, those that were active between them."""
        history = self._context.history
        wanted = {"status": status, "shape": shape, "member": member, **vars(period)}
        read, total = partial(history.communities, **wanted), history.count_communities(**wanted)
        if format == "csv":
            rows = as_csv(community_columns(self._context.past.unit_of), _in_portions(read, total))
            return Download(rows, "text/csv", "streamd-communities.csv")
        items = read(limit=limit, offset=offset)
        if not evidence:
            items = [replace(item, evidence=()) for item in items]
        return Page(items, total, offset, limit)

    def community(self, id: str) -> Community:
        """One community, in its latest state."""
        return stored(self._context.history.community(id), "community", id)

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
            Query(description="`pending` is all that is neither dismissed nor in a closed case."),
        ] = None,
        period: During = ALL_TIME,
        gravest_first: bool = False,
        format: ListFormat = "json",
    ) -> Page[TriagedAlert] | Download:
        """Alerts, the latest to fire or rise first; with dates, those that did between them."""
        history = self._context.history
        caseload = Caseload(history)
        wanted = {
            "status": status,
            "severity": severity,
            "name": name,
            "community": community,
            "node": node,
            **vars(period),
            **self._among(caseload, case, triage),
        }

        def read(**page: int) -> list[TriagedAlert]:
            found = history.alerts(gravest_first=gravest_first, **wanted, **page)
            return self.with_triage(found, evidence, caseload)

        total = history.count_alerts(**wanted)
        if format == "csv":
            rows = as_csv(alert_columns(self._context.past.unit_of), _in_portions(read, total))
            return Download(rows, "text/csv", "streamd-alerts.csv")
        return Page(read(limit=limit, offset=offset), total, offset, limit)

    def alert(self, id: str) -> TriagedAlert:
        """One alert as it stands, with its triage."""
        return self.with_triage([self.stored_alert(id)])[0]

    def case(self, id: str) -> WorkedCase:
        """One case as it stands. The id of one that has merged leads to the case that goes on."""
        return stored(Caseload(self._context.history).case(id), "case", id)

    def stored_alert(self, id: str) -> Alert:
        return stored(self._context.history.alert(id), "alert", id)

    def with_triage(
        self, alerts: list[Alert], evidence: bool = True, caseload: Caseload | None = None
    ) -> list[TriagedAlert]:
        """Each with its triage, and with the case in which people have left it."""
        history = self._context.history
        triage = history.notes.triage_of([alert.id for alert in alerts]) if alerts else {}
        briefs = alerts if evidence else [replace(alert, evidence=()) for alert in alerts]
        filed = map((caseload or Caseload(history)).filed, briefs)
        return [TriagedAlert(**asdict(it), triage=triage.get(it.id, Triage())) for it in filed]

    def _among(
        self, caseload: Caseload, case: str | None, state: TriageState | Literal["pending"] | None
    ) -> dict[str, Any]:
        """The history's filters for the alerts of a case and in a state."""
        notes, among, others = self._context.history.notes, None, None
        if state == "pending":
            others = caseload.settled_alerts()
        elif state == "new":
            others = notes.in_states("reviewing", "escalated", "dismissed")
        elif state:
            among = notes.in_states(state)
        if case:
            ids = found.alerts if (found := caseload.case(case)) else ()
            among = list(ids if among is None else {*among}.intersection(ids))
        return {"among": among, "not_among": others}

    def _waiting(self) -> dict[Severity, int]:
        history = self._context.history
        try:
            settled = Caseload(history).settled_alerts()
        except (InputError, OSError):  # the stream's health must be told without the notes too
            settled = history.notes.dismissed()
        return {it: history.count_alerts(severity=it, not_among=settled) for it in SEVERITIES}


def _in_portions(read: Callable[..., list[T]], total: int) -> Iterator[T]:
    """Records with evidence are large, so a long list is not read at once."""
    for offset in range(0, total, _PORTION):
        yield from read(limit=_PORTION, offset=offset)


def stored(record: T | None, kind: str, id: str) -> T:
    if record is None:
        raise HTTPException(404, f'There is no {kind} "{id}"; it may have aged out.')
    return record
