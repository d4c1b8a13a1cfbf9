"""Making topics, and writing messages."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import confluent_kafka as native
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from connectors.brokers import interface
from connectors.brokers.confluent.connection import Failures, leaders_of, open_client
from connectors.brokers.interface import (
    Message,
    Partition,
)
from connectors.brokers.settings import KafkaSettings


class Admin:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        options = {"allow.auto.create.topics": False}
        self._admin = open_client(AdminClient, settings, self._failures, options)

    def leaders(self, topic: str) -> dict[Partition, int]:
        with self._failures.translated(self._admin.poll):
            return leaders_of(self._admin, topic)

    def create(self, topic: str, partitions: int, configs: Mapping[str, str]) -> bool:
        asked = NewTopic(topic, partitions, config=dict(configs))
        with self._failures.translated(self._admin.poll):
            try:
                self._ask(self._admin.create_topics, asked)
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise
                return False
        return True

    def config(self, topic: str, name: str) -> str | None:
        with self._failures.translated(self._admin.poll):
            found = self._ask(self._admin.describe_configs, ConfigResource("topic", topic))
        return found[name].value if name in found else None

    def close(self) -> None:
        """The client goes with its last reference."""
        del self._admin

    def _ask(self, request: Callable[..., Any], about: object) -> Any:
        (answer,) = request([about], request_timeout=interface.REQUEST_SECONDS).values()
        return answer.result()


class Producer:
    def __init__(self, settings: KafkaSettings, timeout_seconds: float) -> None:
        self._failures = Failures()
        self._timeout_seconds = timeout_seconds
        self._undelivered: list[KafkaError] = []
        self._producer = open_client(
            native.Producer,
            settings,
            self._failures,
            {
                "enable.idempotence": True,
                "compression.type": settings.compression,
                "partitioner": "murmur2_random",  # as Java's and kafka-python's
                "batch.size": 256 << 10,
                "message.max.bytes": interface.MAX_MESSAGE_BYTES,
                "message.timeout.ms": max(int(timeout_seconds * 1000), 100),
                "queue.buffering.max.messages": 0,  # no limit: callers send a batch at a time
                "delivery.report.only.error": True,
                "on_delivery": lambda error, _: self._undelivered.append(error),
            },
        )

    def send(self, topic: str, messages: Iterable[Message]) -> None:
        produce = self._producer.produce
        self._undelivered.clear()
        try:
            for value, key, partition, time_ms, headers in messages:
                number = -1 if partition is None else partition
                produce(topic, value, key, number, timestamp=time_ms or 0, headers=list(headers))
        except KafkaException as error:
            raise self._failures.explain(error.args[0]) from error
        deadline = time.monotonic() + self._timeout_seconds + 2
        # With reports of errors only, `flush` is not woken by success: ask in short steps.
        while self._producer.flush(0.005):
            if time.monotonic() > deadline:
                raise self._failures.explain(KafkaError(KafkaError._MSG_TIMED_OUT))
        if self._undelivered:
            raise self._failures.explain(self._undelivered[0])

    def close(self) -> None:
        self._producer.purge()
        self._producer.flush(0)
