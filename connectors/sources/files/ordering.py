"""Putting the records of files in order: a chain's by height, and all others by time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, to_arrow, to_numpy
from connectors.events import EventBatch, Kind
from connectors.formats.chain.losers import Losers
from connectors.packing import size_of
from connectors.sources.files.sorting import Sorter, height_keys, interleaved, time_keys

TRIAL_BYTES = 8 << 20  # a log that is in order this far is taken to be sorted


class OutOfOrderError(Exception):
    """A log that was taken to be sorted is not."""


class TimeOrder:
    """With `assume_sorted`, a log that starts in order streams through, and raises if it is not.

    `by_time_alone` gives the order that the first version of a saved position counts in.
    """

    def __init__(
        self, *, assume_sorted: bool, notify: Callable[[str], None], by_time_alone: bool = False
    ) -> None:
        self._by_time_alone = by_time_alone
        self._assume_sorted, self._notify = assume_sorted, notify
        self._blocks, self._others = Sorter(height_keys), Sorter(time_keys)
        self._streaming = False
        self._height = -1
        self._latest = -math.inf  # the latest time of any record
        self._other = -math.inf  # the latest time of a record that is not ordered by height
        self._losers, self._versions = Losers(), _RowVersions()

    def progress(self, decoded: float) -> float:
        """From 0 to 1, given the share of the input that has been `decoded`."""
        if self._assume_sorted:
            return decoded
        added = self._blocks.added + self._others.added
        return 0.3 * decoded + 0.7 * (self._blocks.yielded + self._others.yielded) / max(added, 1)

    def batches(self, files: Iterable[Iterator[EventBatch]]) -> Iterator[EventBatch]:
        """The records of all `files` in time order."""
        try:
            yield from self._pass_or_gather(b for file in files for b in _with_times_filled(file))
            yield from self._sorted()
        finally:
            self._blocks.close()
            self._others.close()

    def _pass_or_gather(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        trial: list[EventBatch] = []
        trial_bytes = 0
        for batch in batches:
            self._losers.see(batch)
            self._assume_sorted = (
                self._assume_sorted and self._continues(batch) and not self._losers.blocks
            )
            if self._streaming and not self._assume_sorted:
                raise OutOfOrderError
            if self._streaming:
                yield batch
                continue
            yield EventBatch.empty(batch.rejects)
            trial.append(batch.slice(0, len(batch)))
            trial_bytes += size_of(batch)
            if self._assume_sorted and trial_bytes >= TRIAL_BYTES:
                self._streaming = True
                yield from trial
                trial = []
            while trial and not self._assume_sorted:
                self._gather(trial.pop(0))
        yield from trial

    def _gather(self, batch: EventBatch) -> None:
        self._versions.see(batch)
        if not self._by_time_alone:
            self._losers.see_unconfirmed(batch)
        by_height = batch.ordered_by_height() & (not self._by_time_alone)
        for sorter, chosen in ((self._blocks, by_height), (self._others, ~by_height)):
            if chosen.any():
                sorter.add(batch if chosen.all() else batch.take(np.flatnonzero(chosen)))

    def _continues(self, batch: EventBatch) -> bool:
        """Whether heights rise, and nothing else is older than a record before it."""
        by_height = batch.ordered_by_height() & (not self._by_time_alone)
        heights = np.append(self._height, batch.height[by_height])
        times = np.where(by_height & np.isnan(batch.time), -math.inf, time_keys(batch))
        latest = np.maximum.accumulate(np.append(self._latest, times))
        others = np.maximum.accumulate(
            np.append(self._other, np.where(by_height, -math.inf, times))
        )
        self._height, self._latest, self._other = heights[-1], latest[-1], others[-1]
        in_time = times >= np.where(by_height, others[:-1], latest[:-1])
        return bool((heights[1:] >= heights[:-1]).all() and in_time.all())

    def _sorted(self) -> Iterator[EventBatch]:
        batches = interleaved(self._blocks.sorted(), self._others.sorted())
        return self._losers.left_out(self._versions.last_only(batches), self._notify)


class _RowVersions:
    """Sorting by time could put a table's row before an older version of it, which would then win.

    So the versions whose time is not that of the last one are left out.
    """

    def __init__(self) -> None:
        self._ids: list[pa.LargeStringArray] = []
        self._times: list[Array] = []

    def see(self, batch: EventBatch) -> None:
        """Take in records in the order in which they were written."""
        if len(changes := np.flatnonzero(batch.kind >= Kind.UPSERT)):
            self._ids.append(batch.id.take(to_arrow(changes)))
            self._times.append(time_keys(batch)[changes])

    def last_only(self, batches: Iterator[EventBatch]) -> Iterator[EventBatch]:
        """The sorted records without those versions."""
        last_times = self._of_rows_that_moved() if self._ids else {}
        for batch in batches:
            if last_times:
                ids, times = batch.id.to_pylist(), time_keys(batch)
                last = np.array([*map(last_times.get, ids, times.tolist())])
                batch = batch.take(np.flatnonzero((batch.kind < Kind.UPSERT) | (times == last)))
            yield batch

    def _of_rows_that_moved(self) -> dict[str, float]:
        """By its id, the last time of each row that has had several."""
        ids, times = pa.concat_arrays(self._ids).dictionary_encode(), np.concatenate(self._times)
        rows, last = to_numpy(ids.indices, np.int32), np.empty(len(ids.dictionary))
        last[rows] = times  # of repeated indices, the last one stays
        moved = np.unique(rows[times != last[rows]])
        names = ids.dictionary.take(to_arrow(moved)).to_pylist()
        return dict(zip(names, last[moved].tolist(), strict=True))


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
            batch = replace(batch, time=np.where(batch.is_transaction(), batch.time, filled))
        if timed.any():
            last = float(batch.time[timed][-1])
        yield batch
