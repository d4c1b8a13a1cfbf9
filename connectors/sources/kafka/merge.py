"""Records of several partitions, put in order of event time. Each keeps its own order."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from connectors.brokers.interface import Partition
from connectors.events import EventBatch

# Time, then offset, then partition: messages of one time that were dealt out to the partitions
# in turn come back in their first order.
_Key = tuple[float, float, Partition]
_FIRST: _Key = (-math.inf, -math.inf, Partition("", 0))
_LAST: _Key = (math.inf, math.inf, Partition("", 0))


class _Queue(NamedTuple):
    """The waiting records of one partition; never empty."""

    partition: Partition
    batch: EventBatch
    offsets: NDArray[np.int64]
    arrived: NDArray[np.float64]
    times: NDArray[np.float64]  # see `rising_times`

    def key(self, index: int) -> _Key:
        return float(self.times[index]), float(self.offsets[index]), self.partition

    def count_up_to(self, key: _Key) -> int:
        time, offset, partition = key
        start, stop = self.times.searchsorted(time), self.times.searchsorted(time, "right")
        ties = self.offsets[start:stop]
        return int(start + ties.searchsorted(offset + (self.partition <= partition)))

    def rest(self, start: int) -> _Queue:
        batch = self.batch.slice(start, len(self.batch))
        columns = self.offsets[start:], self.arrived[start:], self.times[start:]
        return _Queue(self.partition, batch, *columns)


class Merge:
    """Holds records back until no partition can have earlier ones."""

    def __init__(self) -> None:
        self._queues: dict[Partition, _Queue] = {}

    def __len__(self) -> int:
        return sum(len(queue.batch) for queue in self._queues.values())

    def sizes(self) -> dict[Partition, int]:
        """How many records of each partition wait."""
        return {partition: len(queue.batch) for partition, queue in self._queues.items()}

    def held(self) -> Iterator[tuple[Partition, EventBatch, NDArray[np.int64]]]:
        """Each partition's waiting records, with their offsets."""
        return (queue[:3] for queue in self._queues.values())

    def add(
        self, partition: Partition, batch: EventBatch, offsets: NDArray[np.int64], now: float
    ) -> None:
        """Queue records, with the offset of each. `now` is monotonic seconds."""
        if not len(batch):
            return
        batch, arrived = batch.slice(0, len(batch)), np.full(len(batch), now)
        if earlier := self._queues.get(partition):
            batch = EventBatch.concat([earlier.batch, batch])
            offsets = np.concatenate([earlier.offsets, offsets])
            arrived = np.concatenate([earlier.arrived, arrived])
        # Offsets fall only where a topic was re-created.
        offsets = np.maximum.accumulate(offsets)
        times = rising_times(batch.time)
        self._queues[partition] = _Queue(partition, batch, offsets, arrived, times)

    def release(
        self, behind: Collection[Partition], active: Collection[Partition], overdue: float
    ) -> EventBatch:
        """The records that nothing still to come should precede.

        The partitions `behind` have unread messages, and are waited for without limit. The
        `active` ones may soon have more, but records that arrived before `overdue` go without them.
        """
        frontier = min(self._reach(behind), max(self._reach(active), self._last_before(overdue)))
        parts, offsets, times = [], [], []
        for partition, queue in sorted(self._queues.items()):
            if count := queue.count_up_to(frontier):
                parts.append(queue.batch.slice(0, count))
                offsets.append(queue.offsets[:count])
                times.append(queue.times[:count])
                if count < len(queue.batch):
                    self._queues[partition] = queue.rest(count)
                else:
                    del self._queues[partition]
        batch = EventBatch.concat(parts)
        if len(parts) <= 1:
            return batch
        order = np.concatenate(offsets).argsort(kind="stable")
        return batch.take(order[np.concatenate(times)[order].argsort(kind="stable")])

    def _reach(self, partitions: Collection[Partition]) -> _Key:
        """How far all of these partitions are known."""
        queues = map(self._queues.get, partitions)
        return min((queue.key(-1) if queue else _FIRST for queue in queues), default=_LAST)

    def _last_before(self, arrival: float) -> _Key:
        counts = ((q, int(q.arrived.searchsorted(arrival, "right"))) for q in self._queues.values())
        return max((queue.key(count - 1) for queue, count in counts if count), default=_FIRST)


def rising_times(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Times that never fall, to merge by: the times themselves wherever they are in order.

    A record counts as no later than those behind it, so a stamp in the future cannot block its
    partition. A lone stamp in the past, or a missing one, takes its neighbour's time.
    """
    smoothed = times.copy()
    np.fmax(times[1:], times[:-1], out=smoothed[1:])
    rising = np.fmin.accumulate(smoothed[::-1])[::-1]
    return np.fmax.accumulate(np.where(np.isnan(rising), -np.inf, rising))
