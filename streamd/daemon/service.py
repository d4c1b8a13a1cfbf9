"""The daemon from start to stop: it serves, starts its threads, and answers signals."""

from __future__ import annotations

import shutil
import time
from contextlib import closing

from connectors import logs
from connectors.errors import InputError
from streamd.compute.signals import Signals
from streamd.compute.workers import Workers
from streamd.config import Config
from streamd.daemon import systemd
from streamd.daemon.daemon import Daemon, DaemonParts
from streamd.daemon.loop import FeedError
from streamd.web.context import RequestContext, Stream
from streamd.web.metrics import Metrics
from streamd.web.server import Probes, Server


class Service:
    """It answers probes while its state loads, which can take a minute."""

    station: Daemon

    def __init__(self, config: Config, wiring: DaemonParts, signals: Signals) -> None:
        self.metrics, self.crew, self.is_loaded = Metrics(), Workers(), False
        self.server = Server(
            config, Probes(self.crew.problem, self._unready, self.metrics.registry)
        )
        self._config, self._wiring, self._signals = config, wiring, signals

    def run(self) -> None:
        config, wiring, url = self._config, self._wiring, self.server.url
        with self.server:
            self.crew.watch(self.server.thread)
            logs.info("listening", url=url, state=config.state.directory, source=wiring.source)
            self.station = Daemon(config, wiring, self.metrics, self.crew, url)
            with closing(self.station), self.station.dispatch.running(self.crew):
                self._open()
                try:
                    self._turn()
                except FeedError:
                    self._leave()
                    raise
                self._leave()

    def _open(self) -> None:
        metrics, station = self.metrics, self.station
        metrics.registry.register(station.dispatch)
        metrics.max_transfers.set(self._config.max_edges)
        metrics.connected.set_function(lambda: station.feed.connected)
        metrics.measure_disk(
            station.folder.size, lambda: shutil.disk_usage(station.folder.path).free
        )
        if station.engine.analysis is not None:
            metrics.show_analysis(station.engine.analysis)
        self.server.site.open(RequestContext(station.engine, station.history, self._stream))
        self.is_loaded = True
        systemd.notify("READY=1")
        if period := systemd.watchdog_seconds():
            self.crew.start("watchdog", lambda: self._reassure_systemd(period))

    def _turn(self) -> None:
        while not (self._signals.stop or self.crew.casualty()):
            self.crew.beat()
            if self._signals.reload:
                self._signals.reload = False
                self._reload()
            self.station.loop.step()

    def _leave(self) -> None:
        systemd.notify("STOPPING=1")
        self._signals.stop = True
        self.station.save()
        if casualty := self.crew.casualty():
            raise OSError(casualty)
        logs.info("stopped", events=self.station.engine.summary().events)

    def _reload(self) -> None:
        engine = self.station.engine
        try:
            config = self._wiring.read_config()
            tags = self._wiring.all_tags(config)
        except (InputError, OSError) as error:
            logs.error("reload refused; the old rules and watchlists stand", error=error)
            self.metrics.reloaded.set(0)
            return
        engine.reconfigure(config, tags)
        self.metrics.reloaded.set(1)
        logs.info("reloaded rules and watchlists", watched=len(engine.monitor.watched))
        names = config.__struct_fields__
        if stale := [n for n in names if getattr(config, n) != getattr(engine.config, n)]:
            logs.warning("these changes need a restart", settings=",".join(stale))

    def _reassure_systemd(self, period: float) -> None:
        while True:
            if not self.crew.problem():
                systemd.notify("WATCHDOG=1")
            time.sleep(period)

    def _obstacles(self) -> list[str]:
        feed = self.station.feed
        away = "" if feed.connected else feed.problem or "Connecting to the source."
        return [problem for problem in (away, self.station.recorder.problem) if problem]

    def _unready(self) -> str:
        if not self.is_loaded:
            return "Loading the state."
        return "Stopping." if self._signals.stop else " ".join(self._obstacles())

    def _stream(self) -> Stream:
        station, wiring, problems = self.station, self._wiring, self._obstacles()
        if station.engine.shedding:
            problems.append("Overloaded: tours and recomputes wait until the lag has shrunk.")
        lag, rate = station.feed.lag(), station.loop.events_per_second
        return Stream(wiring.mode, wiring.source, tuple(problems), lag, rate)
