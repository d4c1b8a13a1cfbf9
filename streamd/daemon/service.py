"""The daemon from start to stop: it loads the state, starts its threads, and answers signals."""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from connectors.errors import InputError
from connectors.tags import Tag
from connectors.watchlists import load_tags
from streamd.config import Config
from streamd.daemon import logs, systemd
from streamd.daemon.checkpointer import Checkpointer
from streamd.daemon.dispatch import Dispatch
from streamd.daemon.feed import Feed
from streamd.daemon.loop import FeedError, Loop
from streamd.daemon.recorder import Recorder
from streamd.daemon.signals import Signals
from streamd.daemon.workers import Crew
from streamd.dask_pool import open_pool
from streamd.engine import Engine
from streamd.saved import part
from streamd.state.bookmark import Bookmark
from streamd.state.folder import HISTORY, StateFolder
from streamd.state.history import History
from streamd.web.desk import Desk, Stream
from streamd.web.metrics import Metrics
from streamd.web.server import Probes, Server

if TYPE_CHECKING:
    from connectors.sinks import Sink

_DEMO_HOLD_SECONDS = 120.0


@dataclass(frozen=True)
class Wiring:
    """What differs between `streamd run`, the demo and a benchmark."""

    mode: Literal["live", "demo"]  # the demo writes no checkpoints
    source: str  # for people to read
    open_feed: Callable[[bytes | None], Feed]  # at a position
    read_config: Callable[[], Config]  # again, on SIGHUP
    sinks: Sequence[Sink] = ()
    tags: Sequence[Tag] = ()  # beside those of the watchlists


