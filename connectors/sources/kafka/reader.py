"""The thread that talks to the cluster, so that no fault of Kafka's ever blocks the engine.

Every surprise is met the same way: drop the connection, open another, and check each offset
against the log as it then is.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress

from connectors.brokers import open_consumer
from connectors.brokers.interface import (
    EARLIEST,
    LATEST,
    AccessError,
    BrokerError,
    Chunk,
    Consumer,
    Partition,
)
from connectors.errors import InputError
from connectors.sources.kafka.inbox import Inbox
from connectors.sources.kafka.position import PartitionOffset
from connectors.sources.settings import KafkaSettings

_REFRESH_SECONDS = 2.0
_FETCH_MESSAGES = 5000
_LONGEST_PAUSE_SECONDS = 2.0
_CURE = "Set kafka.on_data_loss=continue to read on from what is there, or use a new state folder"


class _MissingTopicError(BrokerError):
    pass


class Reader:
    """`problem` says why it is not reading; `failure` is what ended it."""

    def __init__(
        self,
        settings: KafkaSettings,
        offsets: Mapping[Partition, PartitionOffset],
        inbox: Inbox,
        notify: Callable[[str], None],
    ) -> None:
        self.problem = f"connecting to Kafka at {','.join(settings.brokers)}"
        self.failure: BaseException | None = None
        self.lost_messages = 0
        self._settings, self._inbox, self._notify = settings, inbox, notify
        self._topics = sorted(set(settings.topics))
        self._saved = dict(offsets)
        self._created_since: set[str] = set()  # topics that were missing: all in them is new
        self._replaced: set[Partition] = set()  # their offsets belong to an earlier log
        self._gone: set[Partition] = set()
        self._unverified: dict[Partition, PartitionOffset] = {}
        self._commits: list[Mapping[Partition, int]] = []
        self._complaint = ""
        self._ever_connected = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-reader", daemon=True)
        self._thread.start()

    def commit(self, offsets: Mapping[Partition, int]) -> None:
        """Commit these offsets to the group soon, in place of any that still wait."""
        self._commits[:] = [offsets]

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(0.1 if self.problem else 5)

    def _run(self) -> None:
        pause = 0.0
        try:
            while not self._stopping.wait(pause):
                started = time.monotonic()
                self._try_session()
                lasted = time.monotonic() - started > _LONGEST_PAUSE_SECONDS
                pause = 0.05 if lasted else min(2 * pause + 0.05, _LONGEST_PAUSE_SECONDS)
        except BaseException as error:  # raised again on the polling thread
            self.problem, self.failure = str(error), error

    def _try_session(self) -> None:
        brokers = ",".join(self._settings.brokers)
        try:
            with closing(open_consumer(self._settings)) as consumer:
                self._session(consumer)
        except _MissingTopicError as error:
            self._complain(str(error), f"{error} at {brokers}; waiting for it")
        except AccessError as error:
            refusal = f"Kafka at {brokers} refused access: {error}"
            if not self._ever_connected:
                raise InputError(
                    f"{refusal}; check kafka.username, its password and ACLs"
                ) from None
            self._complain("refused", refusal)
        except BrokerError as error:
            self._complain("away", f"cannot read from Kafka at {brokers}: {error}; trying again")

    def _complain(self, kind: str, problem: str) -> None:
        self.problem = problem
        if kind != self._complaint and not self._stopping.is_set():
            self._notify(problem)
        self._complaint = kind

    def _session(self, consumer: Consumer) -> None:
        """Read until stopped, or until the partitions are no longer what they were."""
        partitions = self._partitions(consumer)
        self._assign(consumer, partitions)
        paused: set[Partition] = set()
        refresh_time = time.monotonic() + _REFRESH_SECONDS
        while not self._stopping.is_set():
            if (crowded := self._inbox.crowded(paused)) != paused:
                consumer.pause(crowded - paused)
                consumer.resume(paused - crowded)
                paused = crowded
            if self._inbox.wait_for_room(0.1):
                chunks = list(map(self._verified, consumer.fetch(_FETCH_MESSAGES)))
                if self._replaced:
                    return
                self._inbox.put(chunks)
            self._send_commit(consumer)
            if time.monotonic() > refresh_time:
                if not self._refresh(consumer, partitions):
                    return
                refresh_time = time.monotonic() + _REFRESH_SECONDS
        self._send_commit(consumer)

    def _partitions(self, consumer: Consumer) -> list[Partition]:
        counts = {topic: consumer.count_partitions(topic) for topic in self._topics}
        if missing := [topic for topic, count in counts.items() if not count]:
            self._created_since.update(missing)
            raise _MissingTopicError(f"there is no topic {', '.join(missing)}")
        return [Partition(topic, n) for topic, count in counts.items() for n in range(count)]

    def _refresh(self, consumer: Consumer, partitions: list[Partition]) -> bool:
        """Whether all is as it was. A dead broker or a deleted topic looks like an idle one."""
        if self._partitions(consumer) != partitions:
            return False
        ends = consumer.offsets(partitions, LATEST)
        offsets = self._inbox.offsets()
        if any(end < offsets[partition].next_offset for partition, end in ends.items()):
            return False
        self._inbox.set_ends(ends)
        return True

    def _assign(self, consumer: Consumer, partitions: list[Partition]) -> None:
        known = self._saved | self._inbox.offsets()
        firsts, ends = consumer.offsets(partitions, EARLIEST), consumer.offsets(partitions, LATEST)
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
            for key in partitions
        }
        self._replaced.clear()
        # Fetch each partition's last message again, where it still exists, to compare it.
        self._unverified = {k: it for k, it in offsets.items() if it.last_offset >= firsts[k]}
        next_offsets = {key: it.next_offset for key, it in offsets.items()}
        self._inbox.open(offsets, ends)
        consumer.assign(
            next_offsets | {key: it.last_offset for key, it in self._unverified.items()}
        )
        if self._complaint or (known and partitions - known.keys()):
            self._notify(f"now reading {', '.join(self._topics)} (partitions: {len(partitions)})")
        self.problem, self._complaint, self._ever_connected = "", "", True

    def _starts(
        self, consumer: Consumer, partitions: list[Partition], ends: Mapping[Partition, int]
    ) -> dict[Partition, int]:
        """Where `kafka.start` puts these partitions, if not at their beginning."""
        if not partitions or self._settings.start == "beginning":
            return {}
        start = self._settings.start_time()
        found = (
            consumer.offsets(partitions, max(int(start.timestamp() * 1000), 0)) if start else ends
        )
        return {
            key: min(found[key], ends[key]) if found[key] >= 0 else ends[key] for key in partitions
        }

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
        if (chunk.offsets[0], chunk.first_fingerprint) != (
            offset.last_offset,
            offset.fingerprint,
        ):
            self._lose(
                f"{chunk.partition} has another message at offset {chunk.offsets[0]} than when "
                "it was read: the topic was re-created"
            )
            self._replaced.add(chunk.partition)
        return chunk._replace(values=chunk.values[1:], offsets=chunk.offsets[1:])

    def _lose(self, what: str) -> None:
        if self._settings.on_data_loss == "stop":
            raise InputError(f"{what}. {_CURE}")
        self._notify(f"{what}; reading on from what is there")

    def _send_commit(self, consumer: Consumer) -> None:
        if self._commits and self._settings.group:
            # Only dashboards read these offsets, and the next checkpoint commits again.
            with suppress(BrokerError):
                consumer.commit(self._commits.pop())
