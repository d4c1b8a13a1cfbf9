"""Putting the records of files in time order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from connectors.events import EventBatch, Kind
from connectors.packing import size_of
from connectors.sources.files.sorting import Sorter, sort_keys

TRIAL_BYTES = 8 << 20  # a log that is in order this far is taken to be sorted
_REMEMBERED_HEIGHTS = 100_000


class OutOfOrderError(Exception):
    """A log that was taken to be sorted is not."""


class TimeOrder:
    """With `assume_sorted`, a log that starts in order streams through, and raises if it is not."""

    def __init__(self, *, assume_sorted: bool, notify: Callable[[str], None]) -> None:
        self._assume_sorted, self._notify = assume_sorted, notify
        self._sorter = Sorter()
        self._streaming = False
        self._latest = -math.inf
        self._standing: dict[int, int] = {}  # block key by height
        self._replaced: set[int] = set()

    def progress(self, decoded: float) -> float:
        """From 0 to 1, given the share of the input that has been `decoded`."""
        if self._assume_sorted:
            return decoded
        return 0.3 * decoded + 0.7 * self._sorter.yielded / max(self._sorter.added, 1)

    def batches(self, files: Iterable[Iterator[EventBatch]]) -> Iterator[EventBatch]:
        """The records of all `files` in time order."""
        try:
            yield from self._pass_or_gather(b for file in files for b in _with_times_filled(file))
            yield from self._sorted()
        finally:
            self._sorter.close()

    def _pass_or_gather(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        trial: list[EventBatch] = []
        for batch in batches:
            self._follow_chain(batch)
            self._assume_sorted = (
                self._assume_sorted and self._continues(batch) and not self._replaced
            )
            if self._streaming and not self._assume_sorted:
                raise OutOfOrderError
            if self._streaming:
                yield batch
                continue
            yield replace(EventBatch.empty(batch.rejects), unresolved=batch.unresolved)
            trial.append(batch.slice(0, len(batch)))
            if self._assume_sorted and sum(map(size_of, trial)) >= TRIAL_BYTES:
                self._streaming = True
                yield from trial
                trial = []
            while trial and not self._assume_sorted:
                self._sorter.add(trial.pop(0))
        yield from trial

    def _continues(self, batch: EventBatch) -> bool:
        keys = np.append(self._latest, sort_keys(batch.time))
        self._latest = float(keys[-1])
        return bool((keys[1:] >= keys[:-1]).all())

    def _follow_chain(self, batch: EventBatch) -> None:
        """Of two blocks at one height the later in the log wins, whatever their times say."""
        if not batch.block.any():
            return
        for record in np.sort(np.unique(batch.block, return_index=True)[1]).tolist():
            key, height = int(batch.block[record]), int(batch.height[record])
            if key and height >= 0 and key not in self._replaced:
                if (loser := self._standing.pop(height, key)) != key:
                    self._replaced.add(loser)
                self._standing[height] = key
                if len(self._standing) > _REMEMBERED_HEIGHTS:
                    del self._standing[next(iter(self._standing))]

    def _sorted(self) -> Iterator[EventBatch]:
        replaced, left_out = np.array(list(self._replaced), np.uint64), 0
        for batch in self._sorter.sorted():
            lost = np.isin(batch.block, replaced)
            left_out += int(lost.sum())
            yield batch.take(np.flatnonzero(~lost)) if lost.any() else batch
        if left_out:
            self._notify(
                f"a reorganisation replaced {len(replaced):,} block{'s' * (len(replaced) > 1)}; "
                f"the {left_out:,} records there are left out"
            )


def _with_times_filled(batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """An event with no time stays beside its neighbours; an unconfirmed transaction goes last."""
    last = math.nan
    for batch in batches:
        timed = ~np.isnan(batch.time)
        if timed.any() and math.isnan(last):
            last = float(batch.time[np.argmax(timed)])
        if not timed.all() and not math.isnan(last):
            before = np.maximum.accumulate(np.where(timed, np.arange(len(batch)) + 1, 0))
            filled = np.append(last, batch.time)[before]
            waits = (batch.kind >= Kind.TRANSACTION) & (batch.kind <= Kind.COINJOIN)
            batch = replace(batch, time=np.where(waits, batch.time, filled))
        if timed.any():
            last = float(batch.time[timed][-1])
        yield batch
