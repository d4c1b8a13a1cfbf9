"""The thread that talks to the cluster, so that no fault of Kafka's ever blocks the engine.

Every surprise is met the same way: drop the connection, open another, and check each offset
against the log as it then is.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing

from connectors.backoff import Backoff
from connectors.brokers import interface, open_consumer
from connectors.brokers.interface import (
    EARLIEST,
    LATEST,
    AccessError,
    BrokerError,
    Chunk,
    Consumer,
    Partition,
)
from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.sources.kafka.inbox import Inbox
from connectors.sources.kafka.position import PartitionOffset, Position

_REFRESH_SECONDS = 2.0
_RECOGNISE_SECONDS = 0.2  # no topic is deleted, made and filled again in less
_FETCH_MESSAGES = 5000
_LONGEST_PAUSE_SECONDS = 2.0
_CURE = "Set kafka.on_data_loss=continue to read on from what is there, or use a new state folder"


class _MissingTopicError(BrokerError):
    pass


class _SilentLeaderError(BrokerError):
    pass


class Reader:
    """`problem` says what it is not reading, and why; `failure` is what ended it."""

    def __init__(
        self,
        settings: KafkaSettings,
        saved: Position,
        inbox: Inbox,
        notify: Callable[[str], None],
    ) -> None:
        self.connected = False
        self.problem = f"connecting to Kafka at {','.join(settings.brokers)}"
        self.failure: BaseException | None = None
        self.lost_messages = 0
        self._settings, self._inbox, self._notify = settings, inbox, notify
        self._topics = sorted(set(settings.topics))
        self._saved = dict(saved.offsets)
        self.unstarted = dict(saved.unstarted)  # replaced whole, for the polling thread to read
        self.unreadable: list[Partition] = []
        self._created_since: set[str] = set()  # topics that were missing: all in them is new
        self._replaced: set[Partition] = set()  # their offsets belong to an earlier log
        self._gone: set[Partition] = set()
        self._unverified: dict[Partition, PartitionOffset] = {}
        self._complaint = ""
        self._has_read = False
        self._cut_off = Backoff(_REFRESH_SECONDS, 60.0)  # a silent leader is slow to ask
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-reader", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(5 if self.connected else 0.1)

    def _run(self) -> None:
        backoff, pause = Backoff(0.05, _LONGEST_PAUSE_SECONDS), 0.0
        try:
            while not self._stopping.wait(pause):
                started = time.monotonic()
                self._try_session()
                if time.monotonic() - started > _LONGEST_PAUSE_SECONDS:
                    backoff.succeeded()
                pause = backoff.failed()
        except BaseException as error:  # raised again on the polling thread
            self.connected, self.problem, self.failure = False, str(error), error

    def _try_session(self) -> None:
        brokers = ",".join(self._settings.brokers)
        try:
            with closing(open_consumer(self._settings)) as consumer:
                self._session(consumer)
        except _MissingTopicError as error:
            self._complain(str(error), f"{error} at {brokers}; waiting for it")
        except AccessError as error:
            refusal = f"Kafka at {brokers} refused access: {error}"
            if not self._has_read:
                raise InputError(
                    f"{refusal}; check kafka.username, its password and ACLs"
                ) from None
            self._complain("refused", refusal)
        except _SilentLeaderError:
            return  # the next connection finds out which partitions can still be read
        except BrokerError as error:
            self._complain("away", f"cannot read from Kafka at {brokers}: {error}; trying again")

    def _complain(self, kind: str, problem: str) -> None:
        self.connected, self.problem = kind.startswith("without"), problem
        if kind != self._complaint and not self._stopping.is_set():
            self._notify(problem)
        self._complaint = kind

    def _session(self, consumer: Consumer) -> None:
        """Read until stopped, or until the partitions are no longer what they were."""
        ids = self._topic_ids(consumer)
        leaders = self._leaders(consumer)
        has_grown = self._assign(consumer, list(leaders), self._ends(consumer, leaders))
        if self._complaint != "refused":
            self._report(len(leaders), has_grown)
        started = refreshed = recognised = time.monotonic()
        end_time = math.inf
        if any(leaders[partition] >= 0 for partition in self.unreadable):
            end_time = started + self._cut_off.failed()
        else:
            self._cut_off.succeeded()
        paused: set[Partition] = set()
        untried = set(self._topics)  # only a fetch shows whether the account may read a topic
        while not self._stopping.is_set():
            paused = self._pause_crowded(consumer, paused)
            chunks = consumer.fetch(_FETCH_MESSAGES) if self._inbox.wait_for_room(0.1) else []
            now = time.monotonic()
            # Both clients go on at the old offset in a re-created topic, and say nothing.
            if now - recognised > (_RECOGNISE_SECONDS if chunks else _REFRESH_SECONDS):
                if self._topic_ids(consumer) != ids:
                    return
                recognised = time.monotonic()
            chunks = list(map(self._verified, chunks))
            if self._replaced:
                return
            untried -= {chunk.partition.topic for chunk in chunks}
            if not untried or now - started > interface.CONNECT_SECONDS:
                self._has_read = True
                if self._complaint == "refused":
                    self._report(len(leaders), has_grown)
            self._inbox.put(chunks)
            if now - refreshed > _REFRESH_SECONDS:
                if now > end_time or not self._refresh(consumer, leaders):
                    return
                refreshed = time.monotonic()

    def _report(self, partitions: int, has_grown: bool) -> None:
        if names := ", ".join(map(str, self.unreadable)):
            problem = f"no leader answers for {names}; the other partitions are read"
            self._complain(f"without {names}", problem)
            return
        if self._complaint or has_grown:
            self._notify(f"now reading {', '.join(self._topics)} (partitions: {partitions})")
        self.connected, self.problem, self._complaint = True, "", ""

    def _pause_crowded(self, consumer: Consumer, paused: set[Partition]) -> set[Partition]:
        if (crowded := self._inbox.crowded(paused)) != paused:
            consumer.pause(crowded - paused)
            consumer.resume(paused - crowded)
        return crowded

    def _topic_ids(self, consumer: Consumer) -> list[str]:
        return list(map(consumer.admin.topic_id, self._topics))

    def _leaders(self, consumer: Consumer) -> dict[Partition, int]:
        topics = {topic: consumer.admin.leaders(topic) for topic in self._topics}
        if missing := [topic for topic, leaders in topics.items() if not leaders]:
            self._created_since.update(missing)
            raise _MissingTopicError(f"there is no topic {', '.join(missing)}")
        return dict(sorted(item for leaders in topics.values() for item in leaders.items()))

    def _ends(self, consumer: Consumer, leaders: Mapping[Partition, int]) -> dict[Partition, int]:
        """Of the partitions whose leader answers. Raises `BrokerError` if there is none."""
        ends: dict[Partition, int] = {}
        failure = BrokerError("no partition has a leader")
        for broker in sorted({broker for broker in leaders.values() if broker >= 0}):
            try:
                ends |= consumer.offsets([it for it in leaders if leaders[it] == broker], LATEST)
            except AccessError:
                raise
            except BrokerError as error:
                failure = error
        if not ends:
            raise failure
        return ends

    def _refresh(self, consumer: Consumer, leaders: Mapping[Partition, int]) -> bool:
        """Whether all is as it was. A dead broker or a deleted topic looks like an idle one."""
        if self._leaders(consumer) != leaders:
            return False
        try:
            ends = consumer.offsets(sorted(leaders.keys() - self.unreadable), LATEST)
        except BrokerError as error:
            if len(set(leaders.values())) == 1:
                raise
            raise _SilentLeaderError from error
        offsets = self._inbox.offsets()
        if any(end < offsets[partition].next_offset for partition, end in ends.items()):
            return False
        self._inbox.set_ends(ends)
        return True

    def _assign(
        self, consumer: Consumer, partitions: list[Partition], ends: Mapping[Partition, int]
    ) -> bool:
        """Read those that have an end, each from where it was left if its log is still the same.

        Returns whether partitions have been added since they were last read.
        """
        known, firsts = self._saved | self._inbox.offsets(), consumer.offsets(ends.keys(), EARLIEST)
        for partition in sorted(known.keys() - partitions - self._gone):
            if partition.topic in self._topics:
                self._lose(f"{partition} no longer exists: the topic was re-created")
                self._gone.add(partition)
        old_topics = {partition.topic for partition in known} | self._created_since
        new = [partition for partition in partitions if partition.topic not in old_topics]
        starts = firsts | self._starts(consumer, new, ends)
        offsets = {
            key: self._checked(key, known[key], firsts[key], ends[key])
            if key in known and key not in self._replaced
            else PartitionOffset(starts[key])
            for key in sorted(ends)
        }
        self._replaced -= ends.keys()
        # Fetch each partition's last message again, where it still exists, to compare it.
        self._unverified = {k: it for k, it in offsets.items() if it.last_offset >= firsts[k]}
        next_offsets = {key: it.next_offset for key, it in offsets.items()}
        self.unreadable = sorted(set(partitions) - ends.keys())
        self._inbox.open(offsets, ends, self.unreadable)
        self.unstarted = {key: start for key, start in self.unstarted.items() if key not in ends}
        consumer.assign(next_offsets | {k: it.last_offset for k, it in self._unverified.items()})
        return bool(known and partitions - known.keys())

    def _starts(
        self, consumer: Consumer, new: list[Partition], ends: Mapping[Partition, int]
    ) -> dict[Partition, int]:
        """Where `kafka.start` puts partitions, if not at their beginning.

        For one that cannot be read yet, "end" is kept as the time of day.
        """
        starts, times = {}, dict(self.unstarted)
        if self._settings.start != "beginning":
            start = self._settings.start_time()
            time_ms = max(int((start.timestamp() if start else time.time()) * 1000), 0)
            starts = {key: ends[key] for key in new if key in ends and not start}
            self.unstarted = times = {key: time_ms for key in new if key not in starts} | times
        for time_ms in {times[key] for key in times.keys() & ends.keys()}:
            asked = [key for key in ends if times.get(key) == time_ms]
            for key, found in consumer.offsets(asked, time_ms).items():
                starts[key] = min(found, ends[key]) if found >= 0 else ends[key]
        return starts

    def _checked(
        self, partition: Partition, offset: PartitionOffset, first: int, end: int
    ) -> PartitionOffset:
        if offset.next_offset > end:
            self._lose(
                f"{partition} ends at offset {end}, but was read up to {offset.next_offset}: "
                "the topic was re-created or truncated"
            )
            return PartitionOffset(first)
        if offset.next_offset < first:
            self._lose(
                f"offsets {offset.next_offset} to {first - 1} of {partition} were deleted "
                "before they were read"
            )
            self.lost_messages += first - offset.next_offset
            return PartitionOffset(first)
        return offset

    def _verified(self, chunk: Chunk) -> Chunk:
        """The chunk without the message that was fetched only to recognise the log."""
        offset = self._unverified.pop(chunk.partition, None) if chunk.values else None
        # A later first message means that compaction took the last one, which proves nothing.
        if offset is None or chunk.offsets[0] >= offset.next_offset:
            return chunk
        if chunk.offsets[0] != offset.last_offset or chunk.first_fingerprint != offset.fingerprint:
            self._lose(
                f"{chunk.partition} has another message at offset {chunk.offsets[0]} than when "
                "it was read: the topic was re-created"
            )
            self._replaced.add(chunk.partition)
        return chunk.without_first()

    def _lose(self, what: str) -> None:
        if self._settings.on_data_loss == "stop":
            raise InputError(f"{what}. {_CURE}")
        self._notify(f"{what}; reading on from what is there")
