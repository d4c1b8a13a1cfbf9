"""Keeping wrong stamps from expiring the window.

A record that is far ahead of the stream is held, with those behind it, until enough of them have
come to tell: if the stream goes on at its old time the record was wrong, and is rejected; if not,
time really has jumped.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from connectors import packing
from connectors.arrays import string_column
from connectors.events import EventBatch, Reject
from connectors.stamps import UNSET_CLOCK, date_of, early_rejects, stamps_of
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, unnest

_HOUR, _DAY, _YEAR = 3600.0, 86_400.0, 366 * 86_400.0
# The records that follow a jump are its witnesses. So many of them decide whether it is real:
_FEW = 5  # in a log, where all of them must agree
_MANY = 1000  # in a live stream, where most must
# Bitcoin lets a block's stamp run two hours ahead, and the block before it may lag by as much.
_BLOCK_LEEWAY_SECONDS = 4 * _HOUR
_TRIAL_SECONDS = _DAY  # of wall time, before anything stored is deleted because of a jump

Sifted = tuple[list[EventBatch], list[Reject]]


class Jump(NamedTuple):
    """The stream's time before a jump that was believed, and the wall time of believing it."""

    before: float
    present: float


class TimeJumpGuard:
    """A log is in order, so only a jump past the whole window is doubted; but see `go_live`."""

    def __init__(self, window_seconds: float) -> None:
        self.held = EventBatch.empty()
        self.is_live = False
        self.present = math.nan  # the wall clock's time, which a live driver keeps up to date
        self.clock = -math.inf  # the latest stamp that has passed
        self._window = window_seconds
        self._reach = max(window_seconds, _DAY)  # a stamp up to this far ahead is not doubted
        self._streak = 0  # records in a row that were rejected because too few followed them
        self._jump = Jump(-math.inf, -math.inf)

    def go_live(self, present: float) -> None:
        """Doubt a jump of an eighth of the window, and hear many more records on it."""
        self.is_live, self.present = True, present
        self._reach = max(self._window / 8, _HOUR)

    def sift(self, batch: EventBatch) -> Sifted:
        """The records that may be applied now, in order, and those found to be wrong."""
        if math.isinf(self._reach) or not len(batch):
            return [batch], []
        if len(self.held):
            batch, self.held = EventBatch.concat([self.held, batch]), EventBatch.empty()
        return self._sift(batch, is_all=False)

    def settle(self) -> Sifted:
        """Decide on the held records as they are, because the stream has ended or gone quiet."""
        batch, self.held = self.held, EventBatch.empty()
        return self._sift(batch, is_all=True)

    def reject_held(self) -> list[Reject]:
        """Give up the held records, which the driver knows to be wrong."""
        batch, self.held = self.held, EventBatch.empty()
        return self._rejected(batch)

    @property
    def holds_the_present(self) -> bool:
        """Whether the jump in doubt is to the wall clock's time, as after a backlog."""
        return bool(len(self.held) and self._is_present(self.held.time[0]))

    def proven(self, clock: float) -> float:
        """The time to prune by: `clock`, or for a day after a jump, the time before the jump."""
        on_trial = self.present < self._jump.present + _TRIAL_SECONDS
        return float(np.fmin(min(clock, self._jump.before) if on_trial else clock, self.present))

    def rewind(self, time: float) -> None:
        """Go back to a time, as the graph has."""
        self.clock, self.held = min(self.clock, time), EventBatch.empty()

    def saved(self) -> StateArrays:
        """Its state, as arrays for a checkpoint."""
        return {
            "state": np.array([self.clock, self._streak], np.float64),
            "jump": np.array(self._jump, np.float64),
            "held": np.frombuffer(packing.pack(self.held), np.uint8),
        }

    def load(self, saved: StateArrays) -> None:
        """Take up what `saved` gave."""
        self.clock, self._streak = float(saved["state"][0]), int(saved["state"][1])
        if "held" in saved:
            self._jump, self.held = Jump(*saved["jump"]), packing.unpack(saved["held"].tobytes())
        else:
            self.held = _held_in_format_1(saved)

    def _sift(self, batch: EventBatch, *, is_all: bool) -> Sifted:
        times, count = stamps_of(batch), _MANY if self.is_live else _FEW
        if self.clock == -math.inf:
            first = np.sort(times[np.isfinite(times)][:count])
            if self.is_live and (first >= UNSET_CLOCK).any():
                first = first[first >= UNSET_CLOCK]
            self.clock = float(first[(len(first) - 1) // 2]) if len(first) else self.clock
        leeway = _BLOCK_LEEWAY_SECONDS if self.is_live else 0.0  # a log's reach is a day or more
        reach = self._reach + leeway * batch.ordered_by_height()
        wrong, done, rejects, stride = np.zeros(len(batch), bool), 0, [], len(batch)
        while done < len(batch):
            ahead = times[done : done + stride]
            clocks = np.fmax.accumulate(np.append(self.clock, ahead))
            jumps = np.flatnonzero(ahead > clocks[:-1] + reach[done : done + stride])
            if calm := int(jumps[0]) if len(jumps) else len(ahead):
                self.clock, self._streak, done = float(clocks[calm]), 0, done + calm
            if not len(jumps):
                continue
            stride = _MANY  # so that many jumps in one batch cost no more than one each
            witnesses = times[done : done + count]
            verdict = self._judge(witnesses, reach[done], is_all=is_all)
            if verdict is None:
                self.held = batch.take(np.arange(done, len(batch)))
                break
            if verdict:
                self._believe(float(witnesses[0]))
            else:
                wrong[done] = True
                rejects += self._rejected(batch.slice(done, done + 1))
                done += 1
        if rejects:
            return [batch.take(np.flatnonzero(~wrong[:done]))], rejects
        return [batch if done == len(batch) else batch.slice(0, done)], rejects

    def _judge(self, witnesses: Array, reach: float, *, is_all: bool) -> bool | None:
        """Whether the first of these stamps is true; None while more must be heard."""
        if self.is_live:
            has_heard_enough = is_all or len(witnesses) == _MANY
            return self._judge_live(witnesses, reach) if has_heard_enough else None
        witnesses = witnesses[: _FEW - self._streak]
        if (witnesses <= self.clock + self._reach).any():
            return False
        if len(witnesses) + self._streak == _FEW:
            self.clock, self._streak = float(np.nanmin(witnesses)), 0
            return bool(witnesses[0] <= self.clock + self._reach)
        if not is_all:
            return None
        is_plausible = bool(witnesses[0] <= self.clock + self._reach + _YEAR)
        self._streak += not is_plausible
        return is_plausible

    def _judge_live(self, witnesses: Array, reach: float) -> bool:
        first = witnesses[0]
        if first > self.present + reach:
            return False
        # A stamp from before the window, as from 1970, is wrong itself and proves nothing.
        in_window = witnesses > self.clock - self._window
        against = np.flatnonzero(in_window & (witnesses < first - reach))
        if not len(against):
            return True
        agree = np.abs(witnesses - first) <= reach
        if self.clock < UNSET_CLOCK:  # any real date is better than one in 1970
            return bool(10 * agree.sum() >= len(against))
        # The wall clock backs a steady part of the stream, though most of it may lag.
        if self._is_present(first) and agree[: against[-1]].sum() >= max(_FEW, len(against) / 10):
            return True
        # What the stream did once the old time came back; a few stragglers do not end it.
        end = against[-1] if len(against) >= _FEW else len(witnesses)
        return bool(agree[against[0] : end].sum() > len(against))

    def _is_present(self, time: float) -> bool:
        return bool(abs(time - self.present) <= min(self._reach, _DAY))

    def _believe(self, time: float) -> None:
        if self.is_live:
            is_new = self.present >= self._jump.present + _TRIAL_SECONDS
            self._jump = Jump(self.clock, self.present) if is_new else self._jump
        self.clock, self._streak = time, 0

    def _rejected(self, batch: EventBatch) -> list[Reject]:
        cure = "correct it" if self.is_live else "correct it, or use --window all"
        part = "much of the" if self.is_live else "the whole"
        why = f"the stream, now at {date_of(self.clock)}, and would expire {part} window; {cure}"
        return early_rejects(batch, why)


def _held_in_format_1(saved: StateArrays) -> EventBatch:
    numbers = ("kind", "time", "height", "block", "first_row", "weight")
    columns = {name: saved[name] for name in numbers}
    texts = ("id", "source", "target")
    text = {name: string_column(saved[f"{name}_offsets"], saved[f"{name}_text"]) for name in texts}
    return EventBatch(**columns, **text, attributes=unnest("attributes", saved))  # type: ignore[arg-type]
