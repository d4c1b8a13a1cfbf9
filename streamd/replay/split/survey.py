"""A first pass over the input, to cut its time into spans of about equally many records."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from connectors.sources.files import FileSource

from connectors.errors import InputError
from connectors.events import EventBatch
from streamd.compiled import Array
from streamd.config import Config
from streamd.findings.records import Findings
from streamd.replay.job import Onlooker, StoppedError
from streamd.replay.rejects import RejectFile

_KEPT_TIMES = 1 << 16


class Mark(NamedTuple):
    """A place between two batches."""

    clock: float  # the latest time before it
    records: int
    position: bytes | None


@dataclass(frozen=True)
class Span:
    """It answers for `start <= time < end`, and reads from one window before that."""

    mark: Mark  # somewhere before its warm-up
    warm_up: float
    start: float
    end: float


class Survey:
    def __init__(self, rejects: RejectFile) -> None:
        self.rejects = rejects
        self.rejected = self.unresolved = 0
        self._marks = [Mark(-math.inf, 0, None)]
        self._times, self._stride = np.empty(0), 1  # of every `_stride`th record

    def read(self, batch: EventBatch | None, source: FileSource, onlooker: Onlooker) -> None:
        while batch is not None:
            if onlooker.wants_stop():
                raise StoppedError("stopped before the end of the input")
            self.rejects.take(batch, Findings())
            self.rejected += len(batch.rejects)
            self.unresolved += batch.unresolved
            if len(batch):
                self._note(batch, source.position())
            onlooker.progress(0.0, self._marks[-1].records)
            batch = source.poll(1.0)

    def spans(self, count: int, config: Config) -> list[Span]:
        """Up to `count` of them, cut between ticks."""
        times = self._times[np.isfinite(self._times)]
        if not len(times):
            raise InputError("--spans cuts the log by time, and it has no times; leave it out")
        cuts = (
            np.floor(times[np.arange(1, count) * len(times) // count] / config.tick) * config.tick
        )
        bounds = [-math.inf, *np.unique(cuts[cuts > times[0]]).tolist(), math.inf]
        spans = []
        for start, end in pairwise(bounds):
            warm_up = start - config.window
            later = bisect_left(self._marks, warm_up, key=lambda mark: mark.clock)
            spans.append(Span(self._marks[max(later - 1, 0)], warm_up, start, end))
        return spans

    def _note(self, batch: EventBatch, position: bytes) -> None:
        before = self._marks[-1]
        clocks = clocks_of(batch, before.clock)
        self._marks.append(Mark(float(clocks[-1]), before.records + len(batch), position))
        self._times = np.append(self._times, clocks[-before.records % self._stride :: self._stride])
        while len(self._times) > _KEPT_TIMES:
            self._times, self._stride = self._times[::2], 2 * self._stride


def clocks_of(batch: EventBatch, before: float) -> Array:
    """The stream's time at each record."""
    return np.fmax.accumulate(np.append(before, batch.time))[1:]
