"""Alerts to a Kafka topic: one JSON message each, keyed by id, so that each stays in order."""

from __future__ import annotations

import msgspec

from connectors.brokers import open_producer
from connectors.brokers.interface import (
    MESSAGE_BYTES,
    BrokerError,
    Message,
    Producer,
    TooLargeError,
)
from connectors.brokers.security import check_access
from connectors.brokers.settings import KafkaSettings, check_topic
from connectors.brokers.topics import ensure_topic
from connectors.errors import InputError
from connectors.sinks.sink import Alerts, BaseSinkSettings, DeliveryError, Sink


class TopicSettings(BaseSinkSettings, frozen=True):
    """Its key in `[alerts]`."""

    topic: str = ""  # a Kafka topic on the brokers of [kafka]

    def __post_init__(self) -> None:
        if self.topic:
            check_topic(self.topic)

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        return [KafkaSink(self, kafka)] if self.topic else []


class KafkaSink(Sink):
    """Connects when it first sends, and creates the topic if need be."""

    name = "kafka"

    def __init__(self, settings: TopicSettings, kafka: KafkaSettings) -> None:
        check_access(kafka)
        if settings.topic in kafka.topics:
            raise InputError("alerts.topic must not be one of the topics that are read")
        self._settings, self._kafka = settings, kafka
        self._producer: Producer | None = None

    def send(self, alerts: Alerts) -> None:
        messages = [Message(msgspec.json.encode(alert), alert["id"].encode()) for alert in alerts]
        if any(len(message.value or b"") > MESSAGE_BYTES for message in messages):
            raise DeliveryError(f"a message may have {MESSAGE_BYTES:,} bytes", "alerts")
        try:
            if self._producer is None:
                ensure_topic(self._kafka, self._settings.topic)
                self._producer = open_producer(self._kafka, self._settings.timeout_seconds)
            self._producer.send(self._settings.topic, messages)
        except TooLargeError as error:
            raise DeliveryError(f"too large for the topic: {error}", "alerts") from error
        except (BrokerError, InputError) as error:
            self.close()
            raise OSError(f"cannot write to the topic {self._settings.topic}: {error}") from error

    def close(self) -> None:
        if self._producer is not None:
            self._producer.close()
            self._producer = None
