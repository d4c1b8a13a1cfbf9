"""The routes that read the state of the stream and the history of findings."""

import math
from typing import Annotated, Literal, get_args

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import replace

from streamd.alerts.rules.table import rule_names
from streamd.findings.records import Alert, Community, Severity, Shape, Status, Summary
from streamd.state.records import Sample
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.routes.parameters import Limit, Offset, Page

Evidence = Annotated[bool, Query(description="Whether items carry their transfers.")]


class Overview(msgspec.Struct, frozen=True):
    stream: StreamStatus
    summary: Summary
    window_seconds: float | None  # None if everything is kept
    open_alerts: dict[Severity, int]
    alerts: dict[Severity, int]  # open or resolved
    rules: tuple[str, ...]
    analysis_time: float | None  # event time of the last recompute
    centralities: tuple[str, ...]
    clusterings: tuple[str, ...]
    notes: tuple[str, ...]  # what the last recompute cut short or could not do
    transaction_url: str
    address_url: str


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
        return Overview(
            stream=self._context.stream(),
            summary=engine.summary(),
            window_seconds=None if math.isinf(config.window) else float(config.window),
            open_alerts={
                severity: history.count_alerts(status="firing", severity=severity)
                for severity in get_args(Severity)
            },
            alerts={
                severity: history.count_alerts(severity=severity) for severity in get_args(Severity)
            },
            rules=tuple(rule_names()),
            analysis_time=None if analysis is None else analysis.time,
            centralities=() if analysis is None else tuple(analysis.scores),
            clusterings=() if analysis is None else tuple(analysis.clusters),
            notes=() if analysis is None else analysis.notes,
            transaction_url=config.dashboard.transaction_url,
            address_url=config.dashboard.address_url,
        )

    def series(self, limit: Annotated[int, Query(ge=2, le=2000)] = 120) -> list[Sample]:
        """Events read and graph size over time, oldest first, thinned evenly to `limit`."""
        return self._context.history.series(limit)

    def communities(
        self,
        status: Status | None = None,
        shape: Shape | None = None,
        member: str | None = None,
        evidence: Evidence = True,
        limit: Limit = 50,
        offset: Offset = 0,
    ) -> Page[Community]:
        """Communities, best score first."""
        history = self._context.history
        items = history.communities(
            status=status, shape=shape, member=member, limit=limit, offset=offset
        )
        total = history.count_communities(status=status, shape=shape, member=member)
        if not evidence:
            items = [replace(item, evidence=()) for item in items]
        return Page(items, total, offset, limit)

    def community(self, id: str) -> Community:
        """One community, in its latest state."""
        if (community := self._context.history.community(id)) is None:
            raise HTTPException(404, f'There is no community "{id}"; it may have aged out.')
        return community

    def alerts(
        self,
        status: Literal["firing", "resolved"] | None = None,
        severity: Severity | None = None,
        name: Annotated[str | None, Query(description="The rule.")] = None,
        community: str | None = None,
        node: Annotated[str | None, Query(description="Its subject or a member.")] = None,
        evidence: Evidence = True,
        limit: Limit = 50,
        offset: Offset = 0,
    ) -> Page[Alert]:
        """Alerts, newest first."""
        history = self._context.history
        wanted = {
            "status": status,
            "severity": severity,
            "name": name,
            "community": community,
            "node": node,
        }
        items = history.alerts(**wanted, limit=limit, offset=offset)
        if not evidence:
            items = [replace(item, evidence=()) for item in items]
        return Page(items, history.count_alerts(**wanted), offset, limit)

    def alert(self, id: str) -> Alert:
        """One alert, in its latest state."""
        if (alert := self._context.history.alert(id)) is None:
            raise HTTPException(404, f'There is no alert "{id}"; it may have aged out.')
        return alert
