"""The daemon from start to stop: it serves, starts its threads, and answers signals."""

from __future__ import annotations

import shutil
import time
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path

from connectors import logs
from connectors.errors import InputError
from streamd.archive.metrics import ArchiveMetrics
from streamd.compute.signals import Signals
from streamd.compute.workers import Worker, Workers
from streamd.config import Config
from streamd.daemon.daemon import Daemon, DaemonParts
from streamd.daemon.loop import SourceError
from streamd.daemon.process import notify_systemd, watchdog_seconds
from streamd.state.backups import backing_up
from streamd.state.inputs import Inputs
from streamd.tracing.watchlist import NewLists
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.metrics import Metrics
from streamd.web.server import Probes, Server


class Service:
    """It answers probes while its state loads, which can take a minute."""

    daemon: Daemon

    def __init__(self, config: Config, parts: DaemonParts, signals: Signals) -> None:
        self.metrics, self.workers, self.is_loaded = Metrics(), Workers(), False
        probes = Probes(self.workers.problem, self._why_not_ready, self.metrics.registry)
        self.server = Server(config, probes, Path(config.state.directory))
        self._config, self._parts, self._signals = config, parts, signals

    def run(self) -> None:
        """Serve and ingest until a signal or a failure, and leave a checkpoint."""
        config, parts, url = self._config, self._parts, self.server.url
        with self.server:
            self.workers.watch(self.server.thread)
            logs.info("listening", url=url, state=config.state.directory, source=parts.description)
            self.daemon = Daemon(config, parts, self.metrics, self.workers, url)
            with (
                closing(self.daemon),
                backing_up(self.daemon.history.notes, self.metrics.backup_failures.inc),
                self.daemon.senders.running(self.workers),
            ):
                self._open()
                try:
                    self._ingest()
                except SourceError:
                    self._stop()
                    raise
                self._stop()

    def _open(self) -> None:
        metrics, daemon = self.metrics, self.daemon
        metrics.registry.register(daemon.senders)
        metrics.registry.register(daemon.loop.source_watch)
        metrics.source_problem.set_function(lambda: bool(daemon.source.problem))
        metrics.source_unseen.set_function(lambda: bool(daemon.source.unseen))
        metrics.connected.set_function(lambda: daemon.source.connected)
        metrics.notes_usable.set_function(lambda: not daemon.history.notes.problem)
        if problem := daemon.history.notes.problem:
            logs.error(problem)
        metrics.measure_disk(daemon.folder.size, lambda: shutil.disk_usage(daemon.folder.path).free)
        metrics.registry.register(ArchiveMetrics(daemon.archive))
        if daemon.engine.analysis is not None:
            metrics.show_analysis(daemon.engine.analysis)
        apply_labels, inputs = daemon.loop.labelling.request, Inputs.of((), self._config.input)
        context = RequestContext(
            daemon.engine,
            daemon.history,
            self._stream,
            apply_labels,
            inputs,
            daemon.loop.own_changed.append,
            daemon.archive,
        )
        self.server.site.open(context)
        self.is_loaded = True
        notify_systemd("READY=1")
        if period := watchdog_seconds():
            self.workers.start("watchdog", lambda: self._ping_watchdog(period))

    def _ingest(self) -> None:
        reader, reading = self.workers.worker("lists"), None
        while not (self._signals.stop or self.workers.failure()):
            self.workers.heartbeat()
            if reading and reading.done():
                self._reload(reading, reader)
                reading = None
            if self._signals.reload and not reading:
                self._signals.reload = False
                reading = reader.submit(self._read_again)
            self.daemon.loop.step()

    def _stop(self) -> None:
        notify_systemd("STOPPING=1")
        self._signals.stop = True
        self.daemon.save()
        if failure := self.workers.failure():
            raise OSError(failure)
        logs.info("stopped", events=self.daemon.engine.summary().events)

    def _read_again(self) -> tuple[Config, NewLists]:
        """On a thread of its own, so that long lists do not hold up alerts."""
        config = self._parts.read_config()
        return config, self.daemon.engine.watchlist.prepare(*self._parts.read_lists(config))

    def _reload(self, reading: Future[tuple[Config, NewLists]], reader: Worker) -> None:
        engine = self.daemon.engine
        try:
            config, lists = reading.result()
        except (InputError, OSError) as error:
            logs.error("reload refused; the old rules and watchlists stand", error=error)
            self.metrics.reloaded.set(0)
            return
        engine.reconfigure(config, lists)
        self.metrics.reloaded.set(1)
        counts = engine.watchlist.counts
        reader.submit(lambda: logs.info("reloaded rules and watchlists", **counts()._asdict()))
        names = config.__struct_fields__
        if stale := [n for n in names if getattr(config, n) != getattr(engine.config, n)]:
            logs.warning("these changes need a restart", settings=",".join(stale))

    def _ping_watchdog(self, period: float) -> None:
        while True:
            if not self.workers.problem():
                notify_systemd("WATCHDOG=1")
            time.sleep(period)

    def _problems(self) -> list[str]:
        daemon, source = self.daemon, self.daemon.source
        away = source.problem or ("" if source.connected else "Connecting to the source.")
        if not away and daemon.loop.checkpointer and not daemon.loop.checkpointer.is_pinned:
            away = "No checkpoint holds the starting position yet."
        own = daemon.loop.stamps.problem, daemon.recorder.problem, daemon.history.notes.problem
        return [problem for problem in (away, *own, *daemon.senders.problems()) if problem]

    def _why_not_ready(self) -> str:
        if not self.is_loaded:
            return "Loading the state."
        return "Stopping." if self._signals.stop else " ".join(self._problems())

    def _stream(self) -> StreamStatus:
        daemon, parts, problems = self.daemon, self._parts, self._problems()
        if daemon.engine.shedding:
            problems.append("Overloaded: tours and recomputes wait until the lag has shrunk.")
        if daemon.archive and (damage := daemon.archive.damage):
            problems.append(f"Answers may be incomplete: {'; '.join(damage[:3])}.")
        watch = daemon.loop.source_watch
        if silence := watch.silence:  # no reason to be unready: the dashboard must stay in reach
            problems.append(silence)
        return StreamStatus(
            parts.mode,
            parts.description,
            tuple(problems),
            daemon.source.lag(),
            daemon.loop.events_per_second,
            watch.silent_seconds,
            bool(silence),
            daemon.source.unseen,
        )