class Service:
    """Everything that can be refused is refused before the state folder changes."""

    def __init__(self, config: Config, wiring: Wiring, signals: Signals) -> None:
        self._signals = signals
        self.metrics = Metrics()
        self._config, self._wiring, self._crew = config, wiring, Crew()
        self._is_loaded = False
        self._tags = self._load_tags(config)
        self.server = Server(
            config, Probes(self._crew.problem, self._unready, self.metrics.registry)
        )

    def run(self) -> None:
        with ExitStack() as stack:
            self._open(stack)
            systemd.notify("READY=1")
            try:
                self._turn()
            except FeedError:
                self._leave()
                raise
            self._leave()

    def _open(self, stack: ExitStack) -> None:
        config, wiring, metrics, crew = self._config, self._wiring, self.metrics, self._crew
        crew.watch(stack.enter_context(self.server).thread)
        folder = stack.enter_context(closing(StateFolder(Path(config.state.directory))))
        logs.info("listening", url=self.server.url, state=folder.path, source=wiring.source)
        generation = self._load(folder, stack)
        self.history = history = stack.enter_context(closing(History(folder.path / HISTORY)))

        dispatch = Dispatch(wiring.sinks, history.outbox, config, self.server.url)
        firing = self.engine.monitor.open_alerts()
        history.rewind(generation, self.engine.communities(), firing)
        self._recorder = Recorder(history, folder.path, metrics, dispatch.wake)
        self._recorder.find_strays(firing)
        stack.callback(dispatch.stop)
        dispatch.start(crew)

        self._loop = loop = Loop(self.engine, self._feed, history, self._recorder, metrics, crew)
        if wiring.mode == "demo":
            # Kernels compile one at a time, and the recompute's would delay the first finding.
            loop.hold_time = time.monotonic() + _DEMO_HOLD_SECONDS
        else:
            loop.checkpointer = Checkpointer(
                self.engine, self._feed, folder, history, metrics, crew
            )
        if period := systemd.watchdog_seconds():
            crew.start("watchdog", lambda: self._reassure_systemd(period))
        self._measure(folder, dispatch)
        self.server.site.open(Desk(self.engine, history, self._stream))
        self._is_loaded = True

    def _load(self, folder: StateFolder, stack: ExitStack) -> int | None:
        """Make the engine and the feed. Returns the checkpoint's generation, if there is one."""
        config, start = self._config, time.monotonic()
        saved = folder.load(logs.warning)
        bookmark = Bookmark.of(saved) if saved else None
        if bookmark and bookmark.driver == "replay" and not bookmark.finished:
            raise InputError(
                f"the replay that left {folder.path} did not finish; run it again with --resume"
            )
        position = bookmark.position if bookmark and bookmark.driver == "daemon" else None
        self._feed = stack.enter_context(closing(self._wiring.open_feed(position)))
        pool = stack.enter_context(open_pool(config, logs.warning))
        if not (saved and bookmark):
            self.engine = Engine(config, self._tags, inline_recompute=False, pool=pool)
            return None
        self.engine = Engine.restore(
            part("engine", saved),
            config,
            self._tags,
            inline_recompute=False,
            pool=pool,
            adopt=config.state.adopt_settings,
        )
        for difference in bookmark.differences(config):
            logs.info(f"since the checkpoint, {difference}")
        events, seconds = self.engine.summary().events, round(time.monotonic() - start, 2)
        logs.info("restored", left_by=bookmark.driver, events=events, seconds=seconds)
        return bookmark.generation

    def _measure(self, folder: StateFolder, dispatch: Dispatch) -> None:
        metrics = self.metrics
        metrics.registry.register(dispatch)
        metrics.max_transfers.set(self._config.max_edges)
        metrics.connected.set_function(lambda: self._feed.connected)
        metrics.measure_disk(folder.size, lambda: shutil.disk_usage(folder.path).free)
        if self.engine.analysis is not None:
            metrics.show_analysis(self.engine.analysis)

    def _turn(self) -> None:
        while not (self._signals.stop or self._crew.casualty()):
            self._crew.beat()
            if self._signals.reload:
                self._signals.reload = False
                self._reload()
            self._loop.step()

    def _leave(self) -> None:
        systemd.notify("STOPPING=1")
        self._signals.stop = True
        if not self._recorder.flush():
            raise OSError(f"{self._recorder.problem}; the last checkpoint stands")
        if self._loop.checkpointer:
            self._loop.checkpointer.finish()
        if casualty := self._crew.casualty():
            raise OSError(casualty)
        logs.info("stopped", events=self.engine.summary().events)

    def _load_tags(self, config: Config) -> tuple[Tag, ...]:
        return (*self._wiring.tags, *load_tags(config.watch.lists))

    def _reload(self) -> None:
        try:
            config = self._wiring.read_config()
            tags = self._load_tags(config)
        except (InputError, OSError) as error:
            self.metrics.reloaded.set(0)
            logs.error("reload refused; the old rules and watchlists stand", error=error)
            return
        self.engine.reconfigure(config, tags)
        self.metrics.reloaded.set(1)
        logs.info("reloaded rules and watchlists", watched=len(self.engine.monitor.watched))
        running = self.engine.config
        stale = [n for n in config.__struct_fields__ if getattr(config, n) != getattr(running, n)]
        if stale:
            logs.warning("these changes need a restart", settings=",".join(stale))

    def _reassure_systemd(self, period: float) -> None:
        while True:
            if not self._crew.problem():
                systemd.notify("WATCHDOG=1")
            time.sleep(period)

    def _obstacles(self) -> list[str]:
        away = "" if self._feed.connected else self._feed.problem or "Connecting to the source."
        return [problem for problem in (away, self._recorder.problem) if problem]

    def _unready(self) -> str:
        if not self._is_loaded:
            return "Loading the state."
        return "Stopping." if self._signals.stop else " ".join(self._obstacles())

    def _stream(self) -> Stream:
        problems = self._obstacles()
        if self.engine.shedding:
            problems.append("Overloaded: tours and recomputes wait until the lag has shrunk.")
        mode, source = self._wiring.mode, self._wiring.source
        return Stream(mode, source, tuple(problems), self._feed.lag(), self._loop.events_per_second)
