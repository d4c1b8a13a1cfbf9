"""The source's position, as a checkpoint holds it."""

from __future__ import annotations

import msgspec
import numpy as np
from msgspec import field

from connectors import packing
from connectors.arrays import Array
from connectors.brokers.interface import Chunk, Partition
from connectors.brokers.parts import Joiner
from connectors.events import EventBatch
from connectors.sources.live import SavedPosition


class PartitionOffset(msgspec.Struct, frozen=True):
    """How far a partition has been read, and the last message, to know the log again by."""

    next_offset: int
    last_offset: int = -1
    fingerprint: int = 0

    def after(self, chunk: Chunk) -> PartitionOffset:
        if chunk.values:
            return PartitionOffset(chunk.next_offset, chunk.offsets[-1], chunk.last_fingerprint)
        next_offset = max(self.next_offset, chunk.next_offset)
        return PartitionOffset(next_offset, self.last_offset, self.fingerprint)


class DeadLetter(msgspec.Struct, frozen=True):
    """A refused message on its way to the dead-letter topic."""

    value: bytes
    position: str
    reason: str
    size: int  # of the whole message, of which `value` may be the start


class HeldRecords(msgspec.Struct, frozen=True):
    """Records that were decoded and still wait for their turn."""

    partition: Partition
    offsets: bytes
    records: bytes

    @classmethod
    def of(cls, partition: Partition, batch: EventBatch, offsets: Array) -> HeldRecords:
        return cls(partition, offsets.astype("<i8").tobytes(), packing.pack(batch))

    def unpack(self) -> tuple[EventBatch, Array]:
        return packing.unpack(self.records), np.frombuffer(self.offsets, "<i8").copy()


class Position(SavedPosition, frozen=True):
    """Each message before `offsets` has been returned, or waits in `held` or `dead_letters`."""

    magic, place = b"kafka", "Kafka"

    offsets: list[tuple[Partition, PartitionOffset]] = field(default=[], name="bookmarks")
    decoder: bytes | None = None
    held: list[HeldRecords] = field(default_factory=list)
    dead_letters: list[DeadLetter] = field(default=[], name="letters")
    # Of values whose last part has not come.
    parts: list[tuple[Partition, Joiner]] = field(default_factory=list)
    # Partitions that could not be read when their topic was first started, and the time to start.
    unstarted: list[tuple[Partition, int]] = field(default_factory=list)
