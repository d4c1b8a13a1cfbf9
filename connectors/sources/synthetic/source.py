"""A seeded Bitcoin-like stream with planted groups, for the demo, tests and benchmarks."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from connectors.arrays import Array
from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.own import OwnAddresses
from connectors.sources.live import LiveSource
from connectors.sources.synthetic import groups
from connectors.sources.synthetic.traffic import EPOCH_TRANSACTIONS, ordinary_traffic
from connectors.sources.synthetic.transactions import HUBS, Transactions, names_of
from connectors.tags import Tag

_DEMO_HEAD_START_SECONDS = 600


class SyntheticSource(LiveSource):
    """`per_second` ordinary transactions, and a new group every `group_seconds`.

    A theft is laundered beside one group in `layering_every`, if that is 2 or more.
    So many `customers` each deposit a part of a ransom, one after the other.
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
        customers: int = 0,
    ) -> None:
        if not min(per_second, hop_seconds, group_seconds, batch_records) > 0:
            raise InputError("the synthetic stream's rates, spans and batch size must be above 0")
        self._seed, self._start_time, self._layering_every = seed, start_time, layering_every
        self._hop_seconds, self._group_seconds = hop_seconds, group_seconds
        self._epoch_seconds = EPOCH_TRANSACTIONS / per_second
        self._customers = customers
        self._traffic = lru_cache(2)(self._make_traffic)
        self._group = lru_cache(256)(self._make_group)
        self._epoch = self._offset = self._emitted = 0
        self.clock = start_time  # the time of the last transaction returned
        self._transactions = math.inf if transactions is None else transactions
        self._paced, self._batch_records = paced, batch_records
        self._records = self._records_of(self._epoch)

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
            customers=1000,
        )

    @property
    def truth(self) -> list[groups.Planted]:
        """The groups that have begun. Those whose `completed` lies after `clock` are unfinished."""
        found = []
        for number in range(self._groups_before(self.clock - self._start_time)):
            group = self._group(number)
            hops = np.array([groups.LEAD_HOPS, group.completed])
            start, end = self._dated(self._seconds(number, hops)).tolist()
            if start <= self.clock:
                found.append(groups.Planted(group.kind, self._names(group.members), start, end))
        return found

    @property
    def watched(self) -> str:
        """An address that collects ransoms and passes them on."""
        return self._names(np.array([groups.WATCHED]))[0]

    @property
    def tags(self) -> tuple[Tag, ...]:
        """The watched address, and the hubs as exchanges."""
        hubs = enumerate(self._names(np.arange(HUBS)), 1)
        return (
            Tag(self.watched, "Synthetic ransomware", abuse="ransomware", source="synthetic"),
            *(Tag(hub, f"Exchange {rank}", "exchange", source="synthetic") for rank, hub in hubs),
        )

    @property
    def own(self) -> OwnAddresses:
        """The customers' deposit addresses."""
        numbers = groups.deposit_address(groups.DEPOSIT_EVERY * np.arange(self._customers))
        return OwnAddresses.of({name: f"C{n}" for n, name in enumerate(self._names(numbers), 1001)})

    def poll(self, timeout_seconds: float = 0.0) -> EventBatch | None:
        if self._emitted >= self._transactions:
            return None
        while self._offset == len(self._records):
            self._epoch, self._offset = self._epoch + 1, 0
            self._records = self._records_of(self._epoch)
        count = int(min(self._batch_records, self._transactions - self._emitted))
        batch = self._records.slice(self._offset, self._offset + count)
        if self._paced:
            time.sleep(max(0.0, min(timeout_seconds, batch.time[0] - time.time())))
            batch = batch.slice(0, int(np.searchsorted(batch.time, time.time(), "right")))
        if len(batch):
            self._offset += len(batch)
            self._emitted += len(batch)
            self.clock = float(batch.time[-1])
        return batch

    def __iter__(self) -> Iterator[EventBatch]:
        while (batch := self.poll(1.0)) is not None:
            yield batch

    def position(self) -> bytes:
        """None is kept: the stream always starts anew."""
        return b""

    def _records_of(self, epoch: int) -> EventBatch:
        """The transactions of one stretch of time, in order."""
        begin, end = epoch * self._epoch_seconds, (epoch + 1) * self._epoch_seconds
        longest = (groups.LONGEST_HOPS + groups.LEAD_HOPS) * self._hop_seconds
        first = max(0, math.floor((begin - longest) / self._group_seconds))
        parts = [self._traffic(epoch), self._traffic(epoch + 1)]
        for number in range(first, self._groups_before(end)):
            planted = self._group(number).transactions
            parts.append(planted._replace(time=self._seconds(number, planted.time)))
        every = Transactions.concat(parts)
        inside = np.flatnonzero((every.time >= begin) & (every.time < end))
        own = every.take(inside[np.argsort(every.time[inside], kind="stable")])
        return own._replace(time=self._dated(own.time)).batch(self._seed)

    def _make_traffic(self, epoch: int) -> Transactions:
        # Epoch 0 lies before the start, so that the stream begins at its full rate.
        transactions = ordinary_traffic(self._seed, epoch)
        return transactions._replace(time=(transactions.time - 1) * self._epoch_seconds)

    def _make_group(self, number: int) -> groups.Group:
        with_theft = self._layering_every > 0 and number % self._layering_every == 1
        deposits = number < groups.DEPOSIT_EVERY * self._customers
        return groups.planted_group(
            self._seed, number, with_theft=with_theft, with_deposit=deposits
        )

    def _groups_before(self, seconds: float) -> int:
        return math.ceil(max(seconds, 0) / self._group_seconds)

    def _seconds(self, group: int, hops: Array) -> Array:
        """A group's times, as seconds from the start of the stream."""
        return group * self._group_seconds + hops * self._hop_seconds

    def _dated(self, seconds: Array) -> Array:
        return np.round(self._start_time + seconds, 3)

    def _names(self, addresses: Array) -> tuple[str, ...]:
        return tuple(names_of(self._seed, addresses).to_pylist())
