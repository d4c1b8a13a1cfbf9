"""The daemon's watch on the stream's time: when to decide on a jump, and what is being dropped."""

from __future__ import annotations

import math
import time

import numpy as np

from connectors import logs
from connectors.stamps import EARLY, date_of
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.web.metrics import Metrics

# A jump to any time but the present waits for this many times `daemon.quiet` to be contradicted.
_PATIENT_QUIETS = 10
_KEEP = 0.98  # of a record's weight, at each later record: so the last fifty or so count
_LEAST_RECORDS = 8.0  # dropped ones, by weight, before their share is told; ten in a row reach it
_CAUSES = ("are older than the window", "are stamped too far ahead", "cannot be read")


class Dropping:
    """Recent records by their fate. It goes by records, not time: silence clears nothing."""

    def __init__(self) -> None:
        self._weights = np.zeros(1 + len(_CAUSES))

    def observe(self, accepted: int, late: int, early: int, unreadable: int) -> None:
        """Count one batch."""
        counts = np.array([accepted, late, early, unreadable])
        if total := counts.sum():
            kept = _KEEP**total
            self._weights = self._weights * kept + counts / total * (1 - kept) / (1 - _KEEP)

    @property
    def share(self) -> float:
        """Of the recent records, 0 to 1; 0 until enough were dropped to tell."""
        weights = self._weights
        dropped = weights[1:].sum()
        return float(dropped / weights.sum()) if dropped >= _LEAST_RECORDS else 0.0

    @property
    def are_late(self) -> bool:
        """Whether most are dropped, and chiefly for their age."""
        return self.share > 0.5 and bool(self._weights[1:].argmax() == 0)

    @property
    def problem(self) -> str:
        """Empty unless most are dropped."""
        if self.share <= 0.5:
            return ""
        return f"Most records are being dropped: they {_CAUSES[self._weights[1:].argmax()]}."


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
        quiets = 1 if guard.holds_the_present else _PATIENT_QUIETS
        patience = quiets * self._engine.config.daemon.quiet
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
