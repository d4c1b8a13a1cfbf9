"""Checkpoints, taken in a moment and written beside ingestion."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Future

from msgspec.structs import replace

from connectors import logs
from connectors.sources.live import LiveSource
from streamd.archive.writer import ArchiveWriter
from streamd.compute.workers import Workers
from streamd.engine import Engine
from streamd.state.folder import StateFolder
from streamd.state.history import History
from streamd.state.position import SourcePosition, settings_of
from streamd.web.metrics import Metrics

_RETRY_SECONDS = 30.0


class Checkpointer:
    """Call it between batches, when all that the engine has found is in the history."""

    def __init__(
        self,
        engine: Engine,
        source: LiveSource,
        folder: StateFolder,
        history: History,
        metrics: Metrics,
        workers: Workers,
        restored: bytes | None,
        archive: ArchiveWriter | None,
        prune_time: Callable[[], float],
    ) -> None:
        """`restored` is the position from which the source was opened."""
        self._archive, self._prune_time = archive, prune_time
        # Pinned means that a checkpoint on the disk holds where this run began to read.
        self.is_pinned, self._restored = False, restored
        self.changed = True  # since the last checkpoint
        self._due_time = -math.inf
        self._engine, self._source, self._folder, self._history = engine, source, folder, history
        self._metrics, self._worker = metrics, workers.worker("checkpoint")
        self._running: Future[None] | None = None

    @property
    def is_up_to_date(self) -> bool:
        """Whether the last checkpoint holds the state as it stands."""
        return not (self.changed or self._running)

    @property
    def is_writing(self) -> bool:
        return self._running is not None

    def write_if_due(self, now: float, delay: float = 0.0) -> None:
        """Begin a checkpoint if one has been due for `delay`. Both are monotonic seconds.

        The first is waited for if it pins where the stream starts: after a kill, a start such as
        "end" would mean another place, and what came between would be lost.
        """
        if self._due_time == -math.inf and not self._source.connected:
            return
        if self._running and self._running.done():
            self._collect(self._running, now)
        elif self.changed and not self._running and now >= self._due_time + delay:
            is_first = self._due_time == -math.inf
            self.is_pinned = self.is_pinned or self._source.position() == self._restored
            self._running = self._worker.submit(self._take())
            if is_first and not self.is_pinned:
                self._collect(self._running, now)

    def finish(self) -> None:
        """Leave a checkpoint of the state as it stands, or raise `OSError`."""
        if self._running:
            self._collect(self._running, 0.0)
        if self.changed:
            self._take()()

    def _collect(self, running: Future[None], now: float) -> None:
        self._running, interval = None, float(self._engine.config.state.checkpoint_interval)
        try:
            running.result()
            self.is_pinned = True
        except (OSError, MemoryError) as error:
            self._metrics.checkpoint_failures.inc()
            logs.error("cannot write a checkpoint; the last one stands", error=repr(error))
            self.changed, interval = True, min(interval, _RETRY_SECONDS)
        self._due_time = now + interval

    def _take(self) -> Callable[[], None]:
        start, history, metrics = time.monotonic(), self._history, self._metrics
        # 1. Pin the position and the state together. Only this holds up ingestion.
        settings = settings_of(self._engine.config)
        position = SourcePosition("daemon", self._source.position(), settings, history.generation)
        frozen = self._engine.freeze()
        archive, now = self._archive, self._prune_time()
        pinned = archive.pin() if archive else bytes
        history.generation += 1
        self.changed = False
        metrics.checkpoint_pause.set(time.monotonic() - start)

        def write() -> None:
            # 2. What was found before the position must be safe, as it will not be found again.
            history.database.sync()
            archived = pinned()
            # 3. Write, sync, rename.
            self._folder.save(replace(position, archive=archived).beside(frozen()))
            # 4. What was taken back before the position can now leave the archive's files.
            if archive:
                archive.commit(archived, now)
            # 5. Tell the broker. That is for lag dashboards: only the checkpoint is ever read back.
            self._source.commit(position.position)
            metrics.checkpoint_duration.set(time.monotonic() - start)
            metrics.checkpoint_success.set_to_current_time()
            metrics.checkpoints.inc()

        return write
