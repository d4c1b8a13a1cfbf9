"""The daemon's one ingestion thread: poll, ingest, record, and look after the work beside it."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from connectors import logs
from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.sources.live import LiveSource
from streamd.compute.workers import Workers
from streamd.config import Config
from streamd.daemon.checkpointer import Checkpointer
from streamd.daemon.memory import MemoryBudget, MemoryWatch, memory_limit
from streamd.daemon.recalling import Recalling
from streamd.daemon.recomputing import Recomputing
from streamd.daemon.recorder import Recorder
from streamd.daemon.source_watch import Overload, SourceWatch
from streamd.daemon.stamps import StampWatch
from streamd.engine import Engine
from streamd.findings.records import Findings, Summary
from streamd.state.history import History
from streamd.state.records import Sample
from streamd.web.metrics import Metrics

_POLL_SECONDS = 0.1
_SAMPLE_SECONDS = 5.0
_PRUNE_SECONDS = 60.0
_IDLE_REST_FACTOR = 20  # an idle daemon walks for a twentieth of its time
_LABEL_WAIT_SECONDS = 5.0
_TURN_ROWS = 2_000_000
_TURN_SECONDS = 120.0  # the longest that a checkpoint waits for a recompute


class Labelling:
    """Tells the loop, from the server's threads, that the labels on the disk have changed."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[tuple[str, ...], threading.Event]] = deque()

    def request(self, *addresses: str) -> None:
        """Return once they are in force, or after a few seconds if ingestion is held up."""
        self._waiting.append((addresses, done := threading.Event()))
        done.wait(_LABEL_WAIT_SECONDS)

    def serve(self, apply: Callable[[list[str]], None]) -> None:
        """Call `apply` once with the addresses of all requests so far, if there are any."""
        if requests := [self._waiting.popleft() for _ in range(len(self._waiting))]:
            apply([address for addresses, _ in requests for address in addresses])
            for _, done in requests:
                done.set()


