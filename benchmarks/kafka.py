"""Kafka to graph, beside the bare client consuming and decoding the same messages."""

from __future__ import annotations

import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import confluent_kafka
import kafka
import msgspec

from benchmarks import edge_data
from benchmarks.harness import Row, main
from connectors.brokers.interface import MAX_RESPONSE_BYTES
from connectors.brokers.settings import KafkaSettings
from connectors.events import EventBatch
from connectors.sources.kafka.source import KafkaSource
from streamd.config import Config
from streamd.engine import Engine
from tests.support.broker import Cluster, any_broker, new_topic

_PARTITIONS = 12
_EDGES_PER_SECOND = 20
_REPEATS = 3


def measure(scale: float = 1.0) -> Iterator[Row]:
    gc.set_threshold(500_000)  # as the command sets it; both sides gain from that
    with tempfile.TemporaryDirectory() as folder, any_broker(Path(folder)) as cluster:
        _ours("confluent", cluster, _filled(cluster, 5000), 5000)  # compiles
        for client, library, bare, count in (
            ("confluent", "confluent-kafka", _bare_confluent, int(1_000_000 * scale)),
            ("kafka-python", "kafka-python", _bare_kafka_python, int(400_000 * scale)),
        ):
            topic = _filled(cluster, count)
            sides = partial(_ours, client), bare
            runs = [
                [_timed(side, cluster, topic, count) for side in sides] for _ in range(_REPEATS)
            ]
            ours, peer = map(min, zip(*runs, strict=True))
            yield Row(
                f"Kafka to graph with {library}, {count:,} edge events in {_PARTITIONS} partitions",
                _figures(count, *ours),
                f"the client and msgspec alone: {_figures(count, *peer)}",
                f"{peer[0] / ours[0]:.0%}",
            )


def as_messages(batch: EventBatch) -> list[bytes]:
    columns = batch.source.to_pylist(), batch.target.to_pylist(), batch.weight.tolist()
    return [
        msgspec.json.encode({"source": source, "target": target, "weight": weight, "time": when})
        for source, target, weight, when in zip(*columns, batch.time.tolist(), strict=True)
    ]


def _filled(cluster: Cluster, count: int) -> str:
    topic = cluster.create(new_topic(), _PARTITIONS)
    for batch in edge_data.batches(count, count // 2, _EDGES_PER_SECOND):
        cluster.send(topic, as_messages(batch))
    return topic


def _timed(work: Callable[..., None], *arguments: object) -> tuple[float, float]:
    wall, processor = time.perf_counter(), time.process_time()
    work(*arguments)
    return time.perf_counter() - wall, time.process_time() - processor


def _figures(count: int, seconds: float, processor_seconds: float) -> str:
    return f"{count / seconds:,.0f} messages/s, {count / processor_seconds:,.0f} a CPU-second"


def _ours(client: str, cluster: Cluster, topic: str, count: int) -> None:
    # No message is still to come, so none need be waited for at the end.
    settings = KafkaSettings((cluster.address,), (topic,), client, idle_seconds=0)
    engine = Engine(Config(), analysis=False)
    with closing(KafkaSource(settings, engine.config.input, notify=lambda _: None)) as source:
        while engine.graph.transfers < count:
            if rejects := engine.ingest(source.poll(1)).rejects:
                raise RuntimeError(rejects[0].reason)


def _bare_confluent(cluster: Cluster, topic: str, count: int) -> None:
    # With the default back-off it would idle for a second whenever its queue has filled.
    options = {"group.id": "bare", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    options |= {"fetch.wait.max.ms": 100, "receive.message.max.bytes": MAX_RESPONSE_BYTES}
    decode = msgspec.json.Decoder().decode
    with closing(confluent_kafka.Consumer(cluster.options(**options))) as consumer:
        consumer.list_topics(topic)
        consumer.assign([confluent_kafka.TopicPartition(topic, n, 0) for n in range(_PARTITIONS)])
        while count:
            messages = consumer.consume(min(count, 1000), 0.1)
            count -= len([decode(message.value()) for message in messages])


def _bare_kafka_python(cluster: Cluster, topic: str, count: int) -> None:
    decode = msgspec.json.Decoder().decode
    with closing(kafka.KafkaConsumer(bootstrap_servers=cluster.address)) as consumer:
        consumer.assign([kafka.TopicPartition(topic, n) for n in range(_PARTITIONS)])
        consumer.seek_to_beginning()
        while count:
            for records in consumer.poll(100, 1000).values():
                count -= len([decode(record.value) for record in records])


if __name__ == "__main__":
    main(measure)
