"""A first pass over the input, to cut its time into spans of about equally many records."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from connectors.errors import InputError
from connectors.events import EventBatch
from streamd.compute.kernels import Array
from streamd.config import Config
from streamd.findings.records import Findings
from streamd.replay.job import ReplayProgress
from streamd.replay.reading import RejectFile

_KEPT_TIMES = 1 << 16


@dataclass(frozen=True)
class Span:
    """It answers for `start <= time < end`, and warms up from one window before that."""

    start: float
    end: float
    must_sort: bool  # or the log can be read as it lies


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

    def spans(self, count: int, config: Config, *, must_sort: bool) -> list[Span]:
        """Up to `count` of them, cut between ticks."""
        times = self._times[np.isfinite(self._times)]
        if not len(times):
            raise InputError("--spans cuts the log by time, and it has no times; leave it out")
        quantiles = times[np.arange(1, count) * len(times) // count]
        cuts = np.floor(quantiles / config.tick) * config.tick
        bounds = [-math.inf, *np.unique(cuts[cuts > times[0]]).tolist(), math.inf]
        return [Span(start, end, must_sort) for start, end in pairwise(bounds)]

    def _note(self, batch: EventBatch) -> None:
        clocks = clocks_of(batch, self._clock)
        self._times = np.append(self._times, clocks[-self._records % self._stride :: self._stride])
        self._clock, self._records = clocks[-1], self._records + len(batch)
        while len(self._times) > _KEPT_TIMES:
            self._times, self._stride = self._times[::2], 2 * self._stride


def clocks_of(batch: EventBatch, before: float) -> Array:
    """The stream's time at each record."""
    return np.fmax.accumulate(np.append(before, batch.time))[1:]
