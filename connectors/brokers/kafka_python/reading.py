"""Reading messages, and committing offsets."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.structs import OffsetAndMetadata

from connectors.brokers import interface
from connectors.brokers.interface import (
    BrokerError,
    Chunk,
    Partition,
)
from connectors.brokers.kafka_python.connection import connect, translated
from connectors.brokers.kafka_python.writing import Admin
from connectors.brokers.settings import KafkaSettings

_VALUE, _OFFSET = attrgetter("value"), attrgetter("offset")


class Consumer:
    def __init__(self, settings: KafkaSettings) -> None:
        self._next: dict[Partition, int] = {}
        with ExitStack() as stack:
            # The consumer's own metadata calls are cached, or wait for ever on a dead broker.
            self._admin = Admin(settings)
            stack.callback(self._admin.close)
            self._consumer = connect(
                KafkaConsumer,
                settings,
                enable_auto_commit=False,
                auto_offset_reset="none",
                isolation_level="read_committed",
                fetch_min_bytes=interface.FETCH_BYTES,
                fetch_max_wait_ms=interface.FETCH_WAIT_MS,
                receive_message_max_bytes=interface.MAX_RESPONSE_BYTES,
                metrics_enabled=False,
            )
            stack.pop_all()

    def leaders(self, topic: str) -> dict[Partition, int]:
        return self._admin.leaders(topic)

    def offsets(self, partitions: Collection[Partition], time_ms: int) -> dict[Partition, int]:
        asked = _native(partitions)
        with translated(), _all_answered():
            if time_ms == interface.EARLIEST:
                found = self._consumer.beginning_offsets(asked)
            elif time_ms == interface.LATEST:
                found = self._consumer.end_offsets(asked)
            else:
                marks = self._consumer.offsets_for_times(dict.fromkeys(asked, time_ms))
                found = {key: mark.offset if mark else -1 for key, mark in marks.items()}
        return {Partition(*key): offset for key, offset in found.items()}

    def assign(self, offsets: Mapping[Partition, int]) -> None:
        self._next = dict(offsets)
        self._consumer.assign(_native(offsets))
        for partition, offset in offsets.items():
            self._consumer.seek(TopicPartition(*partition), offset)

    def pause(self, partitions: Collection[Partition]) -> None:
        self._consumer.pause(*_native(partitions))

    def resume(self, partitions: Collection[Partition]) -> None:
        self._consumer.resume(*_native(partitions))

    def fetch(self, limit: int) -> list[Chunk]:
        chunks = []
        with translated():
            fetched = self._consumer.poll(interface.FETCH_WAIT_MS, limit)
            for partition, known in self._next.items():
                key = TopicPartition(*partition)
                if records := fetched.get(key):
                    chunks.append(_chunk(partition, records))
                elif (position := self._consumer.position(key, timeout_ms=0) or 0) > known:
                    chunks.append(Chunk(partition, position))
        self._next.update((chunk.partition, chunk.next_offset) for chunk in chunks)
        return chunks

    def close(self) -> None:
        self._admin.close()
        self._consumer.close(autocommit=False, timeout_ms=1000)


class Group:
    def __init__(self, settings: KafkaSettings) -> None:
        self._consumer = connect(
            KafkaConsumer,
            settings,
            group_id=settings.group,
            enable_auto_commit=False,
            metrics_enabled=False,
        )

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        marks = {TopicPartition(*key): OffsetAndMetadata(at, "", -1) for key, at in offsets.items()}
        with translated():
            self._consumer.commit(marks, timeout_ms=2000)

    def close(self) -> None:
        self._consumer.close(autocommit=False, timeout_ms=1000)


@contextmanager
def _all_answered() -> Iterator[None]:
    try:
        yield
    except KeyError as error:  # kafka-python's word for a partition that lost its leader meanwhile
        raise BrokerError(f"no offset for {error}") from error


def _native(partitions: Iterable[Partition]) -> list[TopicPartition]:
    return [TopicPartition(*partition) for partition in partitions]


def _chunk(partition: Partition, records: list[Any]) -> Chunk:
    first, last = records[0], records[-1]
    return Chunk(
        partition,
        last.offset + 1,
        list(map(_VALUE, records)),
        interface.offsets_between(first.offset, last.offset, map(_OFFSET, records), len(records)),
        interface.fingerprint(first.value, first.timestamp),
        interface.fingerprint(last.value, last.timestamp),
    )
