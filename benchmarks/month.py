"""A month of Bitcoin: the daemon's memory on 60 million transfers, and the time to restart.

The synthetic stream fills the window and the archive, with analysis only at the end. The daemon
starts from that state, takes more of the stream from Kafka, and recomputes twice with checkpoints
between.

Memory is the anonymous part: the kernel can drop the mapped checkpoint.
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
from connectors.sources.synthetic.source import SyntheticSource
from streamd.archive.writer import ArchiveWriter
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.state.folder import CHECKPOINT, StateFolder
from streamd.state.position import SourcePosition, settings_of
from tests.support.broker import Cluster, any_broker, new_topic
from tests.support.daemon import Daemon

_PER_SECOND = 12  # transactions; 30 days then hold more than the cap
_RECOMPUTED_EDGES = (10_000_000,)  # the default
_RECOMPUTE_SECONDS = 3600


def measure(scale: float = 1.0) -> Iterator[Row]:
    # What nodes pay to themselves counts against the cap too.
    settings = {"max_edges": int(66_500_000 * scale), "state.checkpoint_interval": "30s"}
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "broker") as cluster:
        folder, topic = Path(name), cluster.create(new_topic(), 1)
        with ProcessPoolExecutor(1) as filler:
            filled, rounds = filler.submit(_fill, folder / "state", settings).result()
        yield filled
        stream = "--brokers", cluster.address, "--topic", topic
        for most in _RECOMPUTED_EDGES:
            start = time.perf_counter()
            chosen = settings | {"recompute.max_edges": int(most * scale)}
            with Daemon(folder, "run", *stream, settings=chosen) as daemon:
                peak = _Peak(daemon.process.pid)
                daemon.wait_until_ready()
                ready = time.perf_counter() - start
                times = [_recompute(daemon, cluster, topic, rounds.pop(0)) for _ in range(2)]
                pause = daemon.metric("streamd_checkpoint_pause_seconds")
                daemon.stop()
            size = (folder / "state" / CHECKPOINT).stat().st_size
            yield Row(
                f"the daemon on it, recomputing the latest {int(most * scale):,}",
                f"ready in {ready:.0f} s, {peak.bytes / 1e9:.1f} GB at its peak; recomputes take "
                f"{times[0]:.0f} s, then {times[1]:.0f} s; a checkpoint of {size / 1e9:.1f} GB "
                f"pauses it for {pause:.1f} s",
                "targets 60 s and 13 GB",
                f"{ready / 60:.0%}, {peak.bytes / 13e9:.0%}",
            )


def _recompute(daemon: Daemon, cluster: Cluster, topic: str, messages: list[bytes]) -> float:
    done = daemon.metric("streamd_recomputes_total")
    cluster.send(topic, messages)
    daemon.wait_for(
        lambda: daemon.metric("streamd_recomputes_total") > done, "a recompute", _RECOMPUTE_SECONDS
    )
    return daemon.metric("streamd_recompute_duration_seconds")


def _fill(state: Path, settings: dict[str, object]) -> tuple[Row, list[list[bytes]]]:
    """The time and memory that it took, and what comes next in the stream."""
    config, start, peak = load_config(overrides=settings), time.perf_counter(), _Peak(os.getpid())
    engine, batches = (
        Engine(config, inline_recompute=False),
        iter(SyntheticSource(per_second=_PER_SECOND)),
    )
    with (
        closing(StateFolder(state)) as folder,
        closing(ArchiveWriter(state, engine, b"", print)) as archive,
    ):
        # Half a window more goes through it once it is full, so that every array is compacted.
        while engine.summary().evicted < 0.5 * config.max_edges:
            if engine.summary().evicted < 0.49 * config.max_edges:
                engine.graph.apply(next(batches))
                engine.graph.close_tick()
            else:
                engine.ingest(next(batches))
        progress = archive.commit(archive.pin()(), None)
        bookmark = SourcePosition("replay", b"", settings_of(config), 0, progress, finished=True)
        folder.save(bookmark.beside(engine.freeze()()))
    summary, seconds = engine.summary(), time.perf_counter() - start
    work = f"filling a window of {summary.transfers:,} transfers among {summary.nodes:,} nodes"
    row = Row(work, f"{seconds:.0f} s, {peak.bytes / 1e9:.1f} GB at its peak", "", "")
    return row, [_as_edge_events(next(batches)) for _ in range(2 * len(_RECOMPUTED_EDGES))]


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
