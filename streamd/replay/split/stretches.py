"""Reading the input in stretches of the stream's time, which is the latest time of any record."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing

import numpy as np

from connectors.archive.reading import Archive
from connectors.events import EventBatch
from connectors.formats.settings import InputSettings
from connectors.sources.files.archived import batches_in, parts_within
from connectors.sources.files.source import FileSource, Order, only_within
from streamd.compute.kernels import Array
from streamd.replay.job import ReplayJob

_Clocked = tuple[EventBatch, Array]  # and the stream's time at each record


class Stretches:
    """The records of a log or an archive, handed out up to one time after another."""

    def __init__(self, batches: Generator[_Clocked, None, None], records: int = 0) -> None:
        self.records = records  # handed out so far, here or before
        self._batches = batches
        self._held: _Clocked | None = None

    @classmethod
    def of_log(cls, job: ReplayJob, order: Order) -> Stretches:
        """From its beginning, as there is no telling where in it a time lies."""
        return cls(_of_log(job, order))

    @classmethod
    def of_archive(
        cls, job: ReplayJob, archive: Archive, start: float, end: float, records: int
    ) -> Stretches:
        """From `start`, before which there are so many `records`. No file past `end` is opened."""
        return cls(_of_archive(archive, job.config.input, start, end), records)

    def until(self, time: float) -> Iterator[EventBatch]:
        """The next records, up to the first at which the stream has reached `time`."""
        while clocked := self._held or next(self._batches, None):
            batch, clocks = clocked
            stop, self._held = int(np.searchsorted(clocks, time)), None
            if stop:
                self.records += stop
                yield batch.slice(0, stop)
            if stop < len(batch):
                self._held = batch.slice(stop, len(batch)), clocks[stop:]
                return

    def close(self) -> None:
        self._batches.close()


def clocks_of(batch: EventBatch, before: float) -> Array:
    """The stream's time at each record."""
    return np.fmax.accumulate(np.append(before, batch.time))[1:]


def _clocked(batches: Iterable[EventBatch], clock: float) -> Iterator[_Clocked]:
    for batch in filter(len, batches):
        clocks = clocks_of(batch, clock)
        clock = clocks[-1]
        yield batch, clocks


def _of_log(job: ReplayJob, order: Order) -> Generator[_Clocked, None, None]:
    source = FileSource(job.files, job.config.input, order=order, notify=lambda _: None)
    with closing(source):
        yield from _clocked(source, -math.inf)


def _of_archive(
    archive: Archive, settings: InputSettings, start: float, end: float
) -> Generator[_Clocked, None, None]:
    """The manifest tells the stream's time as each part begins, so parts can be passed over."""
    clock = -math.inf
    for part in parts_within(archive, settings.span):
        if max(clock, part.first_time) >= end:
            return
        if max(clock, part.last_time) >= start:
            kept = (only_within(settings.span, it) for it in batches_in(archive, part))
            for batch, clocks in _clocked(kept, clock):
                first = int(np.searchsorted(clocks, start))
                yield batch.slice(first, len(batch)), clocks[first:]
        clock = max(clock, part.last_time)
