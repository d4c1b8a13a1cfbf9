"""Twenty windows of ever-new addresses through the daemon: do memory and state stay level?

Everything is on: the stream's tags and our addresses, twenty custom rules, and an archive of two
windows.
"""

from __future__ import annotations

import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.custom_rules import FOR_COINS, rule_settings
from benchmarks.harness import Row, main
from connectors.events import EventBatch
from connectors.sinks.json_lines import JsonLinesSink
from connectors.sources.live import LiveSource
from connectors.sources.synthetic.source import SyntheticSource
from streamd.compute.signals import Signals
from streamd.config_loader import load_config
from streamd.daemon.daemon import DaemonParts
from streamd.daemon.service import Service

WINDOWS = 20
SETTLED = 4  # the window whose level the later ones are held to
RECOMPUTES_A_WINDOW = 3
WINDOW_SECONDS = 86_400  # since the archive drops a day at a time
TRANSACTIONS_A_WINDOW = 60_000

_METRICS = (
    "process_resident_memory_bytes",
    "streamd_state_bytes",
    "streamd_recomputes_total",
    "streamd_graph_transfers",
)


class Level(NamedTuple):
    resident_bytes: float
    state_bytes: float
    recomputes: float
    transfers: float


class Rationed(LiveSource):
    """Gives out the stream only up to a time, so that recomputes keep up with the windows."""

    def __init__(self, source: SyntheticSource) -> None:
        self.until, self._stream = 0.0, source

    def poll(self, timeout_seconds: float) -> EventBatch | None:
        if self._stream.clock >= self.until:
            time.sleep(0.01)
            return EventBatch.empty()
        return self._stream.poll(timeout_seconds)

    def position(self) -> bytes:
        return self._stream.position()


def soak(transactions: int) -> list[Level]:
    """The daemon's level at the end of each window, between recomputes and checkpoints."""
    source = SyntheticSource(
        per_second=transactions / WINDOW_SECONDS, batch_records=1 + transactions // 100
    )
    logging.disable(logging.WARNING)
    rationed, signals = Rationed(source), Signals()
    with TemporaryDirectory() as folder, ThreadPoolExecutor(1) as executor:
        settings = {
            "window": WINDOW_SECONDS,
            "recompute.interval": WINDOW_SECONDS / (RECOMPUTES_A_WINDOW + 1),
            "state.directory": f"{folder}/state",
            "state.checkpoint_interval": "1s",
            "state.retention": 2 * WINDOW_SECONDS,
            "archive.max_age": 2 * WINDOW_SECONDS,
            "server.listen": "127.0.0.1:0",
            **rule_settings(FOR_COINS),
        }
        config, sinks = load_config(overrides=settings), [JsonLinesSink(f"{folder}/alerts.jsonl")]
        parts = DaemonParts(
            "live", "a soak", lambda _: rationed, lambda: config, sinks, source.tags, own=source.own
        )
        service = Service(config, parts, signals)
        running = executor.submit(service.run)

        def metric(name: str) -> float:
            return service.metrics.registry.get_sample_value(name) or 0.0

        def wait_until(condition: Callable[[], object]) -> None:
            while not condition():
                if running.done():
                    raise RuntimeError("the daemon ended") from running.exception()
                time.sleep(0.05)

        def is_at_rest() -> bool:
            checkpointer = service.daemon.loop.checkpointer
            is_saved = checkpointer is not None and checkpointer.is_up_to_date
            return is_saved and not metric("streamd_recompute_running_seconds")

        levels, start = [], source.clock
        try:
            for part in range(1, WINDOWS * RECOMPUTES_A_WINDOW + 1):
                rationed.until = start + part * WINDOW_SECONDS / RECOMPUTES_A_WINDOW
                wait_until(lambda: source.clock >= rationed.until)
                wait_until(lambda part=part: metric("streamd_recomputes_total") >= part)
                if part % RECOMPUTES_A_WINDOW == 0:
                    wait_until(is_at_rest)
                    levels.append(Level(*map(metric, _METRICS)))
        finally:
            signals.stop = True
    return levels


def measure(scale: float = 1.0) -> Iterator[Row]:
    # In a process of its own, whose memory holds nothing of other benchmarks.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        levels = executor.submit(soak, round(TRANSACTIONS_A_WINDOW * scale)).result()
    last = levels[-1]
    work = f"{WINDOWS} windows of {last.transfers:,.0f} transfers, {last.recomputes:.0f} recomputes"
    for what, field in (("resident memory", "resident_bytes"), ("state size", "state_bytes")):
        settled, *later = (getattr(level, field) / 1e6 for level in levels[SETTLED - 1 :])
        yield Row(
            f"{what} over {work}",
            f"{min(later):.1f} to {max(later):.1f} MB",
            f"{settled:.1f} MB after window {SETTLED}",
            f"{min(later) / settled:.2f} to {max(later) / settled:.2f}",
        )


if __name__ == "__main__":
    main(measure)
