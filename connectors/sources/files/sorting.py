"""A stable sort of batches, by time or another key, in bounded memory."""

from __future__ import annotations

import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from connectors.arrays import Array
from connectors.events import EventBatch
from connectors.packing import pack, size_of, unpack

RUN_BYTES = 32 << 20
_PAGES_IN_A_RUN = 128
_PAGES_IN_A_MERGE = 16


class _Page(NamedTuple):
    """Some records of a sorted run, on disk. Pages compare by their first record."""

    key: float
    serial: int
    place: int
    records: int
    size: int


class Sorter:
    """Sorts runs in memory, and merges them through a temporary file if there are several.

    `keys` gives each record's key as a float. Merging holds at most a page of each run beyond what
    it yields.
    """

    def __init__(self, keys: Callable[[EventBatch], Array]) -> None:
        self._keys = keys
        self.added = self.yielded = 0
        self._run: list[EventBatch] = []
        self._run_bytes = 0
        self._pages: list[_Page] = []
        self._file: IO[bytes] | None = None

    def add(self, batch: EventBatch) -> None:
        """Take in the records of a batch."""
        self._run.append(batch.slice(0, len(batch)))
        self._run_bytes += size_of(batch)
        self.added += len(batch)
        if self._run_bytes >= RUN_BYTES:
            self._spill()

    def sorted(self) -> Iterator[EventBatch]:
        """Every record added, by time and then in the order of arrival."""
        if self._file is None:
            batches: Iterator[EventBatch] = iter([self._sorted_run()[0]])
        else:
            self._spill()
            batches = self._merged(self._file.fileno())
        for batch in batches:
            self.yielded += len(batch)
            yield batch

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _sorted_run(self) -> tuple[EventBatch, Array]:
        run, self._run, self._run_bytes = EventBatch.concat(self._run), [], 0
        return self._in_order(run, np.arange(self.added - len(run), self.added))

    def _spill(self) -> None:
        try:
            self._write(*self._sorted_run())
        except OSError as error:
            raise OSError(
                f"sorting the input needs a temporary file about as large as it ({error}); "
                "set TMPDIR to a folder with room"
            ) from None

    def _write(self, run: EventBatch, serial: Array) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="streamd-")  # noqa: SIM115
        step = len(run) // _PAGES_IN_A_RUN + 1
        for start in range(0, len(run), step):
            page, place = run.slice(start, start + step), self._file.tell()
            size = self._file.write(serial[start : start + step].tobytes() + pack(page))
            first = float(self._keys(page)[0]), int(serial[start])
            self._pages.append(_Page(*first, place, len(page), size))
        self._file.flush()

    def _merged(self, descriptor: int) -> Iterator[EventBatch]:
        """Whatever comes before the first record of the next page is in its final place."""
        pages = deque(sorted(self._pages))
        pool, serial = EventBatch.empty(), np.empty(0, np.int64)
        while pages:
            parts, serials, loaded = [pool], [serial], 0
            while pages and (len(parts) <= _PAGES_IN_A_MERGE or loaded < len(pool) // 2):
                page = pages.popleft()
                data = os.pread(descriptor, page.size, page.place)
                serials.append(np.frombuffer(data, np.int64, page.records))
                parts.append(unpack(data[8 * page.records :]))
                loaded += page.records
            pool, serial = self._in_order(EventBatch.concat(parts), np.concatenate(serials))
            ready = len(pool)
            if pages:
                keys, (key, first_serial, *_) = self._keys(pool), pages[0]
                ready = int(((keys < key) | ((keys == key) & (serial < first_serial))).sum())
            yield pool.slice(0, ready)
            pool, serial = pool.slice(ready, len(pool)), serial[ready:]

    def _in_order(self, batch: EventBatch, serial: Array) -> tuple[EventBatch, Array]:
        keys = self._keys(batch)
        if (keys[1:] >= keys[:-1]).all() and (serial[1:] > serial[:-1]).all():
            return batch, serial
        order = np.lexsort((serial, keys))
        return batch.take(order), serial[order]


def time_keys(batch: EventBatch) -> Array:
    """The times, with infinity for NaN, so that a record with none goes last."""
    return np.where(np.isnan(batch.time), np.inf, batch.time)


def height_keys(batch: EventBatch) -> Array:
    """The heights, as floats."""
    return batch.height.astype(np.float64)


def interleaved(blocks: Iterator[EventBatch], others: Iterator[EventBatch]) -> Iterator[EventBatch]:
    """Records in order of height, and between them those in order of time."""
    others, latest = filter(len, others), -np.inf
    other = next(others, None)
    for batch in filter(len, blocks):
        times = np.fmax.accumulate(np.append(latest, batch.time))[1:]
        latest = times[-1]
        while other is not None and len(batch):
            keys = time_keys(other)
            own = int(times.searchsorted(keys[-1], "right"))
            foreign = int(keys.searchsorted(times[-1], "left"))
            both = EventBatch.concat([batch.slice(0, own), other.slice(0, foreign)])
            yield both.take(np.append(times[:own], keys[:foreign]).argsort(kind="stable"))
            batch, times = batch.slice(own, len(batch)), times[own:]
            other = other.slice(foreign, len(other)) or next(others, None)
        yield batch
    if other is not None:
        yield other
        yield from others
