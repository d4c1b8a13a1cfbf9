"""The periodic recompute, on a snapshot, beside ingestion."""

from __future__ import annotations

import math
from concurrent.futures import Future

from connectors import logs
from streamd.compute.workers import Workers
from streamd.engine import Engine
from streamd.recompute.analysis import Analysis
from streamd.web.metrics import Metrics

_NICENESS = 10  # so that a tick gets the cores; on a busy machine a recompute then takes far longer
_RETRY_SECONDS = 60.0
_REST_SECONDS = 5.0
_REST_FACTOR = 4  # recomputes on a quiet stream take at most a fifth of the time


class Recomputing:
    """Runs one recompute at a time on a thread of low priority."""

    def __init__(self, engine: Engine, metrics: Metrics, workers: Workers) -> None:
        self._engine, self._metrics = engine, metrics
        self._worker = workers.worker("recompute", _NICENESS)
        self._running: Future[Analysis] | None = None
        self._start = self._retry_time = self._rested_time = -math.inf

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def begin(self, now: float, *, quiet: bool) -> None:
        """Start one if it is due. On a quiet stream event time stands still, so any change does."""
        settings = self._engine.config.recompute
        if self._running or now < self._retry_time or not settings.periodic:
            return
        force = quiet and now >= self._rested_time and settings.interval < math.inf
        if job := self._engine.begin_recompute(force):
            self._running, self._start = self._worker.submit(job), now

    def collect(self, now: float) -> Analysis | None:
        """The result of a recompute that has just ended, for `Engine.end_recompute`."""
        running, metrics, seconds = self._running, self._metrics, now - self._start
        if running is None:
            return None
        if not running.done():
            metrics.recompute_running.set(seconds)
            return None
        self._running = None
        metrics.recompute_running.set(0)
        if error := running.exception():
            self._engine.abandon_recompute()
            self._retry_time = now + _RETRY_SECONDS
            metrics.recompute_failures.inc()
            logs.error("the recompute failed; the last one stands", error)
            return None
        analysis, is_first = running.result(), self._rested_time == -math.inf
        # The first one's time is mostly that of loading or compiling its code.
        self._rested_time = now + max(_REST_SECONDS, 0 if is_first else _REST_FACTOR * seconds)
        metrics.recompute_duration.set(seconds)
        logs.info("recomputed", nodes=len(analysis), seconds=round(seconds, 2))
        if analysis.scope and is_first:
            logs.warning(analysis.scope)
        for method, reason in analysis.failures.items():
            logs.warning("a method gave no result", method=method, reason=reason)
        return analysis
