"""Creating a topic, and sending a log's messages to it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from typing import NamedTuple

from connectors.brokers import open_admin, open_producer
from connectors.brokers.interface import REQUEST_SECONDS, AccessError, Admin, BrokerError, Message
from connectors.brokers.parts import parts_of
from connectors.brokers.settings import KafkaSettings
from connectors.wording import counted

_BATCH_MESSAGES = 20_000
_BATCH_BYTES = 16 << 20
_BATCH_SECONDS = 0.5
TIMEOUT_SECONDS = 60


class Topic(NamedTuple):
    partitions: int
    created: bool
    keeps_everything: bool  # no message is deleted for its age


def ensure_topic(
    settings: KafkaSettings, name: str, partitions: int = -1, *, keep_everything: bool = False
) -> Topic:
    """The topic as it is, or newly created. -1 partitions is the cluster's default.

    Its retention is only looked at with `keep_everything`, as that needs a right of its own.
    """
    with closing(open_admin(settings)) as admin:
        configs = {"retention.ms": "-1"} if keep_everything else {}
        created = not admin.leaders(name) and admin.create(name, partitions, configs)
        count, keeps = _await_partitions(admin, name), created and keep_everything
        if keep_everything and not created:
            with suppress(AccessError):
                keeps = admin.config(name, "retention.ms") == "-1"
        return Topic(count, created, keeps)


def _await_partitions(admin: Admin, name: str) -> int:
    deadline = time.monotonic() + REQUEST_SECONDS
    while not (found := admin.leaders(name)):
        if time.monotonic() > deadline:
            raise BrokerError(f'the topic "{name}" was created, but the brokers do not list it')
        time.sleep(0.05)
    return len(found)


class Destination(NamedTuple):
    """The topic that `produce` writes to."""

    settings: KafkaSettings
    name: str
    partitions: int | None  # if it has to be created; 1 by default
    notify: Callable[[str], None]

    def ensure(self) -> Topic:
        """The topic as it is, or newly created so that it keeps everything."""
        found = ensure_topic(self.settings, self.name, self.partitions or 1, keep_everything=True)
        partitions = counted(found.partitions, "partition")
        if found.created:
            self.notify(f"created the topic {self.name} with {partitions}")
        elif self.partitions not in (None, found.partitions):
            self.notify(f"the topic {self.name} exists, and keeps its {partitions}")
        return found


def load(
    settings: KafkaSettings, name: str, topic: Topic, log: Iterable[tuple[bytes, float]]
) -> Iterator[int]:
    """Send each `(value, event time)`, and yield how many the cluster has acknowledged so far."""
    sent = 0
    with closing(open_producer(settings, TIMEOUT_SECONDS)) as producer:
        for batch in _batches(dealt(topic, log)):
            producer.send(name, batch)
            sent += len(batch)
            yield sent


def dealt(topic: Topic, log: Iterable[tuple[bytes, float]], turn: int = 0) -> Iterator[Message]:
    """The log as messages, dealt out to the partitions in turn from partition `turn`.

    That is the order in which the source merges records of one time.

    Retention goes by a message's timestamp, so a broker would delete last year's events within
    minutes unless the topic keeps everything. It also refuses timestamps in the future.
    """
    now = time.time()
    for index, (value, event_time) in enumerate(log, turn):
        stamped = topic.keeps_everything and 1 <= event_time <= now
        time_ms = round(event_time * 1000) if stamped else None
        for part in parts_of(value):
            yield Message(part, None, index % topic.partitions, time_ms)


def _batches(messages: Iterable[Message]) -> Iterator[list[Message]]:
    batch: list[Message] = []
    size, due = 0, time.monotonic() + _BATCH_SECONDS
    for message in messages:
        batch.append(message)
        size += len(message.value or b"")
        if len(batch) == _BATCH_MESSAGES or size > _BATCH_BYTES or time.monotonic() > due:
            yield batch
            batch, size, due = [], 0, time.monotonic() + _BATCH_SECONDS
    if batch:
        yield batch
