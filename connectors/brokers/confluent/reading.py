"""Reading messages, and committing offsets."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from itertools import compress, count, groupby
from typing import Any

import confluent_kafka as native
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from connectors.brokers import interface
from connectors.brokers.confluent.connection import GROUP_FAULTS, Failures, leaders_of, open_client
from connectors.brokers.interface import (
    Chunk,
    Partition,
)
from connectors.brokers.settings import KafkaSettings

_WAIT_SECONDS = 0.02  # `consume` waits this long unless it gets all that it was asked for
_FETCHED: Any = native.Message


class Consumer:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        self._one_topic = len(set(settings.topics)) == 1
        self._consumer = open_client(
            native.Consumer,
            settings,
            self._failures,
            {
                "group.id": settings.group or "streamd",  # required, though it is never joined
                "socket.timeout.ms": interface.REQUEST_SECONDS * 1000,
                "enable.auto.commit": False,
                "enable.auto.offset.store": False,
                "auto.offset.reset": "error",
                "isolation.level": "read_committed",
                "enable.partition.eof": True,  # the only news of markers at a partition's end
                "check.crcs": True,
                "fetch.min.bytes": interface.FETCH_BYTES,
                "fetch.wait.max.ms": interface.FETCH_WAIT_MS,
                "fetch.queue.backoff.ms": 10,
                "receive.message.max.bytes": interface.MAX_RESPONSE_BYTES,
            },
        )

    def leaders(self, topic: str) -> dict[Partition, int]:
        with self._translated():
            return leaders_of(self._consumer, topic)

    def offsets(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        asked = _native(dict.fromkeys(partitions, time_ms))
        with self._translated():
            found = self._consumer.offsets_for_times(asked, interface.REQUEST_SECONDS)
            for mark in found:
                if mark.error:
                    raise KafkaException(mark.error)
        return {Partition(mark.topic, mark.partition): mark.offset for mark in found}

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        with self._translated():
            self._consumer.assign(_native(offsets))

    def pause(self, partitions: Collection[Partition]) -> None:
        with self._translated():
            self._consumer.pause([TopicPartition(*partition) for partition in partitions])

    def resume(self, partitions: Collection[Partition]) -> None:
        with self._translated():
            self._consumer.resume([TopicPartition(*partition) for partition in partitions])

    def fetch(self, limit: int) -> list[Chunk]:
        with self._translated():
            fetched = self._consumer.consume(limit, _WAIT_SECONDS)
            # Whatever answers next may be another log, so it must be checked before it is read.
            if self._failures.all_down:
                raise KafkaException(KafkaError(KafkaError._ALL_BROKERS_DOWN))
            return [chunk for run in self._runs(fetched) for chunk in _chunks(run)]

    def close(self) -> None:
        self._consumer.close()

    def _runs(self, fetched: list[Any]) -> Iterator[list[Any]]:
        """Stretches of one partition. Each pass over the messages runs in C."""
        topics = [fetched] if self._one_topic else (g for _, g in groupby(fetched, _FETCHED.topic))
        return (list(run) for topic in topics for _, run in groupby(topic, _FETCHED.partition))

    def _translated(self) -> AbstractContextManager[None]:
        # After a failure the caller starts afresh, so what this consumes is not lost.
        return self._failures.translated(partial(self._consumer.consume, 100))


class Group:
    def __init__(self, settings: KafkaSettings) -> None:
        self._failures = Failures()
        options = {
            "group.id": settings.group,
            "enable.auto.commit": False,
            # These two bound how long a commit waits for a coordinator.
            "session.timeout.ms": 2000,
            "socket.timeout.ms": interface.REQUEST_SECONDS * 1000,
        }
        self._consumer = open_client(native.Consumer, settings, self._failures, options)

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        with self._failures.translated():
            self._consumer.poll(0)  # renews a token
            for mark in self._consumer.commit(offsets=_native(offsets), asynchronous=False):
                if mark.error:
                    raise KafkaException(mark.error)

    def close(self) -> None:
        self._consumer.close()


def _native(offsets: Mapping[Partition, int]) -> list[TopicPartition]:
    return [TopicPartition(*partition, offset) for partition, offset in offsets.items()]


def _chunks(run: list[Any]) -> Iterator[Chunk]:
    """Errors, and the news that a partition's end was reached, come disguised as messages."""
    start = 0
    for stop in compress(count(), map(_FETCHED.error, run)):
        if start < stop:
            yield _chunk(run[start:stop])
        news = run[stop]
        if news.error().code() == KafkaError._PARTITION_EOF:
            yield Chunk(Partition(news.topic(), news.partition()), news.offset())
        elif news.error().code() not in GROUP_FAULTS:
            raise KafkaException(news.error())
        start = stop + 1
    if start < len(run):
        yield _chunk(run[start:] if start else run)


def _chunk(messages: list[Any]) -> Chunk:
    first, last = messages[0], messages[-1]
    offsets = map(_FETCHED.offset, messages)
    return Chunk(
        Partition(first.topic(), first.partition()),
        last.offset() + 1,
        list(map(_FETCHED.value, messages)),
        interface.offsets_between(first.offset(), last.offset(), offsets, len(messages)),
        interface.fingerprint(first.value(), first.timestamp()[1]),
        interface.fingerprint(last.value(), last.timestamp()[1]),
    )
