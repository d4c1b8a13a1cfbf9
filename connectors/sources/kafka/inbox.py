"""Fetched messages on their way from the reader's thread to the polling one."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from connectors.brokers.interface import Chunk, Partition
from connectors.sources.kafka.position import PartitionOffset

_BUDGET_BYTES = 64 << 20  # shared among the partitions
_LEAST_SHARE_BYTES = 2 << 20
_STALL_SECONDS = 30.0  # the others wait this long for a partition; Kafka replaces a leader in 10
_MESSAGE_BYTES = 48  # what Python spends on a message besides its value


@dataclass
class _Queue:
    """The fetched messages of one partition."""

    start: PartitionOffset  # before the first queued chunk
    fetched: PartitionOffset  # after the last
    end: int = 0  # of the log, when the cluster was last asked
    heard: float = -math.inf
    moved: float = field(default_factory=time.monotonic)  # when it last gave, or was caught up
    chunks: deque[tuple[Chunk, int, PartitionOffset]] = field(default_factory=deque)
    bytes: int = 0
    messages: int = 0

    def is_stalled(self, now: float) -> bool:
        """Its log has more, and none of that has come for a long time."""
        lacks = self.fetched.next_offset < self.end and not self.chunks
        return lacks and now - self.moved > _STALL_SECONDS

    def set_end(self, end: int) -> None:
        if self.fetched.next_offset >= self.end:
            self.moved = time.monotonic()
        self.end = end


class Taken(NamedTuple):
    """What one `take` gives."""

    chunks: dict[Partition, list[Chunk]]
    offsets: dict[Partition, PartitionOffset]  # after these chunks
    behind: list[Partition]  # more is known to follow, or may once it has a leader again
    active: list[Partition]  # something came lately


class Inbox:
    """A bounded queue for each partition. Safe to use from both threads."""

    def __init__(self, idle_seconds: float) -> None:
        self._idle_seconds = idle_seconds
        self._queues: dict[Partition, _Queue] = {}
        self._changed = threading.Condition()
        self._news = False
        self._origins: dict[Partition, PartitionOffset] = {}
        self._unreadable_since: dict[Partition, float] = {}

    def origins(self) -> dict[Partition, PartitionOffset]:
        """Where each partition was first opened."""
        with self._changed:
            return dict(self._origins)

    def stalled(self) -> list[Partition]:
        """The partitions whose unread messages do not come. Others no longer wait for them."""
        with self._changed:
            now = time.monotonic()
            return [partition for partition, it in self._queues.items() if it.is_stalled(now)]

    def offsets(self) -> dict[Partition, PartitionOffset]:
        """Where fetching goes on."""
        with self._changed:
            return {partition: queue.fetched for partition, queue in self._queues.items()}

    def open(
        self,
        offsets: Mapping[Partition, PartitionOffset],
        ends: Mapping[Partition, int],
        unreadable: Iterable[Partition],
    ) -> None:
        """Set the partitions that are read. What is queued for one of them stays."""
        with self._changed:
            now, earlier = time.monotonic(), self._unreadable_since
            self._unreadable_since = {key: earlier.get(key, now) for key in unreadable}
            for partition, queue in self._queues.items():
                queue.set_end(ends.get(partition, 0))
            for partition, offset in offsets.items():
                self._origins.setdefault(partition, offset)
                queue = self._queues.setdefault(partition, _Queue(offset, offset, ends[partition]))
                if queue.fetched != offset:
                    queue.fetched = offset
                    queue.chunks.append((Chunk(partition, offset.next_offset), 0, offset))
            self._announce()

    def set_ends(self, ends: Mapping[Partition, int]) -> None:
        """Note where each partition's log ends now."""
        with self._changed:
            for partition, end in ends.items():
                self._queues[partition].set_end(end)

    def put(self, chunks: Iterable[Chunk]) -> None:
        """Queue fetched chunks."""
        now = time.monotonic()
        with self._changed:
            for chunk in chunks:
                queue = self._queues[chunk.partition]
                size = sum(map(len, filter(None, chunk.values)))
                size += _MESSAGE_BYTES * len(chunk.values)
                queue.fetched = queue.fetched.after(chunk)
                queue.chunks.append((chunk, size, queue.fetched))
                queue.bytes += size
                queue.messages += len(chunk.values)
                if chunk.values:
                    # A burst after silence reaches one partition first: expect it on them all.
                    for woken in [queue] if self._active(now) else self._queues.values():
                        woken.heard = now
                self._announce()

    def take(self, held: Mapping[Partition, int], limit: int) -> Taken:
        """Enough chunks to bring each partition's `held` records up to its share of `limit`."""
        chunks: dict[Partition, list[Chunk]] = {}
        now = time.monotonic()
        with self._changed:
            self._news = False
            share = max(limit // max(len(self._queues), 1), 1)
            for partition, queue in self._queues.items():
                room = share - held.get(partition, 0)
                while queue.chunks and room > 0:
                    chunk, size, queue.start = queue.chunks.popleft()
                    queue.bytes -= size
                    queue.messages -= len(chunk.values)
                    room -= len(chunk.values)
                    queue.moved = now if chunk.values else queue.moved
                    chunks.setdefault(partition, []).append(chunk)
            if chunks:
                self._announce()
            offsets = {partition: queue.start for partition, queue in self._queues.items()}
            return Taken(chunks, offsets, self._behind(now), self._active(now))

    def wait(self, seconds: float) -> None:
        """Until `take` may have something new to say."""
        with self._changed:
            self._changed.wait_for(lambda: self._news, seconds)

    def wait_for_room(self, seconds: float) -> bool:
        """Whether some partition is running low, so that fetching should go on."""
        with self._changed:
            low = self._share() // 4
            queues = self._queues.values()
            return self._changed.wait_for(lambda: any(it.bytes < low for it in queues), seconds)

    def crowded(self, paused: set[Partition]) -> set[Partition]:
        """The partitions to pause. That costs a refetch, so each stays paused until half empty."""
        with self._changed:
            share = self._share()
            return {
                partition
                for partition, queue in self._queues.items()
                if queue.bytes > (share // 2 if partition in paused else share)
            }

    def lag(self) -> int:
        """Messages that are queued, or known of and not yet fetched."""
        with self._changed:
            queues = self._queues.values()
            return sum(it.messages + max(it.end - it.fetched.next_offset, 0) for it in queues)

    def _share(self) -> int:
        return max(_BUDGET_BYTES // max(len(self._queues), 1), _LEAST_SHARE_BYTES)

    def _behind(self, now: float) -> list[Partition]:
        unread = [
            partition
            for partition, it in self._queues.items()
            if (it.messages or it.fetched.next_offset < it.end) and not it.is_stalled(now)
        ]
        since = self._unreadable_since.items()
        return unread + [partition for partition, start in since if now - start < _STALL_SECONDS]

    def _active(self, now: float) -> list[Partition]:
        since = now - self._idle_seconds
        return [partition for partition, queue in self._queues.items() if queue.heard > since]

    def _announce(self) -> None:
        self._news = True
        self._changed.notify_all()
