"""A month of Bitcoin: the real daemon's memory on 50 million edges, and the time to restart.

The synthetic stream fills the window, with analysis only at the end. The daemon starts
from that state, takes more of the stream from Kafka, recomputes twice with checkpoints beside it,
and is started again. Memory is the anonymous part: the kernel can drop the mapped checkpoint.
"""

from __future__ import annotations

import os
import re
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, main
from benchmarks.kafka import as_messages
from connectors.events import EventBatch
from connectors.sources.synthetic import SyntheticSource
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.state.bookmark import Bookmark, settings_of
from streamd.state.folder import CHECKPOINT, StateFolder
from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon

_PER_SECOND = 9  # transactions; 30 days then hold more than the cap
_RECOMPUTES = 2
_RECOMPUTE_SECONDS = 3600


def measure(scale: float = 1.0) -> Iterator[Row]:
    settings = {"max_edges": int(50_000_000 * scale), "state.checkpoint_interval": "30s"}
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "broker") as cluster:
        folder, topic = Path(name), cluster.create(new_topic(), 1)
        with ProcessPoolExecutor(1) as filler:
            seconds, peak, rounds = filler.submit(_fill, folder / "state", settings).result()
        stream = "--brokers", cluster.address, "--topic", topic
        with Daemon(folder, "run", *stream, settings=settings) as daemon:
            live, recomputes = _Peak(daemon.process.pid), []
            for messages in rounds:
                done = daemon.metric("streamd_recomputes_total")
                cluster.send(topic, messages)
                daemon.wait_for(
                    lambda done=done: daemon.metric("streamd_recomputes_total") > done,
                    "a recompute",
                    _RECOMPUTE_SECONDS,
                )
                recomputes.append(f"{daemon.metric('streamd_recompute_duration_seconds'):.0f} s")
            pause = daemon.metric("streamd_checkpoint_pause_seconds")
            summary = daemon.json("/api/v1/summary")
            daemon.stop()
            start = time.perf_counter()
            daemon.start()
            daemon.wait_until_ready()
            restart = time.perf_counter() - start
            if daemon.json("/api/v1/summary")["transfers"] != summary["transfers"]:
                raise RuntimeError("the restart lost transfers")
        size = (folder / "state" / CHECKPOINT).stat().st_size
    work = f"{summary['transfers']:,} transfers among {summary['nodes']:,} nodes"
    yield Row(f"filling a window of {work}", f"{seconds:.0f} s, {peak / 1e9:.1f} GB", "", "")
    yield Row(
        "the daemon on it, recomputing and checkpointing",
        f"{live.bytes / 1e9:.1f} GB at its peak; recomputes take {' and '.join(recomputes)}, and a "
        f"checkpoint of {size / 1e9:.1f} GB pauses it for {pause:.1f} s",
        "target 12 GB",
        f"{max(peak, live.bytes) / 12e9:.0%} of it",
    )
    yield Row("its restart, until ready", f"{restart:.1f} s", "target 60 s", f"{restart / 60:.0%}")


def _fill(state: Path, settings: dict[str, object]) -> tuple[float, int, list[list[bytes]]]:
    """The time and memory that it took, and what comes next in the stream."""
    config, start, peak = load_config(overrides=settings), time.perf_counter(), _Peak(os.getpid())
    engine, batches = Engine(config, inline_recompute=False), iter(SyntheticSource(per_second=_PER_SECOND))
    # Half a window more goes through it once it is full, so that every array is compacted.
    while engine.summary().evicted < 0.5 * config.max_edges:
        if engine.summary().evicted < 0.49 * config.max_edges:
            engine.graph.apply(next(batches))
            engine.graph.tally["fresh"] = engine.graph.tally["end"]
        else:
            engine.ingest(next(batches))
    bookmark = Bookmark("replay", b"", settings_of(config), finished=True)
    with closing(StateFolder(state)) as folder:
        folder.save(bookmark.beside(engine.freeze()()))
    seconds = time.perf_counter() - start
    return seconds, peak.bytes, [_as_edge_events(next(batches)) for _ in range(_RECOMPUTES)]


def _as_edge_events(batch: EventBatch) -> list[bytes]:
    times = batch.time.repeat(np.diff(batch.first_row))
    return as_messages(EventBatch.of_edges(batch.source, batch.target, batch.weight, times))


class _Peak:
    """Samples a process's anonymous memory, twenty times a second, until it ends."""

    def __init__(self, process: int) -> None:
        self.bytes, self._status = 0, Path(f"/proc/{process}/status")
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        with suppress(OSError):
            while found := re.search(r"RssAnon:\s*(\d+)", self._status.read_text()):
                self.bytes = max(self.bytes, 1024 * int(found[1]))
                time.sleep(0.05)


if __name__ == "__main__":
    main(measure)
