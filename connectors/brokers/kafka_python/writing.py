"""Making topics, and writing messages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial

from kafka import KafkaAdminClient, KafkaProducer, errors
from kafka.admin import ConfigResource

from connectors.brokers import interface
from connectors.brokers.interface import (
    Message,
    Partition,
    TooLargeError,
)
from connectors.brokers.kafka_python.connection import connect, translated
from connectors.brokers.settings import KafkaSettings


class Admin:
    def __init__(self, settings: KafkaSettings) -> None:
        self._admin = connect(KafkaAdminClient, settings)

    def leaders(self, topic: str) -> dict[Partition, int]:
        with translated():
            (found,) = self._admin.describe_topics([topic])
            error = errors.for_code(found["error_code"])
            if error not in (errors.NoError, errors.UnknownTopicOrPartitionError):
                raise error(topic)
        partitions = found["partitions"]
        return {Partition(topic, it["partition_index"]): it["leader_id"] for it in partitions}

    def create(self, topic: str, partitions: int, configs: Mapping[str, str]) -> bool:
        with translated(), suppress(errors.TopicAlreadyExistsError):
            self._admin.create_topics({topic: {"num_partitions": partitions, "configs": configs}})
            return True
        return False

    def config(self, topic: str, name: str) -> str | None:
        with translated():
            asked = ConfigResource("topic", topic, [name])
            configs = self._admin.describe_configs([asked], config_filter="all")["topic"][topic]
        return configs.get(name, {}).get("value")

    def close(self) -> None:
        self._admin.close()


class Producer:
    def __init__(self, settings: KafkaSettings, timeout_seconds: float) -> None:
        self._timeout_seconds = timeout_seconds
        timeout_ms = max(int(timeout_seconds * 1000), 100)
        self._open = partial(
            connect,
            KafkaProducer,
            settings,
            compression_type=None if settings.compression == "none" else settings.compression,
            batch_size=256 << 10,
            linger_ms=5,
            max_request_size=interface.MAX_MESSAGE_BYTES,
            max_block_ms=timeout_ms,
            request_timeout_ms=timeout_ms // 2,
            delivery_timeout_ms=timeout_ms,
            metrics_enabled=False,
        )
        self._producer = self._open()

    def send(self, topic: str, messages: Iterable[Message]) -> None:
        try:
            self._send(topic, messages)
        except TooLargeError:  # after which this producer would refuse everything
            self.close()
            self._producer = self._open()
            raise

    def _send(self, topic: str, messages: Iterable[Message]) -> None:
        with translated():
            receipts = [
                self._producer.send(topic, value, key, list(headers), partition, time_ms)
                for value, key, partition, time_ms, headers in messages
            ]
            self._producer.flush(self._timeout_seconds + 1)
            # `flush` returns cleanly after a failed delivery.
            for receipt in receipts:
                receipt.get(timeout=0)

    def close(self) -> None:
        with suppress(errors.KafkaTimeoutError):  # over messages that were given up already
            self._producer.close(timeout=0)
