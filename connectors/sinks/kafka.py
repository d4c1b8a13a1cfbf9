"""Alerts to a Kafka topic: one JSON message each, keyed by id, so that each stays in order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import msgspec

from connectors.brokers import open_producer
from connectors.brokers.interface import BrokerError, Message, Producer
from connectors.brokers.security import check_access
from connectors.errors import InputError
from connectors.sinks.sink import Alerts, BaseSinkSettings, Sink
from connectors.sources.settings import KafkaSettings, check_topic

_MAX_BYTES = 900_000  # a message that the broker refuses would hold up all later ones


class TopicSettings(BaseSinkSettings, frozen=True):
    """Its key in `[alerts]`."""

    topic: str = ""  # a Kafka topic on the brokers of [kafka]

    def __post_init__(self) -> None:
        if self.topic:
            check_topic(self.topic)

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        return [KafkaSink(self, kafka)] if self.topic else []


class KafkaSink:
    """Connects when it first sends, and creates the topic if need be."""

    name = "kafka"
    pages = False
    resend_seconds: float | None = None

    def __init__(self, settings: TopicSettings, kafka: KafkaSettings) -> None:
        check_access(kafka)
        if settings.topic in kafka.topics:
            raise InputError("alerts.topic must not be one of the topics that are read")
        self._settings, self._kafka = settings, kafka
        self._producer: Producer | None = None

    def send(self, alerts: Alerts) -> None:
        from connectors.brokers.topics import ensure_topic  # loads a client, which is slow

        try:
            if self._producer is None:
                ensure_topic(self._kafka, self._settings.topic)
                self._producer = open_producer(self._kafka, self._settings.timeout_seconds)
            self._producer.send(self._settings.topic, map(_message, alerts))
        except (BrokerError, InputError) as error:
            self.close()
            raise OSError(f"cannot write to the topic {self._settings.topic}: {error}") from error

    def close(self) -> None:
        if self._producer is not None:
            self._producer.close()
            self._producer = None


def _message(alert: Mapping[str, Any]) -> Message:
    value = msgspec.json.encode(alert)
    if len(value) > _MAX_BYTES:
        value = msgspec.json.encode({**alert, "members": [], "evidence": [], "truncated": True})
    return Message(value, alert["id"].encode())
