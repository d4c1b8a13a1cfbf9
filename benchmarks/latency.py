"""From a ring's last transfer entering Kafka to its alert at a webhook, on a full window.

A replay fills the window, and the real daemon goes on from its state while it recomputes without
a pause. Event time is the wall clock, so a tick closes when its time is up or it is full.
"""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import edge_data
from benchmarks.harness import STREAMD, Row, main, run_process
from benchmarks.kafka import as_messages
from connectors.brokers import open_producer
from connectors.brokers.interface import Message
from connectors.brokers.settings import KafkaSettings
from connectors.events import EventBatch
from streamd.engine import TICK_RECORDS
from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.receiver import Receiver

_EVENTS_PER_SECOND = 5000
_STEP_SECONDS = 0.05
_STEPS_BETWEEN_RINGS = 6
_RING_SIZE = 5
_PARTITIONS = 3
_GRACE_SECONDS = 10


def measure(scale: float = 1.0) -> Iterator[Row]:
    edges, seconds = int(10_000_000 * scale), max(50 * scale, 25)
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "broker") as cluster:
        folder, topic = Path(name), cluster.create(new_topic(), _PARTITIONS)
        _fill_window(folder, edges)
        load = _Load(KafkaSettings(brokers=(cluster.address,)), topic, edges // 2)
        for tick in (60, 1):
            with Receiver() as receiver, _daemon(folder, load, tick, receiver.url) as daemon:
                daemon.wait_for_metric("streamd_recompute_running_seconds", 0.001)
                rings = load.run(seconds, tick)
                daemon.stop()
            yield _row(f"{edges:,}-edge window, ticks of {tick} s", rings, _arrivals(receiver))


class _Load:
    """Random payments at a steady rate, and now and then money twice round a new ring."""

    def __init__(self, settings: KafkaSettings, topic: str, nodes: int) -> None:
        self.settings, self.topic, self._nodes = settings, topic, nodes

    def run(self, seconds: float, tick: int) -> dict[str, tuple[float, float]]:
        """By each ring's first member: when its last transfer was sent, and its tick closed."""
        size = int(_EVENTS_PER_SECOND * _STEP_SECONDS)
        noise = edge_data.batches(2**40, self._nodes, _EVENTS_PER_SECOND, seed=tick)
        steps = (batch.slice(at, at + size) for batch in noise for at in range(0, len(batch), size))
        rings: dict[str, tuple[float, float]] = {}
        waiting: dict[str, float] = {}
        with closing(open_producer(self.settings, 30)) as producer:
            start = previous = closed = time.time()
            in_tick = 0
            for step, batch in enumerate(steps):
                time.sleep(max(start + step * _STEP_SECONDS - time.time(), 0))
                now = time.time()
                messages = as_messages(replace(batch, time=np.full(len(batch), now)))
                if now // tick > previous // tick:
                    in_tick = 0
                if waiting and (in_tick == 0 or in_tick + len(messages) >= TICK_RECORDS):
                    rings |= {name: (sent, now) for name, sent in waiting.items()}
                    waiting, closed = {}, now
                if now < start + seconds and step % _STEPS_BETWEEN_RINGS == 0:
                    messages += as_messages(_ring(f"ring-{tick}-{step}", now))
                    waiting[f"ring-{tick}-{step}-0"] = now
                in_tick, previous = (in_tick + len(messages)) % TICK_RECORDS, now
                dealt = (Message(it, None, n % _PARTITIONS) for n, it in enumerate(messages))
                producer.send(self.topic, dealt)
                if not waiting and now > max(start + seconds, closed + _GRACE_SECONDS):
                    break
        return rings


def _ring(name: str, now: float) -> EventBatch:
    hops = np.arange(2 * _RING_SIZE)
    members = [f"{name}-{hop % _RING_SIZE}" for hop in range(len(hops) + 1)]
    return EventBatch.of_edges(members[:-1], members[1:], 5 * 0.99**hops, now + (hops - 10) * 1e-3)


def _fill_window(folder: Path, edges: int) -> None:
    """Ten days of payments that end now."""
    span = 10 * 86400
    with (folder / "edges.jsonl").open("wb") as log:
        for batch in edge_data.batches(edges, edges // 2, edges / span, start=time.time() - span):
            log.write(b"\n".join(as_messages(batch)) + b"\n")
    without = ["--set=recompute.centralities=[]", "--set=recompute.clusterings=[]"]
    run_process([*STREAMD, "replay", folder / "edges.jsonl", "--out", folder / "daemon", *without])
    (folder / "edges.jsonl").unlink()


def _daemon(folder: Path, load: _Load, tick: int, webhook: str) -> Daemon:
    settings = {
        "kafka.brokers": ",".join(load.settings.brokers),
        "kafka.topics": load.topic,
        "tick": f"{tick}s",
        "state.adopt_settings": "true",
        "recompute.interval": "0s",
        "recompute.change": 0,
        "alerts.webhook": webhook,
        "daemon.alerts_per_minute": 0,
    }
    return Daemon(folder / "daemon", "run", settings=settings)


def _arrivals(receiver: Receiver) -> dict[str, float]:
    """When each address was first named in an alert."""
    return {
        member: request.time
        for request in reversed(receiver.requests)
        for alert in json.loads(request.body)["alerts"]
        for member in alert["members"]
    }


def _row(case: str, rings: dict[str, tuple[float, float]], arrivals: dict[str, float]) -> Row:
    """A ring without an alert counts as infinitely late."""
    delays = np.array([arrivals.get(name, np.inf) - np.array(it) for name, it in rings.items()])
    (_, median), (since_sent, p99) = np.percentile(delays, [50, 99], axis=0, method="higher")
    return Row(
        f"ring to alert while recomputing, {_EVENTS_PER_SECOND:,} events/s, {case}",
        f"after its tick closes: median {median:.2f} s, 99th percentile {p99:.2f} s "
        f"({since_sent:.1f} s after its last transfer); "
        f"{np.isfinite(delays[:, 0]).sum()} of {len(rings)} rings alerted",
        "target 2 s",
        f"{p99 / 2:.0%} of it",
    )


if __name__ == "__main__":
    main(measure)
