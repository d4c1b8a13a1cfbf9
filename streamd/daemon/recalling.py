"""The archived past of newly watched addresses, fetched beside ingestion."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Future

from connectors import logs
from streamd.archive.past import Answer, Past
from streamd.archive.watching import recall
from streamd.compute.workers import Workers
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.tracing.exposure.recalling import Recalled

_NICENESS = 10


class Recalling:
    """Meanwhile such an address is followed from the window's start, so that no alert waits."""

    def __init__(self, engine: Engine, past: Past, workers: Workers) -> None:
        self._engine, self._past = engine, past
        engine.await_pasts((*engine.watchlist.watched, *engine.watchlist.risky))
        self._worker = workers.worker("recall", _NICENESS)
        self._running: Future[tuple[Sequence[str], Answer[Recalled] | None]] | None = None

    def step(self) -> Findings | None:
        """Between two batches: begin on the next addresses, or take in what has been fetched."""
        engine, trackers = self._engine, self._engine.monitor.trackers
        if engine.awaited and not self._running:
            awaited = list(engine.awaited)
            self._running = self._worker.submit(lambda: recall(self._past, awaited, trackers))
        if not (self._running and self._running.done()):
            return None
        running, self._running = self._running, None
        if error := running.exception():
            logs.error("cannot read the past of newly watched addresses; a restart retries", error)
            engine.awaited.clear()
            return None
        addresses, found = running.result()
        if found:
            log = logs.warning if found.coverage.incomplete else logs.info
            watched = ",".join(found.value.addresses)
            log("followed from the archive", watched=watched, covers=found.coverage.summary)
        return engine.recall(addresses, found.value if found else None)
