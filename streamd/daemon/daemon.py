"""The daemon without its server and signals: state brought back from the disk, ready to go on."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from connectors import logs
from connectors.errors import InputError
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.sinks import Sink
from connectors.sources.live import LiveSource
from connectors.tags import Tag
from connectors.watchlists import ListLoader
from streamd.archive.past import Past
from streamd.archive.writer import ArchiveWriter
from streamd.compute.dask_pool import open_pool
from streamd.compute.serialization import unnest
from streamd.compute.workers import Workers
from streamd.config import Config
from streamd.daemon.checkpointer import Checkpointer
from streamd.daemon.loop import Loop
from streamd.daemon.recalling import Recalling
from streamd.daemon.recorder import Recorder
from streamd.delivery.senders import AlertSenders
from streamd.engine import Engine
from streamd.state.folder import HISTORY, NOTES, StateFolder
from streamd.state.history import History
from streamd.state.notes import Notes
from streamd.state.position import SourcePosition
from streamd.tracing.watchlist import Lists
from streamd.walker.similar import bands_and_rows
from streamd.web.links import alert_link
from streamd.web.metrics import Metrics

_DEMO_HOLD_SECONDS = 120.0
_RECALLED_ALERTS = 50_000  # the newest


@dataclass(frozen=True)
class DaemonParts:
    """What differs between `streamd run`, the demo and a benchmark."""

    mode: Literal["live", "demo"]  # the demo writes no checkpoints
    description: str  # of the source, for people to read
    open_source: Callable[[bytes | None], LiveSource]  # at a position
    read_config: Callable[[], Config]  # again, on SIGHUP
    sinks: Sequence[Sink] = ()
    tags: Sequence[Tag] = ()  # beside those of the watchlists
    lists: ListLoader = field(default_factory=lambda: ListLoader(logs.info, logs.warning))
    own: OwnAddresses = NO_ADDRESSES  # beside those of the files

    def read_lists(self, config: Config) -> Lists:
        """The built-in tags, and what the files hold now."""
        watch = config.watch
        tags = (*self.tags, *self.lists.load(watch.lists, watch.tags))
        return Lists(watch, tags, self.lists.load_own(watch.own).joined(self.own))


class Daemon:
    """Whatever can be refused is refused before anything in the state folder changes."""

    def __init__(
        self, config: Config, parts: DaemonParts, metrics: Metrics, workers: Workers, url: str
    ) -> None:
        with ExitStack() as stack:
            self.folder = folder = StateFolder(Path(config.state.directory))
            stack.callback(folder.close)
            last = self._load(config, parts, stack)
            logs.info("lists loaded", **self.engine.watchlist.counts()._asdict())
            self.archive: ArchiveWriter | None = None
            if config.archive.enabled and parts.mode == "live":
                saved = last.archive if last else b""
                self.archive = ArchiveWriter(folder.path, self.engine, saved, logs.warning)
                stack.callback(self.archive.close)
            self.history = history = History(folder.path / HISTORY, live=True)
            stack.callback(history.close)
            limits = config.daemon.alerts_per_minute, config.state.outbox_limit
            link = partial(alert_link, config.dashboard.url or url)
            self.senders = AlertSenders(parts.sinks, history.outbox, link, *limits)
            self._recall()
            firing = self.engine.monitor.open_alerts()
            history.rewind(last.generation if last else None, self.engine.communities(), firing)
            self.recorder = Recorder(history, folder.path, metrics, self.senders.wake, self.archive)
            self.loop = Loop(self.engine, self.source, history, self.recorder, metrics, workers)
            self.loop.show_batch = parts.lists.check_batch
            if self.archive:
                past = Past.of(self.engine, self.archive)
                self.loop.recalling = Recalling(self.engine, past, workers)
            self._stack = stack.pop_all()
        # The first call imports for most of a second, which no tick should wait for.
        bands_and_rows(config.walker.similarity)
        if parts.mode == "demo":
            # Kernels compile one at a time, and the recompute's would delay the first finding.
            self.loop.hold_time = time.monotonic() + _DEMO_HOLD_SECONDS
        else:
            self.loop.checkpointer = Checkpointer(
                self.engine,
                self.source,
                folder,
                history,
                metrics,
                workers,
                self._position,
                self.archive,
                self.loop.stamps.prune_time,
            )

    def save(self) -> None:
        """Leave a last checkpoint, or raise `OSError`."""
        if not self.recorder.flush():
            raise OSError(f"{self.recorder.problem}; the last checkpoint stands")
        if self.loop.checkpointer:
            self.loop.checkpointer.finish()

    def close(self) -> None:
        """Release the source, the history and the folder, without saving."""
        self._stack.close()

    def _recall(self) -> None:
        """Tell the engine of the alerts after its checkpoint, except those dated in the future."""
        self.history.notes.describe(self.history.alert)
        if not self.engine.monitor.knows_past_cases:
            self.engine.monitor.adopt(self.history.alerts(limit=_RECALLED_ALERTS)[::-1])
        stored = self.history.alerts(open_since=self.engine.graph.clock, limit=_RECALLED_ALERTS)
        latest = time.time() + 86_400
        self.engine.monitor.recall(
            it for it in stored[::-1] if (it.resolved_time or it.time) < latest
        )

    def _load(self, config: Config, parts: DaemonParts, stack: ExitStack) -> SourcePosition | None:
        """Make the engine and the source. Returns the checkpoint's position, if there is one."""
        with closing(Notes(self.folder.path / NOTES, read_only=True)) as notes:
            noted = notes.noted()
        (_, tags, own), start = parts.read_lists(config), time.monotonic()
        saved = self.folder.load(logs.warning)
        last = SourcePosition.of(saved) if saved else None
        if last and last.driver == "replay" and not last.finished:
            raise InputError(
                f"the replay that left {self.folder.path} did not finish; finish it with --resume"
            )
        self._position = (last.position or None) if last and last.driver == "daemon" else None
        self.source = stack.enter_context(closing(parts.open_source(self._position)))
        pool = stack.enter_context(
            open_pool(config.recompute.scheduler, config.threads, logs.warning)
        )
        if not (saved and last):
            self.engine = Engine(
                config, tags, own=own, inline_recompute=False, pool=pool, _noted=noted
            )
            return None
        state, adopt = unnest("engine", saved), config.state.adopt_settings
        self.engine = Engine.restore(
            state,
            config,
            tags,
            own=own,
            noted=noted,
            inline_recompute=False,
            pool=pool,
            adopt=adopt,
        )
        for difference in last.differences(config):
            logs.info(f"since the checkpoint, {difference}")
        events, seconds = self.engine.summary().events, round(time.monotonic() - start, 2)
        logs.info("restored", left_by=last.driver, events=events, seconds=seconds)
        return last
