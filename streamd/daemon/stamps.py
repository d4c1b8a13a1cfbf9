"""The daemon's watch on the stream's time: when to decide on a jump, and what is being dropped."""

from __future__ import annotations

import math
import time
from typing import TYPE_CHECKING

from connectors import logs
from connectors.stamps import EARLY, date_of
from streamd.daemon.dropping import Dropping
from streamd.findings.records import Findings
from streamd.web.metrics import Metrics

if TYPE_CHECKING:
    from streamd.engine import Engine

_PATIENT_QUIETS = 10  # for which a jump to another time than the present waits to be contradicted


class StampWatch:
    """Times named `now` are monotonic seconds."""

    def __init__(self, engine: Engine, metrics: Metrics) -> None:
        self.problem = ""
        self._engine, self._metrics, self._dropping = engine, metrics, Dropping()
        self._counters, self._held_since = engine.graph.counters, math.inf
        engine.time_guard.go_live(time.time())

    def is_due(self, now: float, lag: int) -> bool:
        """Whether the records behind a jump have waited long enough for `Engine.settle_stamps`."""
        guard = self._engine.time_guard
        guard.present = time.time()
        self._held_since = min(self._held_since, now) if len(guard.held) else math.inf
        patience = self._engine.config.daemon.quiet * (
            1 if guard.holds_the_present else _PATIENT_QUIETS
        )
        # More witnesses may be on their way, but a source that is stuck must not keep these back.
        return now - self._held_since >= patience * (_PATIENT_QUIETS if lag else 1)

    def observe(self, findings: Findings) -> None:
        """Count what became of the records since the last call."""
        before, self._counters = self._counters, self._engine.graph.counters
        early = sum(reject.reason.startswith(EARLY) for reject in findings.rejects)
        accepted, late = self._counters.events - before.events, self._counters.late - before.late
        self._dropping.observe(accepted, late, early, len(findings.rejects) - early)
        self._metrics.early.inc(early)
        self._metrics.dropped_share.set(self._dropping.share)
        problem = self._dropping.problem
        if self._dropping.are_late:
            problem += (
                f" The stream's time is {date_of(self._engine.graph.clock)};"
                " if that is wrong, `streamd rewind` goes back."
            )
        if problem and not self.problem:
            logs.error(problem)
        elif self.problem and not problem:
            logs.info("records are being accepted again")
        self.problem = problem

    def prune_time(self) -> float:
        """The event time from which the history's retention counts back."""
        engine = self._engine
        return -math.inf if self.problem else engine.time_guard.proven(engine.graph.clock)
