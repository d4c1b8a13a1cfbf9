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
_MESSAGE_BYTES = 48  # what Python spends on a message besides its value


@dataclass
class _Lane:
    """One partition."""

    start: PartitionOffset  # before the first queued chunk
    fetched: PartitionOffset  # after the last
    end: int = 0  # of the log, when the cluster was last asked
    heard: float = -math.inf
    chunks: deque[tuple[Chunk, int, PartitionOffset]] = field(default_factory=deque)
    bytes: int = 0
    messages: int = 0


class Delivery(NamedTuple):
    chunks: dict[Partition, list[Chunk]]
    bookmarks: dict[Partition, PartitionOffset]  # after these chunks
    behind: list[Partition]  # more is known to follow
    active: list[Partition]  # something came lately


class Inbox:
    def __init__(self, idle_seconds: float) -> None:
        self._idle_seconds = idle_seconds
        self._lanes: dict[Partition, _Lane] = {}
        self._changed = threading.Condition()
        self._news = False

    def bookmarks(self) -> dict[Partition, PartitionOffset]:
        """Where fetching goes on."""
        with self._changed:
            return {partition: lane.fetched for partition, lane in self._lanes.items()}

    def open(
        self, bookmarks: Mapping[Partition, PartitionOffset], ends: Mapping[Partition, int]
    ) -> None:
        """Set the partitions that are read. What is queued for one of them stays."""
        with self._changed:
            for partition, lane in self._lanes.items():
                lane.end = ends.get(partition, 0)
            for partition, bookmark in bookmarks.items():
                lane = self._lanes.setdefault(partition, _Lane(bookmark, bookmark, ends[partition]))
                if lane.fetched != bookmark:
                    lane.fetched = bookmark
                    lane.chunks.append((Chunk(partition, bookmark.next_offset), 0, bookmark))
            self._announce()

    def set_ends(self, ends: Mapping[Partition, int]) -> None:
        with self._changed:
            for partition, end in ends.items():
                self._lanes[partition].end = end

    def put(self, chunks: Iterable[Chunk]) -> None:
        now = time.monotonic()
        with self._changed:
            for chunk in chunks:
                lane = self._lanes[chunk.partition]
                size = sum(map(len, filter(None, chunk.values))) + _MESSAGE_BYTES * len(
                    chunk.values
                )
                lane.fetched = lane.fetched.after(chunk)
                lane.chunks.append((chunk, size, lane.fetched))
                lane.bytes += size
                lane.messages += len(chunk.values)
                if chunk.values:
                    # A burst after silence reaches one partition first: expect it on them all.
                    for woken in [lane] if self._active(now) else self._lanes.values():
                        woken.heard = now
                self._announce()

    def take(self, held: Mapping[Partition, int], limit: int) -> Delivery:
        """Enough chunks to bring each partition's `held` records up to its share of `limit`."""
        chunks: dict[Partition, list[Chunk]] = {}
        with self._changed:
            self._news = False
            share = max(limit // max(len(self._lanes), 1), 1)
            for partition, lane in self._lanes.items():
                room = share - held.get(partition, 0)
                while lane.chunks and room > 0:
                    chunk, size, lane.start = lane.chunks.popleft()
                    lane.bytes -= size
                    lane.messages -= len(chunk.values)
                    room -= len(chunk.values)
                    chunks.setdefault(partition, []).append(chunk)
            if chunks:
                self._announce()
            lanes = self._lanes.items()
            return Delivery(
                chunks,
                {partition: lane.start for partition, lane in lanes},
                [
                    key
                    for key, lane in lanes
                    if lane.messages or lane.fetched.next_offset < lane.end
                ],
                self._active(time.monotonic()),
            )

    def wait(self, seconds: float) -> None:
        """Until `take` may have something new to say."""
        with self._changed:
            self._changed.wait_for(lambda: self._news, seconds)

    def wait_for_room(self, seconds: float) -> bool:
        """Whether some partition is running low, so that fetching should go on."""
        with self._changed:
            low = self._share() // 4
            lanes = self._lanes.values()
            return self._changed.wait_for(lambda: any(it.bytes < low for it in lanes), seconds)

    def crowded(self, paused: set[Partition]) -> set[Partition]:
        """The partitions to pause. That costs a refetch, so each stays paused until half empty."""
        with self._changed:
            share = self._share()
            return {
                partition
                for partition, lane in self._lanes.items()
                if lane.bytes > (share // 2 if partition in paused else share)
            }

    def lag(self) -> int:
        with self._changed:
            lanes = self._lanes.values()
            return sum(it.messages + max(it.end - it.fetched.next_offset, 0) for it in lanes)

    def _share(self) -> int:
        return max(_BUDGET_BYTES // max(len(self._lanes), 1), _LEAST_SHARE_BYTES)

    def _active(self, now: float) -> list[Partition]:
        since = now - self._idle_seconds
        return [partition for partition, lane in self._lanes.items() if lane.heard > since]

    def _announce(self) -> None:
        self._news = True
        self._changed.notify_all()