class Loop:
    """Only this drives the engine. Times named `now` are monotonic seconds."""

    def __init__(
        self,
        engine: Engine,
        source: LiveSource,
        history: History,
        recorder: Recorder,
        metrics: Metrics,
        workers: Workers,
    ) -> None:
        self.checkpointer: Checkpointer | None = None
        self.recalling: Recalling | None = None
        self.show_batch: Callable[[EventBatch], None] = lambda _: None
        self.labelling = Labelling()
        self.own_changed: deque[str] = deque()  # by the server's threads, which do not wait
        self.hold_time = -math.inf  # no recompute begins before it, or before the first alert
        self.events_per_second: float | None = None
        self._engine, self._source, self._history = engine, source, history
        self._recorder, self._metrics = recorder, metrics
        self._recomputing = Recomputing(engine, metrics, workers)
        self._overload = Overload(engine.config.daemon)
        self.stamps = StampWatch(engine, metrics)
        samples = history.series(since=time.time() - 86_400)
        self.source_watch = SourceWatch(source, samples, time.time())
        self._memory = MemoryWatch(engine.graph, _memory_budget(engine.config), metrics)
        self._last_record = self._tick_time = time.monotonic()
        self._tick_end = -math.inf  # in event time
        self._walk_time = self._sample_time = self._prune_time = -math.inf
        self._counts: deque[tuple[float, int]] = deque(maxlen=4)
        self._alerts_changed = True
        self._publish()

    def step(self) -> None:
        """One turn. After a `SourceError` the state is sound; after any other, it is in doubt."""
        if not self._recorder.flush():
            time.sleep(5 * _POLL_SECONDS)
            return
        if self.checkpointer:
            waits = self._takes_turns and self._recomputing.is_running
            self.checkpointer.write_if_due(time.monotonic(), _TURN_SECONDS * waits)
        self.labelling.serve(self._apply_labels)
        if self.recalling and (recalled := self.recalling.step()) is not None:
            self._take(recalled, changed=True)
        batch = self._poll()
        if count := len(self.own_changed):  # after the poll, which may have brought their deposits
            self._engine.watchlist.ours.mark_noted(self.own_changed.popleft() for _ in range(count))
        if len(batch) or batch.rejects or batch.unresolved:
            self.show_batch(batch)
            self._take(self._engine.ingest(batch), changed=True)
            self._metrics.last_event.set_to_current_time()
            self._last_record = time.monotonic()
        else:
            self._idle(time.monotonic())
        now = time.monotonic()
        if self.stamps.is_due(now, self._source.lag()):
            self._take(self._engine.settle_stamps(), changed=True)
        self._close_overdue_tick(now)
        self._memory.check()
        self._shed(now)
        self._recompute(now)
        self._maintain(self._publish(), now)

    @property
    def _takes_turns(self) -> bool:
        """Whether the window is so large that recomputes and checkpoints should not overlap."""
        return self._engine.graph.live_rows >= _TURN_ROWS

    def _apply_labels(self, addresses: list[str]) -> None:
        engine = self._engine
        engine.set_labels(self._history.notes.label_tags(addresses))
        self._take(engine.close_tick(), changed=True)

    def _poll(self) -> EventBatch:
        # While it connects it is only asked for errors, so that its start is pinned first.
        is_connected = self._source.connected
        try:
            batch = self._source.poll(_POLL_SECONDS if is_connected else 0.0)
        except InputError as error:
            raise SourceError(str(error)) from error
        if batch is None or not (is_connected or len(batch)):
            time.sleep(_POLL_SECONDS)
        return EventBatch.empty() if batch is None else batch

    def _take(self, findings: Findings, *, changed: bool = False) -> None:
        self._recorder.take(findings)
        self.stamps.observe(findings)
        if findings.rejects:
            self._source.dead_letter(findings.rejects)
        if findings.alerts:
            self.hold_time, self._alerts_changed = -math.inf, True
        if self.checkpointer and (changed or findings.communities or findings.alerts):
            self.checkpointer.changed = True

    def _is_quiet(self, now: float) -> bool:
        return now - self._last_record >= self._engine.config.daemon.quiet

    def _idle(self, now: float) -> None:
        engine = self._engine
        if engine.tick_open and self._is_quiet(now):
            self._take(engine.close_tick(), changed=True)
        elif now >= self._walk_time and not engine.shedding:
            self._take(engine.walk_idle())
            self._walk_time = now + min(_IDLE_REST_FACTOR * (time.monotonic() - now), 10.0)
        if self._is_quiet(now) and not engine.tick_open and self._is_caught_up():
            self._take(engine.on_caught_up())

    def _is_caught_up(self) -> bool:
        source, chain = self._source, self._source.progress()
        is_behind = source.lag() or len(self._engine.time_guard.held) or source.problem
        return source.connected and not is_behind and (chain is None or chain.lag_blocks == 0)

    def _close_overdue_tick(self, now: float) -> None:
        """A trickle of late records is never quiet, and never moves event time on either."""
        engine, tick = self._engine, self._engine.config.tick
        if not engine.tick_open or engine.graph.clock >= self._tick_end:
            self._tick_time, self._tick_end = now, engine.graph.clock + tick
        elif now - self._tick_time >= 2 * max(tick, engine.config.daemon.quiet):
            self._take(engine.close_tick(), changed=True)
            self._tick_time = time.monotonic()

    def _shed(self, now: float) -> None:
        lag = self._source.lag()
        self._metrics.lag.set(lag)
        if self._overload.observe(lag, now) != self._engine.shedding:
            self._engine.shedding = self._overload.active
            self._metrics.overloaded.set(self._overload.active)
            if self._overload.active:
                logs.warning("overloaded: tours and recomputes yield to ingestion", lag=lag)
            else:
                logs.info("caught up: tours and recomputes go on", lag=lag)

    def _recompute(self, now: float) -> None:
        engine, metrics = self._engine, self._metrics
        if (analysis := self._recomputing.collect(now)) is not None:
            self._take(engine.end_recompute(analysis), changed=True)
            watched = engine.graph.in_every_asset(engine.monitor.watched)
            self._recorder.write(partial(self._history.record_analysis, analysis, watched))
            metrics.show_analysis(analysis)
            metrics.recompute_success.set_to_current_time()
            metrics.recomputes.inc()
        is_writing = self.checkpointer is not None and self.checkpointer.is_writing
        waits = self._takes_turns and (is_writing or analysis is not None)  # a checkpoint's turn
        if now >= self.hold_time and not engine.shedding and not waits:
            self._recomputing.begin(now, quiet=self._is_quiet(now))

    def _publish(self) -> Summary:
        metrics, summary = self._metrics, self._engine.summary()
        metrics.counts = {
            "tours_shed": self._engine.tours_shed,
            "risk_lost": self._engine.monitor.risk_lost,
            "alerts_dropped": self._history.outbox.dropped,
            "source_lost_messages": self._source.lost_messages,
            "dead_letters_dropped": self._source.dead_letters_dropped,
        }
        metrics.show_custom_rules(self._engine.monitor.custom_counts())
        metrics.summary = summary
        if self._alerts_changed:
            self._recorder.count_open(self._engine.monitor.open_alerts())
            self._alerts_changed = False
        return summary

    def _maintain(self, summary: Summary, now: float) -> None:
        config = self._engine.config
        self.source_watch.observe(summary.events, time.time())
        if now >= self._sample_time:
            self._sample_time = now + _SAMPLE_SECONDS
            self._sample(summary, now)
        if now >= self._prune_time:
            self._prune_time = now + min(_PRUNE_SECONDS, config.state.checkpoint_interval)
            before = self.stamps.prune_time() - config.state.retention
            self._recorder.write(partial(self._history.prune, before))

    def _sample(self, summary: Summary, now: float) -> None:
        self._recorder.write(partial(self._history.record_sample, Sample.of(summary, time.time())))
        self._counts.append((now, summary.events))
        then, events = self._counts[0]
        self.events_per_second = (summary.events - events) / (now - then) if now > then else None


def _memory_budget(config: Config) -> MemoryBudget:
    limit = config.daemon.memory_limit_mb << 20 or memory_limit()
    recomputed = config.recompute.max_edges if config.recompute.periodic else 0
    return MemoryBudget(limit, config.max_edges, recomputed)


class SourceError(InputError):
    """The source cannot go on. All that it returned has been applied."""
