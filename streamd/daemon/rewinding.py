"""The way back from a false clock, on the state of a daemon that is stopped."""

from __future__ import annotations

import math
from contextlib import closing
from pathlib import Path

from msgspec.structs import replace

from connectors import logs
from connectors.errors import InputError
from connectors.stamps import date_of
from streamd.archive.writer import ArchiveWriter
from streamd.compute.serialization import unnest
from streamd.engine import Engine
from streamd.findings.records import Findings
from streamd.state.folder import CHECKPOINT, HISTORY, PREVIOUS, StateFolder
from streamd.state.history import History
from streamd.state.position import SourcePosition

_TRACED = "monitor/exposure/"


def rewind_state(path: Path, time: float, *, reread: bool) -> tuple[float, int, int]:
    """Write a checkpoint without what is stamped after `time`. The one before stays beside it.

    With `reread` it holds no position, so the source begins again at its configured start.
    Returns the stream's time as it was, and how many transfers were dropped and kept.
    """
    if not ((path / CHECKPOINT).is_file() or (path / PREVIOUS).is_file()):
        raise InputError(f"{path} holds no checkpoint; name the daemon's state folder")
    with closing(StateFolder(path)) as folder:
        saved = folder.load(logs.warning) or {}
        last = SourcePosition.of(saved)
        if last.driver != "daemon":
            raise InputError(f"{path} holds a replay's state; correct its log and replay that")
        engine = Engine.restore(unnest("engine", saved), last.config(), last.tags)
        clock, transfers = engine.graph.clock, engine.graph.transfers
        if clock <= time:
            raise InputError(
                f"the stream's time is {date_of(clock)}, which is not after {date_of(time)}; "
                "give an earlier --to. Nothing was changed."
            )
        engine.rewind(time)
        with closing(History(path / HISTORY)) as history:
            # Date these alerts back, or they would pass for reports of what is yet to be read.
            end = math.nextafter(time, -math.inf)
            ended = history.alerts(status="resolved", open_since=time)
            moved = (
                replace(it, time=min(it.time, end), resolved_time=end, raised_time=None)
                for it in ended
            )
            still_open = tuple(engine.monitor.open_alerts())
            history.record(Findings(alerts=tuple(moved), updates=still_open))
            history.database.sync()
        position = replace(last, position=b"") if reread else last
        # This engine has no watchlists, so what was traced from them is carried over as it was.
        arrays = {k: v for k, v in engine.freeze()().items() if not k.startswith(_TRACED)}
        arrays |= {k: v for k, v in unnest("engine", saved).items() if k.startswith(_TRACED)}
        if last.archive:
            with closing(ArchiveWriter(path, engine, last.archive, logs.warning)) as archive:
                archive.forget_after(time)
                position = replace(position, archive=archive.pin()())
                folder.save(position.beside(arrays))
                archive.commit(position.archive, None)
        else:
            folder.save(position.beside(arrays))
        return clock, transfers - engine.graph.transfers, engine.graph.transfers
