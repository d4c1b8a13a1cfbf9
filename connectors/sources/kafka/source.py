"""The Kafka source, as the polling thread sees it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from connectors.brokers import client_module
from connectors.brokers.interface import Chunk, Partition
from connectors.brokers.security import check_access
from connectors.errors import InputError
from connectors.events import EventBatch, Reject
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.kafka.dead_letters import DeadLetters
from connectors.sources.kafka.inbox import Inbox
from connectors.sources.kafka.merge import Merge
from connectors.sources.kafka.position import HeldRecords, Position
from connectors.sources.kafka.reader import Reader
from connectors.sources.settings import KafkaSettings

_RECHECK_SECONDS = 0.05  # waits run out without any news from the reader


class KafkaSource:
    """Every partition of some topics. It never waits for a broker, and never ends."""

    def __init__(
        self,
        settings: KafkaSettings,
        input_settings: InputSettings,
        *,
        position: bytes | None = None,
        notify: Callable[[str], None],
    ) -> None:
        check_access(settings)
        client_module(settings)
        if not settings.topics:
            raise InputError("no topic is named; give --topic NAME or set kafka.topics")
        saved = Position.decode(position) if position else Position()
        self._idle_seconds = settings.idle_seconds
        self._batch_records = input_settings.batch_records
        self._decoder = MessageDecoder(input_settings, notify, saved.decoder)
        self._offsets = dict(saved.offsets)
        self._merge = Merge()
        for held in saved.held:
            self._merge.add(held.partition, *held.unpack(), time.monotonic())
        self._held = len(self._merge)
        self._refused: dict[str, bytes] = {}  # the messages behind the last batch's rejects
        self._dead_letters = (
            DeadLetters(settings, saved.dead_letters, notify)
            if settings.dead_letter_topic
            else None
        )
        self._inbox = Inbox(settings.idle_seconds)
        self._reader = Reader(settings, self._offsets, self._inbox, notify)

    def poll(self, timeout_seconds: float) -> EventBatch:
        """Raises `InputError` if messages were lost, or if access was refused from the start."""
        deadline = time.monotonic() + timeout_seconds
        self._refused = {}
        while True:
            if self._reader.failure:
                raise self._reader.failure
            batch = self._advance()
            remaining = deadline - time.monotonic()
            if len(batch) or batch.rejects or batch.unresolved or remaining <= 0:
                return batch
            self._inbox.wait(min(remaining, _RECHECK_SECONDS))

    def position(self) -> bytes:
        return Position(
            sorted(self._offsets.items()),
            self._decoder.saved(),
            [HeldRecords.of(*held) for held in self._merge.held()],
            self._dead_letters.waiting() if self._dead_letters else [],
        ).encode()

    def commit(self, position: bytes) -> None:
        """Show a durable position to lag dashboards. Nothing is ever resumed from there."""
        if offsets := Position.decode(position).offsets:
            self._reader.commit({partition: it.next_offset for partition, it in offsets})

    def dead_letter(self, rejects: Iterable[Reject]) -> None:
        """Copy the last batch's refused messages to the dead-letter topic, if there is one."""
        if self._dead_letters:
            for reject in rejects:
                value = self._refused.get(reject.position, reject.excerpt.encode(errors="replace"))
                self._dead_letters.post(value, reject.position, reject.reason)

    def lag(self) -> int:
        """Messages not yet returned."""
        return self._inbox.lag() + self._held

    @property
    def connected(self) -> bool:
        return not self._reader.problem

    @property
    def problem(self) -> str:
        return self._reader.problem

    @property
    def lost_messages(self) -> int:
        return self._reader.lost_messages

    @property
    def dead_letters_dropped(self) -> int:
        return self._dead_letters.dropped if self._dead_letters else 0

    def close(self) -> None:
        self._reader.close()
        if self._dead_letters:
            self._dead_letters.close()

    def _advance(self) -> EventBatch:
        now = time.monotonic()
        taken = self._inbox.take(self._merge.sizes(), self._batch_records)
        if not taken.offsets:  # not yet connected: any partition may hold earlier records
            return EventBatch.empty()
        decoded = []
        for partition, offset in taken.offsets.items():
            if chunks := [chunk for chunk in taken.chunks.get(partition, ()) if chunk.values]:
                self._held += sum(len(chunk.values) for chunk in chunks)
                decoded.append(self._decode(partition, chunks, now))
            self._offsets[partition] = offset
        batch = self._merge.release(taken.behind, taken.active, now - self._idle_seconds)
        self._held = len(self._merge)
        return replace(
            batch,
            rejects=tuple(reject for part in decoded for reject in part.rejects),
            unresolved=sum(part.unresolved for part in decoded),
        )

    def _decode(self, partition: Partition, chunks: list[Chunk], now: float) -> EventBatch:
        values = list(chain.from_iterable(chunk.values for chunk in chunks))
        offsets = np.concatenate([_array(chunk.offsets) for chunk in chunks])

        def locate(index: int) -> str:
            position = f"{partition}@{offsets[index]}"
            self._refused[position] = values[index] or b""
            return position

        batch, message_of_record = self._decoder.decode(values, locate)
        self._merge.add(partition, batch, offsets[message_of_record], now)
        return batch


def open_source(
    settings: KafkaSettings,
    input_settings: InputSettings,
    position: bytes | None,
    notify: Callable[[str], None],
) -> KafkaSource:
    """What the table of sources calls."""
    return KafkaSource(settings, input_settings, position=position, notify=notify)


def _array(offsets: Sequence[int]) -> NDArray[np.int64]:
    if isinstance(offsets, range):
        return np.arange(offsets.start, offsets.stop, dtype=np.int64)
    return np.array(offsets, np.int64)
