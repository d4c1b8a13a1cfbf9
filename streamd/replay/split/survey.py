"""Cutting the input's time into spans of about equally many records. A log takes a first pass."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np

from connectors.archive.reading import Archive
from connectors.errors import InputError
from connectors.events import EventBatch
from streamd.compute.kernels import Array
from streamd.config import Config
from streamd.findings.records import Findings
from streamd.replay.job import ReplayProgress
from streamd.replay.reading import RejectFile
from streamd.replay.split.stretches import clocks_of

_KEPT_TIMES = 1 << 16


@dataclass(frozen=True)
class Span:
    """It answers for `start <= time < end`, and warms up from one window before that."""

    start: float
    end: float


class Survey:
    """A sample of the log's times, and the reader's rejects."""

    def __init__(self, rejects: RejectFile) -> None:
        self.rejects = rejects
        self.rejected = self.unresolved = 0
        self._clock, self._records = -math.inf, 0
        self._times, self._stride = np.empty(0), 1  # of every `_stride`th record

    def read(self, batches: Iterable[EventBatch], progress: ReplayProgress) -> None:
        for batch in batches:
            progress.stop_if_asked(before="the end of the input")
            self.rejects.take(batch, Findings())
            self.rejected += len(batch.rejects)
            self.unresolved += batch.unresolved
            if len(batch):
                self._note(batch)
            progress.advance(0.0, self._records)

    def spans(self, count: int, config: Config) -> list[Span]:
        """Up to `count` of them."""
        times = self._times[np.isfinite(self._times)]
        if not len(times):
            raise InputError("--spans cuts the log by time, and it has no times; leave it out")
        return _spans(times[np.arange(1, count) * len(times) // count], times[0], config)

    def _note(self, batch: EventBatch) -> None:
        clocks = clocks_of(batch, self._clock)
        self._times = np.append(self._times, clocks[-self._records % self._stride :: self._stride])
        self._clock, self._records = clocks[-1], self._records + len(batch)
        while len(self._times) > _KEPT_TIMES:
            self._times, self._stride = self._times[::2], 2 * self._stride


def spans_of(archive: Archive, count: int, config: Config) -> list[Span]:
    """As `Survey.spans`, from the manifest: a part's rows are taken to be spread evenly in time."""
    rows, times = [0], [archive.manifest.parts[0].first_time]
    for part in archive.manifest.parts:
        rows += [rows[-1], rows[-1] + sum(part.rows.values())]
        times += [max(times[-1], part.first_time), max(times[-1], part.last_time)]
    quantiles = np.interp(np.arange(1, count) * rows[-1] / count, rows, times)
    return _spans(quantiles, times[0], config)


def _spans(times: Array, first_time: float, config: Config) -> list[Span]:
    """Cut at about these times, between ticks."""
    cuts = np.floor(times / config.tick) * config.tick
    bounds = [-math.inf, *np.unique(cuts[cuts > first_time]).tolist(), math.inf]
    return list(starmap(Span, pairwise(bounds)))
