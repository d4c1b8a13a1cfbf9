"""The daemon without its server and signals: state brought back from the disk, ready to go on."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from connectors import logs
from connectors.errors import InputError
from connectors.tags import Tag
from connectors.watchlists import load_tags
from streamd.compute.dask_pool import open_pool
from streamd.compute.serialization import unnest
from streamd.compute.workers import Workers
from streamd.config import Config
from streamd.daemon.checkpointer import Checkpointer
from streamd.daemon.feed import Feed
from streamd.daemon.loop import Loop
from streamd.daemon.recorder import Recorder
from streamd.delivery.dispatch import Dispatch
from streamd.engine import Engine
from streamd.state.folder import HISTORY, StateFolder
from streamd.state.history import History
from streamd.state.position import SourcePosition
from streamd.web.metrics import Metrics

if TYPE_CHECKING:
    from connectors.sinks import Sink

_DEMO_HOLD_SECONDS = 120.0


@dataclass(frozen=True)
class DaemonParts:
    """What differs between `streamd run`, the demo and a benchmark."""

    mode: Literal["live", "demo"]  # the demo writes no checkpoints
    source: str  # for people to read
    open_feed: Callable[[bytes | None], Feed]  # at a position
    read_config: Callable[[], Config]  # again, on SIGHUP
    sinks: Sequence[Sink] = ()
    tags: Sequence[Tag] = ()  # beside those of the watchlists

    def all_tags(self, config: Config) -> tuple[Tag, ...]:
        return (*self.tags, *load_tags(config.watch.lists))


class Daemon:
    """Whatever can be refused is refused before anything in the state folder changes."""

    def __init__(
        self, config: Config, wiring: DaemonParts, metrics: Metrics, crew: Workers, url: str
    ) -> None:
        with ExitStack() as stack:
            self.folder = folder = stack.enter_context(
                closing(StateFolder(Path(config.state.directory)))
            )
            generation = self._load(config, wiring, stack)
            self.history = history = stack.enter_context(closing(History(folder.path / HISTORY)))
            self.dispatch = Dispatch(wiring.sinks, history.outbox, config, url)
            firing = self.engine.monitor.open_alerts()
            history.rewind(generation, self.engine.communities(), firing)
            self.recorder = Recorder(history, folder.path, metrics, self.dispatch.wake)
            self.recorder.find_strays(firing)
            self.loop = Loop(self.engine, self.feed, history, self.recorder, metrics, crew)
            self._stack = stack.pop_all()
        if wiring.mode == "demo":
            # Kernels compile one at a time, and the recompute's would delay the first finding.
            self.loop.hold_time = time.monotonic() + _DEMO_HOLD_SECONDS
        else:
            self.loop.checkpointer = Checkpointer(
                self.engine, self.feed, folder, history, metrics, crew
            )

    def save(self) -> None:
        """Leave a last checkpoint, or raise `OSError`."""
        if not self.recorder.flush():
            raise OSError(f"{self.recorder.problem}; the last checkpoint stands")
        if self.loop.checkpointer:
            self.loop.checkpointer.finish()

    def close(self) -> None:
        self._stack.close()

    def _load(self, config: Config, wiring: DaemonParts, stack: ExitStack) -> int | None:
        """Make the engine and the feed. Returns the checkpoint's generation, if there is one."""
        tags, start = wiring.all_tags(config), time.monotonic()
        saved = self.folder.load(logs.warning)
        bookmark = SourcePosition.of(saved) if saved else None
        if bookmark and bookmark.driver == "replay" and not bookmark.finished:
            raise InputError(
                f"the replay that left {self.folder.path} did not finish; finish it with --resume"
            )
        position = bookmark.position if bookmark and bookmark.driver == "daemon" else None
        self.feed = stack.enter_context(closing(wiring.open_feed(position)))
        pool = stack.enter_context(
            open_pool(config.recompute.scheduler, config.threads, logs.warning)
        )
        if not (saved and bookmark):
            self.engine = Engine(config, tags, inline_recompute=False, pool=pool)
            return None
        state, adopt = unnest("engine", saved), config.state.adopt_settings
        self.engine = Engine.restore(
            state, config, tags, inline_recompute=False, pool=pool, adopt=adopt
        )
        for difference in bookmark.differences(config):
            logs.info(f"since the checkpoint, {difference}")
        events, seconds = self.engine.summary().events, round(time.monotonic() - start, 2)
        logs.info("restored", left_by=bookmark.driver, events=events, seconds=seconds)
        return bookmark.generation
