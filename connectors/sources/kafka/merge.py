"""Merging partitions by event time, or by height. Within a partition the order stays as it is."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from connectors.brokers.interface import Partition
from connectors.events import EventBatch, Kind
from connectors.stamps import UNSET_CLOCK

# Time or height, then offset, then partition: messages of one time that were dealt out to the
# partitions in turn come back in their first order.
_Key = tuple[float, float, Partition]
_FIRST: _Key = (-math.inf, -math.inf, Partition("", 0))
_LAST: _Key = (math.inf, math.inf, Partition("", 0))


class _Queue(NamedTuple):
    """The waiting records of one partition; never empty."""

    partition: Partition
    batch: EventBatch
    offsets: NDArray[np.int64]
    arrived: NDArray[np.float64]
    order: NDArray[np.float64]  # see `rising_times` and `rising_heights`

    def key(self, index: int) -> _Key:
        return float(self.order[index]), float(self.offsets[index]), self.partition

    def count_up_to(self, key: _Key) -> int:
        time, offset, partition = key
        start, stop = self.order.searchsorted(time), self.order.searchsorted(time, "right")
        ties = self.offsets[start:stop]
        return int(start + ties.searchsorted(offset + (self.partition <= partition)))

    def rest(self, start: int) -> _Queue:
        batch = self.batch.slice(start, len(self.batch))
        columns = self.offsets[start:], self.arrived[start:], self.order[start:]
        return _Queue(self.partition, batch, *columns)


class Merge:
    """Holds records back until no partition can have earlier ones."""

    def __init__(self) -> None:
        self._queues: dict[Partition, _Queue] = {}
        self._by_height = False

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
        self._queues[partition] = _Queue(partition, batch, offsets, arrived, batch.time)
        by_height = _is_one_chain([queue.batch for queue in self._queues.values()])
        for queue in self._queues.values():
            if queue.partition == partition or by_height != self._by_height:
                order = rising_heights(queue.batch) if by_height else rising_times(queue.batch.time)
                self._queues[queue.partition] = queue._replace(order=order)
        self._by_height = by_height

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
                times.append(queue.order[:count])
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


def _is_one_chain(batches: list[EventBatch]) -> bool:
    """Whether they hold only transactions and headers, and some have a height."""
    return all(
        batch.coins and (batch.is_transaction() | Kind.is_header(batch.kind)).all()
        for batch in batches
    ) and any(batch.height.max() >= 0 for batch in batches)


def rising_heights(batch: EventBatch) -> NDArray[np.float64]:
    """Heights that never fall. A record counts as no higher than those behind it.

    So the branch that a fork leaves goes before the one that replaces it.
    """
    heights = np.where(batch.height >= 0, batch.height, np.nan)
    rising = np.fmin.accumulate(heights[::-1])[::-1]
    return np.fmax.accumulate(np.where(np.isnan(rising), -np.inf, rising))


def rising_times(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Times that never fall, to merge by: the times themselves wherever they are in order.

    A record counts as no later than those behind it, so a stamp in the future cannot block its
    partition. A lone stamp in the past, a missing one, or any from 1970 takes a neighbour's time.
    """
    if (times >= UNSET_CLOCK).any():
        times = np.where(times < UNSET_CLOCK, np.nan, times)
    smoothed = times.copy()
    np.fmax(times[1:], times[:-1], out=smoothed[1:])
    rising = np.fmin.accumulate(smoothed[::-1])[::-1]
    return np.fmax.accumulate(np.where(np.isnan(rising), -np.inf, rising))
