"""A million addresses of ours and 100,000 listed: ingestion, a deposit's alert, and screening.

One in twenty of the stream's addresses is ours, and one in 10,000 is listed, so that risky money
really moves. The rest of both lists never shows up.

Screenings are asked while the stream goes on, with all transfers in the window; with most of them
in an archive that fits in memory; and with limits on memory that this archive exceeds 2 and 20
times, so that it is read from its files.
"""

from __future__ import annotations

import http.client
import json
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from benchmarks import edge_data
from benchmarks.harness import DATA, STREAMD, Row, main, run_process
from connectors.arrays import strings
from connectors.brokers import open_producer
from connectors.brokers.interface import Message
from connectors.brokers.settings import KafkaSettings
from connectors.events import EventBatch
from connectors.own import OwnAddresses
from connectors.sources.synthetic.source import SyntheticSource
from connectors.tags import Tag
from streamd import read_events
from streamd.config import Config
from streamd.engine import Engine
from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.receiver import Receiver

_OURS_EVERY, _LISTED_EVERY = 20, 10_000
_CLIENTS, _ASKED_PER_SECOND, _WARM_UP = 4, 200, 60


def measure(scale: float = 1.0) -> Iterator[Row]:
    transfers = int(1_000_000 * scale)
    streams = {
        "random payments": list(edge_data.batches(transfers, transfers // 2, per_second=100)),
        "a Bitcoin-like stream": list(SyntheticSource(transactions=transfers // 5)),
    }
    if (near := DATA / "laundering" / "near_transfers.csv.gz").exists():
        streams["a real token's transfers"] = list(read_events(near))
    for name, batches in streams.items():
        yield _ingestion(name, batches, scale)
    for window in ("30d", "1h"):
        yield from _in_the_daemon(streams["random payments"], window, scale)


def _lists(batches: Sequence[EventBatch], scale: float) -> tuple[list[str], list[str]]:
    """Ours, and the listed ones."""
    seen = sorted({name for it in batches for name in it.target.to_pylist() if name[:3] != "tx:"})
    ours, listed = seen[1::_OURS_EVERY], seen[::_LISTED_EVERY]
    more_ours, more_listed = int(1e6 * scale) - len(ours), int(1e5 * scale) - len(listed)
    others = edge_data.addresses(10**9 + np.arange(more_ours + more_listed)).to_pylist()
    return ours + others[:more_ours], listed + others[more_ours:]


def _ingestion(name: str, batches: Sequence[EventBatch], scale: float) -> Row:
    """In processor time, with all analysis but the recompute, which a daemon runs beside it."""
    ours, listed = _lists(batches, scale)
    tags, own = [Tag(it, abuse="sanction", watch=False) for it in listed], OwnAddresses.of(ours)

    def run(engine: Engine, batches: Sequence[EventBatch]) -> tuple[float, int]:
        start = time.process_time()
        alerts = [it for batch in batches for it in engine.ingest(batch).alerts]
        paid = sum(it.name in ("deposit", "withdrawal") and it.status == "firing" for it in alerts)
        return sum(map(len, batches)) / (time.process_time() - start), paid

    run(Engine(Config(), tags, own=own, inline_recompute=False), batches[:1])  # loads the kernels
    without, _ = run(Engine(Config(), inline_recompute=False), batches)
    rate, alerts = run(Engine(Config(), tags, own=own, inline_recompute=False), batches)
    return Row(
        f"ingest {name} with {len(ours):,} of ours and {len(listed):,} listed",
        f"{rate:,.0f} records/s, {alerts:,} deposits and withdrawals alerted",
        f"without lists: {without:,.0f}/s",
        f"{rate / without:.2f}x",
    )


def _in_the_daemon(batches: Sequence[EventBatch], window: str, scale: float) -> Iterator[Row]:
    """A replay fills the state with a stream that ends now, and the real daemon goes on from it."""
    ours, listed = _lists(batches, scale)
    with tempfile.TemporaryDirectory() as name, any_broker(Path(name) / "broker") as cluster:
        folder, topic = Path(name), cluster.create(new_topic(), 1)
        (folder / "ours.txt").write_text("\n".join(ours))
        rows = "".join(f"{it},mixer\n" for it in listed)
        (folder / "tags.csv").write_text(f"address,category\n{rows}")
        count = _write_log(folder / "log.jsonl", batches, time.time() - batches[-1].time[-1])
        options = ["--own", folder / "ours.txt", "--tags", folder / "tags.csv", "--window", window]
        options += ["--set=recompute.centralities=[]", "--set=recompute.clusterings=[]"]
        run_process([*STREAMD, "replay", folder / "log.jsonl", "--out", folder / "out", *options])
        kafka, where = KafkaSettings(brokers=(cluster.address,)), f"{count:,} transfers"
        states: dict[str, dict[str, int]] = {f"{where} in the window": {}}
        if window != "30d":
            where += ", most of them only in an archive that is"
            states = {f"{where} held in memory": {}}
            for times in (2, 20):
                limit = {"archive.max_rows_in_memory": count // times}
                states[f"{where} {times} times max_rows_in_memory"] = limit
        with Receiver() as receiver:
            settings = {
                "kafka.brokers": cluster.address,
                "kafka.topics": topic,
                "tick": "1s",
                "state.adopt_settings": "true",
                "alerts.webhook": receiver.url,
                "daemon.alerts_per_minute": 0,
            }
            for state, more in states.items():
                with Daemon(folder / "out", "run", *options, settings=settings | more) as daemon:
                    daemon.wait_until_ready()
                    if window == "30d":
                        yield _deposits(kafka, topic, receiver, listed[-1], ours, state)
                    with _stream_going_on(kafka, topic):
                        yield _screenings(daemon.port, count, max(20 * scale, 5), state)


def _write_log(path: Path, batches: Sequence[EventBatch], shift: float) -> int:
    count = 0
    with path.open("wb") as log:
        for batch in batches:
            ids = strings([f"t{number}" for number in range(count, count + len(batch))])
            log.write(
                b"\n".join(_messages(replace(batch, time=batch.time + shift, id=ids))) + b"\n"
            )
            count += len(batch)
    return count


def _messages(batch: EventBatch) -> list[bytes]:
    names = "source", "target", "weight", "time", "id"
    rows = zip(*(getattr(batch, name).tolist() for name in names), strict=True)
    return [msgspec.json.encode(dict(zip(names, row, strict=True))) for row in rows]


def _deposits(
    kafka: KafkaSettings, topic: str, receiver: Receiver, mixer: str, ours: list[str], where: str
) -> Row:
    """Each second brings 1,000 payments and a dirty deposit. The next second closes their tick."""
    noise = next(edge_data.batches(100_000, 500_000, 1000, seed=1))
    sent: dict[str, float] = {}
    with closing(open_producer(kafka, 30)) as producer:
        for second in range(25):
            time.sleep(1 - time.time() % 1)
            now, mule = time.time(), f"mule{second}"
            dirty = EventBatch.of_edges(
                [mixer, mule], [mule, ours[-1 - second]], 5, now, ["", mule]
            )
            some = replace(
                noise.slice(1000 * second, 1000 * second + 1000), time=np.full(1000, now)
            )
            producer.send(
                topic, (Message(it, None, 0) for it in _messages(some) + _messages(dirty))
            )
            sent[mule] = now
    time.sleep(3)
    arrived = {
        alert["transaction"]: request.time
        for request in reversed(receiver.requests)
        for alert in json.loads(request.body)["alerts"]
    }
    closed = dict(zip(sent, list(sent.values())[1:], strict=False))
    delays = [arrived.get(mule, np.inf) - when for mule, when in closed.items()][4:]  # once warm
    return Row(
        f"a deposit's alert at a webhook, {where}",
        f"after its tick closes: median {np.median(delays):.2f} s, most {max(delays):.2f} s",
        "target 1 s",
        f"{max(delays):.0%} of it",
    )


@contextmanager
def _stream_going_on(kafka: KafkaSettings, topic: str) -> Iterator[None]:
    """At the log's own rate of 100 payments a second, in five lots."""
    noise, stop = next(edge_data.batches(100_000, 500_000, 100, seed=2)), threading.Event()

    def send() -> None:
        with closing(open_producer(kafka, 30)) as producer:
            for first in range(0, len(noise), 20):
                some = replace(noise.slice(first, first + 20), time=np.full(20, time.time()))
                producer.send(topic, (Message(it, None, 0) for it in _messages(some)))
                if stop.wait(0.2):
                    return

    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(send)
        try:
            yield
        finally:
            stop.set()
        sending.result()


def _screenings(port: int, count: int, seconds: float, where: str) -> Row:
    """Payments from all of the log are asked for on a schedule. Falling behind it is delay."""

    def ask(connection: http.client.HTTPConnection, number: int) -> bool:
        connection.request("GET", f"/api/v1/screen?transaction=t{number}")
        response = connection.getresponse()
        return bool(response.read()) and response.status == 200

    def client(place: int) -> list[tuple[float, float]]:
        random, waits = np.random.default_rng(place), []
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
            for turn in range(place, int(seconds * _ASKED_PER_SECOND), _CLIENTS):
                due = start + turn / _ASKED_PER_SECOND
                if time.perf_counter() > start + seconds + 1:
                    break
                time.sleep(max(0.0, due - time.perf_counter()))
                asked = time.perf_counter()
                if ask(connection, int(random.integers(count))):
                    waits.append((time.perf_counter() - due, time.perf_counter() - asked))
        return waits

    began = time.perf_counter()
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as first:
        for number in range(0, count, count // _WARM_UP):  # loads the kernels, and an archive
            ask(first, number)
    start = time.perf_counter()
    with ThreadPoolExecutor(_CLIENTS) as clients:
        waits = np.array([wait for each in clients.map(client, range(_CLIENTS)) for wait in each])
    rate, (late, own) = len(waits) / (time.perf_counter() - start), np.percentile(waits, 99, axis=0)
    delay = (
        f"{1e3 * late:.0f} ms" if rate > 0.98 * _ASKED_PER_SECOND else f"{1e3 * own:.0f} ms each"
    )
    return Row(
        f"screen payments over HTTP, {_ASKED_PER_SECOND} asked a second, {where}",
        f"{rate:.0f} answered a second, 99% within {delay}; "
        f"the {_WARM_UP} before them took {start - began:.1f} s",
        f"target {_ASKED_PER_SECOND} and 100 ms",
        f"{rate / _ASKED_PER_SECOND:.0%} of the rate",
    )


if __name__ == "__main__":
    main(measure)
