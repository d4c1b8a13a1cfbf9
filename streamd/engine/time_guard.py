"""Keeping one wrong timestamp from expiring the whole window.

A record further ahead of the stream than the window is long is held. If the stream goes on at its
old time, the record was wrong and is rejected; if more records follow it, time really has jumped.
"""

from __future__ import annotations

import math
from dataclasses import fields
from datetime import UTC, datetime, timedelta

import numpy as np

from connectors.arrays import string_buffers, string_column
from connectors.events import EventBatch, Reject
from streamd.compute.serialization import StateArrays, nest, unnest

_WITNESSES = 5  # records in a row that prove a jump
_LEAST_REACH = 86_400.0
_PLAUSIBLE_JUMP = 366 * 86_400.0  # accepted without witnesses when nothing else comes
_TEXT = ("id", "source", "target")
_NUMBERS = [f.name for f in fields(EventBatch)][:9]


class TimeJumpGuard:
    def __init__(self, window_seconds: float) -> None:
        self.held = EventBatch.empty()
        self._reach = max(window_seconds, _LEAST_REACH)
        self._clock = -math.inf
        self._streak = 0  # rejected since a record last passed

    def sift(self, batch: EventBatch) -> tuple[list[EventBatch], list[Reject]]:
        """The records that may be applied now, in order, and those found to be wrong."""
        if math.isinf(self._reach) or not len(batch):
            return [batch], []
        if len(self.held):
            batch, self.held = EventBatch.concat([self.held, batch]), EventBatch.empty()
        if self._clock == -math.inf:
            first = np.sort(batch.time[np.isfinite(batch.time)][:_WITNESSES])
            self._clock = first[(len(first) - 1) // 2] if len(first) else self._clock
        passed, rejects = [], []
        while len(batch):
            clocks = np.fmax.accumulate(np.append(self._clock, batch.time))
            jumps = np.flatnonzero(batch.time > clocks[:-1] + self._reach)
            calm = int(jumps[0]) if len(jumps) else len(batch)
            if calm:
                passed.append(batch if calm == len(batch) else batch.slice(0, calm))
                self._clock, self._streak = clocks[calm], 0
            if calm == len(batch):
                break
            batch = batch.slice(calm, len(batch))
            witnesses = batch.time[: _WITNESSES - self._streak]
            ahead = witnesses > self._clock + self._reach
            if not ahead.all():
                wrong = int(ahead.argmin())
                rejects += self._rejected(batch.slice(0, wrong))
                batch = batch.slice(wrong, len(batch))
            elif len(witnesses) + self._streak == _WITNESSES:
                self._clock = witnesses.min()
            else:
                self.held = batch.take(np.arange(len(batch)))
                break
        return passed, rejects

    def settle(self) -> tuple[list[EventBatch], list[Reject]]:
        """Decide on the held records, because the stream has ended or gone quiet."""
        passed, rejects = [], []
        for record in range(len(self.held)):
            single = self.held.slice(record, record + 1)
            if single.time[0] <= self._clock + self._reach + _PLAUSIBLE_JUMP:
                self._clock, self._streak = max(self._clock, single.time[0]), 0
                passed.append(single)
            else:
                self._streak += 1
                rejects += self._rejected(single)
        self.held = EventBatch.empty()
        return passed, rejects

    def saved(self) -> StateArrays:
        saved = {name: getattr(self.held, name) for name in _NUMBERS if name not in _TEXT}
        for name in _TEXT:
            saved[f"{name}_offsets"], saved[f"{name}_text"] = string_buffers(
                getattr(self.held, name)
            )
        state = np.array([self._clock, self._streak], np.float64)
        return {"state": state, **saved, **nest("attributes", self.held.attributes)}

    def load(self, saved: StateArrays) -> None:
        self._clock, self._streak = float(saved["state"][0]), int(saved["state"][1])
        columns = {name: saved[name] for name in _NUMBERS if name not in _TEXT}
        text = {n: string_column(saved[f"{n}_offsets"], saved[f"{n}_text"]) for n in _TEXT}
        self.held = EventBatch(**columns, **text, attributes=unnest("attributes", saved))  # type: ignore[arg-type]

    def _rejected(self, batch: EventBatch) -> list[Reject]:
        rejects = []
        for record in range(len(batch)):
            single = batch.slice(record, record + 1)
            pair = [column[0].as_py() for column in (single.source, single.target) if len(column)]
            rejects.append(
                Reject(
                    position=f"the record dated {_date(single.time[0])}",
                    reason=f"its time is far ahead of the stream, now at {_date(self._clock)},"
                    " and would expire the whole window; correct it, or use --window all",
                    excerpt=f"{single.id[0].as_py()} {' -> '.join(pair)}".strip()[:200],
                )
            )
        return rejects


def _date(time: float) -> str:
    try:
        return f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time):%Y-%m-%dT%H:%M:%SZ}"
    except OverflowError:
        return f"{time:g} s"
