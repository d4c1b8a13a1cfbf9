"""A seeded Bitcoin-like stream with planted groups, for the demo, tests and benchmarks."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

import numpy as np

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.sources.live import LiveSource
from connectors.sources.synthetic.groups import Planted
from connectors.sources.synthetic.stream import WATCHED, Plan, Stream
from connectors.sources.synthetic.transactions import HUBS
from connectors.tags import Tag

_DEMO_HEAD_START_SECONDS = 600


class SyntheticSource(LiveSource):
    """`per_second` ordinary transactions, and a new group every `group_seconds`.

    A theft is laundered beside one group in `layering_every`, if that is 2 or more.
    It ends after `transactions`, or never. `paced` holds each one back until the wall clock reaches
    its time.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        transactions: int | None = None,
        per_second: float = 7.0,
        start_time: float = 1_700_000_000.0,
        paced: bool = False,
        batch_records: int = 16_384,
        hop_seconds: float = 120.0,
        group_seconds: float = 600.0,
        layering_every: int = 0,
    ) -> None:
        if not min(per_second, hop_seconds, group_seconds, batch_records) > 0:
            raise InputError("the synthetic stream's rates, spans and batch size must be above 0")
        plan = Plan(seed, per_second, start_time, hop_seconds, group_seconds, layering_every)
        self._stream = Stream(plan)
        self._epoch = self._offset = self._emitted = 0
        self._clock = start_time
        self._transactions = math.inf if transactions is None else transactions
        self._paced, self._batch_records = paced, batch_records
        self._records = self._stream.epoch(self._epoch)

    @classmethod
    def demo(cls, seed: int = 0) -> SyntheticSource:
        """A live stream that began some minutes ago, so that there is something to see at once."""
        return cls(
            seed,
            per_second=20.0,
            start_time=math.floor(time.time()) - _DEMO_HEAD_START_SECONDS,
            paced=True,
            hop_seconds=2.0,
            group_seconds=30.0,
            layering_every=10,
        )

    @property
    def truth(self) -> list[Planted]:
        """The groups that have begun. Those whose `completed` lies after `clock` are unfinished."""
        return self._stream.truth(self._clock)

    @property
    def clock(self) -> float:
        """The time of the last transaction returned."""
        return self._clock

    @property
    def watched(self) -> str:
        """An address that collects ransoms and passes them on."""
        return self._stream.names(np.array([WATCHED]))[0]

    @property
    def tags(self) -> tuple[Tag, ...]:
        """The watched address, and the hubs as exchanges."""
        hubs = enumerate(self._stream.names(np.arange(HUBS)), 1)
        return (
            Tag(self.watched, "Synthetic ransomware", abuse="ransomware", source="synthetic"),
            *(Tag(hub, f"Exchange {rank}", "exchange", source="synthetic") for rank, hub in hubs),
        )

    def poll(self, timeout_seconds: float = 0.0) -> EventBatch | None:
        if self._emitted >= self._transactions:
            return None
        while self._offset == len(self._records):
            self._epoch, self._offset = self._epoch + 1, 0
            self._records = self._stream.epoch(self._epoch)
        count = int(min(self._batch_records, self._transactions - self._emitted))
        batch = self._records.slice(self._offset, self._offset + count)
        if self._paced:
            time.sleep(max(0.0, min(timeout_seconds, batch.time[0] - time.time())))
            batch = batch.slice(0, int(np.searchsorted(batch.time, time.time(), "right")))
        if len(batch):
            self._offset += len(batch)
            self._emitted += len(batch)
            self._clock = float(batch.time[-1])
        return batch

    def __iter__(self) -> Iterator[EventBatch]:
        while (batch := self.poll(1.0)) is not None:
            yield batch

    def position(self) -> bytes:
        """None is kept: the stream always starts anew."""
        return b""
