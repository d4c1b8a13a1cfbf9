"""A month of Bitcoin: the real daemon's memory on 50 million edges, and the time to restart.

The synthetic stream fills the window with analysis on. The daemon then starts from that state,
takes more of the stream from Kafka, recomputes, writes a checkpoint, and is started again.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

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

_LIVE_TRANSACTIONS = 20_000
_RECOMPUTE_SECONDS = 3600


def measure(scale: float = 1.0) -> Iterator[Row]:
    settings = {"max_edges": int(50_000_000 * scale), "state.checkpoint_interval": "30s"}
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "broker") as cluster:
        folder, topic = Path(name), cluster.create(new_topic(), 1)
        with ProcessPoolExecutor(1) as filler:
            seconds, peak, messages = filler.submit(_fill, folder / "state", settings).result()
        cluster.send(topic, messages)
        stream = "--brokers", cluster.address, "--topic", topic
        with Daemon(folder, "run", *stream, settings=settings) as daemon:
            daemon.wait_for(
                lambda: daemon.metric("streamd_recomputes_total"), "a recompute", _RECOMPUTE_SECONDS
            )
            recompute = daemon.metric("streamd_recompute_duration_seconds")
            daemon.wait_for_metric(
                "streamd_checkpoints_total", daemon.metric("streamd_checkpoints_total") + 1
            )
            pause = daemon.metric("streamd_checkpoint_pause_seconds")
            summary, live_peak = daemon.json("/api/v1/summary"), _peak_bytes(daemon.process.pid)
            resident = daemon.metric("process_resident_memory_bytes")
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
        f"{live_peak / 1e9:.1f} GB at its peak, {resident / 1e9:.1f} GB after; a recompute takes "
        f"{recompute:.0f} s, and a checkpoint of {size / 1e9:.1f} GB pauses it for {pause:.2f} s",
        "target 12 GB",
        f"{max(peak, live_peak) / 12e9:.0%} of it",
    )
    yield Row("its restart, until ready", f"{restart:.1f} s", "target 60 s", f"{restart / 60:.0%}")


def _fill(state: Path, settings: dict[str, object]) -> tuple[float, int, list[bytes]]:
    """The time and memory that it took, and what comes next in the stream."""
    config, source, start = load_config(overrides=settings), SyntheticSource(), time.perf_counter()
    engine, batches = Engine(config, inline_recompute=False), iter(source)
    while not engine.summary().evicted:
        engine.ingest(next(batches))
    bookmark = Bookmark("replay", b"", settings_of(config), finished=True)
    with closing(StateFolder(state)) as folder:
        folder.save(bookmark.beside(engine.freeze()()))
    seconds, rest = time.perf_counter() - start, next(batches).slice(0, _LIVE_TRANSACTIONS)
    times = rest.time.repeat(rest.first_row[1:] - rest.first_row[:-1])
    edges = EventBatch.of_edges(rest.source, rest.target, rest.weight, times)
    return seconds, _peak_bytes("self"), as_messages(edges)


def _peak_bytes(process: int | str) -> int:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


if __name__ == "__main__":
    main(measure)
