"""The Kafka source, as the polling thread sees it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from connectors.backoff import Backoff
from connectors.brokers import client_module
from connectors.brokers.interface import Chunk, Partition
from connectors.brokers.parts import Joiner
from connectors.brokers.security import check_access
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.events import EventBatch, Kind, Reject
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.kafka.committer import Committer
from connectors.sources.kafka.dead_letters import DeadLetters
from connectors.sources.kafka.inbox import Inbox, Taken
from connectors.sources.kafka.merge import Merge
from connectors.sources.kafka.position import HeldRecords, Position
from connectors.sources.kafka.reader import Reader
from connectors.sources.live import ChainProgress, LiveSource
from connectors.stamps import date_of, early_rejects, stamps_of

_RECHECK_SECONDS = 0.05  # waits run out without any news from the reader


class KafkaSource(LiveSource):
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
        self._joiners = dict(saved.parts)
        self._tolerance, self._notify = settings.clock_tolerance, notify
        self._taken: Taken | None = None  # from the inbox, and not yet all decoded
        self._trouble, self._retry_time = "", 0.0  # of decoding
        self._backoff = Backoff(0.1, 2.0)
        self._merge = Merge()
        self._progress: ChainProgress | None = None
        for held in saved.held:
            self._merge.add(held.partition, *held.unpack(), time.monotonic())
        self._block_arrival = time.monotonic()  # when a record of a block last left the merge
        self._held = self._count_held()
        self._refused: dict[str, bytes] = {}  # the messages behind the last batch's rejects
        self._dead_letters = None
        if settings.dead_letter_topic:
            self._dead_letters = DeadLetters(settings, saved.dead_letters, notify)
        self._inbox = Inbox(settings.idle_seconds)
        self._reader = Reader(settings, saved, self._inbox, notify)
        self._committer = Committer(settings, notify) if settings.group else None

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
                self._progress = _last_block(batch) or self._progress
                return batch
            self._inbox.wait(min(remaining, _RECHECK_SECONDS))

    def position(self) -> bytes:
        """Once connected, it holds the start of each partition even before anything is read."""
        unstarted = self._reader.unstarted  # first, as a partition leaves it after it is opened
        return Position(
            sorted((self._inbox.origins() | self._offsets).items()),
            self._decoder.saved(),
            [HeldRecords.of(*held) for held in self._merge.held()],
            self._dead_letters.waiting() if self._dead_letters else [],
            [(partition, it) for partition, it in sorted(self._joiners.items()) if it.pieces],
            sorted(unstarted.items()),
        ).encode()

    def commit(self, position: bytes) -> None:
        """Show a durable position to lag dashboards. Nothing is ever resumed from there."""
        if self._committer and (offsets := Position.decode(position).offsets):
            self._committer.commit({partition: it.next_offset for partition, it in offsets})

    def dead_letter(self, rejects: Iterable[Reject]) -> None:
        """Copy the last batch's refused messages to the dead-letter topic, if there is one."""
        if self._dead_letters:
            posted = set()
            for reject in rejects:
                excerpt = reject.excerpt.encode(errors="replace")
                letter = self._refused.get(reject.position, excerpt), reject.position
                if letter not in posted:  # a message may hold many records
                    posted.add(letter)
                    self._dead_letters.post(*letter, reject.reason)

    def progress(self) -> ChainProgress | None:
        """The last block returned since the start. The node's own height is not known here."""
        return self._progress

    def lag(self) -> int:
        """Messages not yet returned."""
        return self._inbox.lag() + self._held

    @property
    def connected(self) -> bool:
        return self._reader.connected

    @property
    def problem(self) -> str:
        stalled = ", ".join(map(str, self._inbox.stalled()))
        silent = stalled and f"{stalled} has unread messages, but the broker does not send them"
        return self._reader.problem or self._trouble or silent

    @property
    def unseen(self) -> str:
        return self._decoder.unseen

    @property
    def lost_messages(self) -> int:
        return self._reader.lost_messages

    @property
    def dead_letters_dropped(self) -> int:
        return self._dead_letters.dropped if self._dead_letters else 0

    def close(self) -> None:
        self._reader.close()
        if self._committer:
            self._committer.close()
        if self._dead_letters:
            self._dead_letters.close()

    def _advance(self) -> EventBatch:
        now = time.monotonic()
        if now < self._retry_time:
            time.sleep(_RECHECK_SECONDS)
            return EventBatch.empty()
        taken = self._taken or self._inbox.take(self._merge.sizes(), self._batch_records)
        if not taken.offsets:  # not yet connected: any partition may hold earlier records
            return EventBatch.empty()
        decoded, batch = [], EventBatch.empty()
        try:
            for partition, offset in taken.offsets.items():
                if chunks := [chunk for chunk in taken.chunks.get(partition, ()) if chunk.values]:
                    self._held += sum(len(chunk.values) for chunk in chunks)
                    decoded.append(self._decode(partition, chunks, now))
                taken.chunks.pop(partition, None)
                self._offsets[partition] = offset
        except OSError as error:  # a schema registry is away; the messages are tried again
            if not self._trouble:
                self._notify(f"cannot decode messages: {error}; trying again")
            self._taken, self._trouble = taken, f"cannot decode messages: {error}"
            self._retry_time = time.monotonic() + self._backoff.failed(error)
        else:
            self._taken, self._trouble = None, ""
            self._backoff.succeeded()
            batch = self._merge.release(taken.behind, taken.active, now - self._idle_seconds)
            batch = self._in_chain_order(batch, now, caught_up=not taken.behind)
        self._held = self._count_held()
        return replace(batch, rejects=tuple(reject for part in decoded for reject in part.rejects))

    def _in_chain_order(self, merged: EventBatch, now: float, caught_up: bool) -> EventBatch:
        """The newest block counts as whole once nothing of it has come for `idle_seconds`."""
        order = self._decoder.chain
        batch = order.push(merged)
        if merged.coins and (merged.height >= 0).any():
            self._block_arrival = now
        quiet = caught_up and now >= self._block_arrival + self._idle_seconds
        if quiet and order.waiting and (len(merged) or not len(self._merge)):
            return EventBatch.concat([batch, order.flush()])
        return batch

    def _count_held(self) -> int:
        order = self._decoder.chain
        return len(self._merge) + (max(order.held_records, 1) if order.waiting else 0)

    def _decode(self, partition: Partition, chunks: list[Chunk], now: float) -> EventBatch:
        """Put the chunks' records into the merge. The result has their rejects."""
        values = list(chain.from_iterable(chunk.values for chunk in chunks))
        offsets = np.concatenate([_array(chunk.offsets) for chunk in chunks])

        def locate(index: int) -> str:
            position = f"{partition}@{offsets[index]}"
            self._refused[position] = values[index] or b""
            return position

        before = self._joiners.get(partition, Joiner())
        joiner = Joiner(list(before.pieces), before.expected)
        incomplete = [f"{partition}@{offsets[index]}" for index in joiner.join(values)]
        batch, message_of_record = self._decoder.decode(
            values,
            locate,
            partition=str(partition),
            keys=list(chain.from_iterable(chunk.keys for chunk in chunks)),
            headers=list(chain.from_iterable(chunk.headers for chunk in chunks)),
        )
        self._joiners[partition] = joiner
        rejects = [Reject(at, "a message in parts lacks some of them", "") for at in incomplete]
        # Before the merge, where a stamp from the future would hold up its partition.
        kept, present = batch, time.time()
        if (is_early := stamps_of(batch) > present + self._tolerance).any():
            limit = f"kafka.clock_tolerance = {self._tolerance}"
            why = f"this machine's clock, {date_of(present)}, by more than {limit}"
            positions = [locate(index) for index in message_of_record[is_early]]
            rejects += early_rejects(batch.take(np.flatnonzero(is_early)), why, positions)
            kept = batch.take(np.flatnonzero(~is_early))
        self._merge.add(partition, kept, offsets[message_of_record[~is_early]], now)
        return replace(batch, rejects=(*batch.rejects, *rejects))


def _last_block(batch: EventBatch) -> ChainProgress | None:
    mined = np.flatnonzero((batch.height >= 0) & (batch.kind != Kind.STALE_BLOCK))
    if not len(mined):
        return None
    return ChainProgress(int(batch.height[mined[-1]]), None, float(batch.time[mined[-1]]))


def _array(offsets: Sequence[int]) -> NDArray[np.int64]:
    if isinstance(offsets, range):
        return np.arange(offsets.start, offsets.stop, dtype=np.int64)
    return np.array(offsets, np.int64)
