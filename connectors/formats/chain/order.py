"""From records as they arrive to the records of one chain, block after block."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.events import EventBatch, Kind
from connectors.formats.chain.forks import Forks, runs_of_blocks
from connectors.formats.chain.spending import (
    UNRESOLVED_INPUTS,
    SavedSpending,
    Spending,
    has_bare_input_from,
)
from connectors.formats.settings import InputSettings
from connectors.packing import pack, unpack

_REMEMBERED_HEIGHTS = 1000
# The chain can return to a block among those last passed on, and so many wait for a missing one.
_KEPT_BLOCKS, _KEPT_RECORDS = 100, 50_000


class _Run(NamedTuple):
    batch: EventBatch
    start: int
    stop: int


@dataclass
class _Block:
    runs: list[_Run] = field(default_factory=list)
    passed: int = 0  # of its runs
    records: int = 0


class SavedChain(msgspec.Struct, array_like=True):
    """A `ChainOrder` as a source's position holds it."""

    spending: SavedSpending
    forks: Forks
    tip: int
    blocks: list[tuple[int, int, int, bytes]]  # height, key, records passed on, all records
    passed: dict[int, int]
    open_heights: list[int]


class ChainOrder:
    """Passes on the blocks that stand, each in spend order and with its inputs resolved.

    The newest block is held until something follows it or until `flush`, as more of it may come.
    With `input.confirmations` it is held until so many are built on it, and unconfirmed
    transactions are dropped. A block that was passed on and then left is followed by a STALE_BLOCK
    record; so is one that must come again, as the parent of a bare input came after it. Unless the
    input `is_sorted`, a block also waits for the block before it.
    """

    def __init__(
        self, settings: InputSettings, notify: Callable[[str], None], *, is_sorted: bool = False
    ) -> None:
        self.spending = Spending(settings.remembered_outputs)
        self.unconfirmed = 0  # records dropped as such
        self.unresolved = 0  # inputs passed on without a name or an amount
        self._depth, self._notify, self._is_sorted = settings.confirmations, notify, is_sorted
        self._forks, self._tip = Forks(), -1
        self._blocks: dict[tuple[int, int], _Block] = {}  # by height and key; key 0 always stands
        self._passed: dict[int, int] = {}  # block key by height
        self._highest_passed = -1
        self._open: set[int] = set()  # the heights at which something is still to be passed on

    @property
    def held_records(self) -> int:
        """Those of standing blocks that were not yet passed on."""
        return sum(_size(self._unpassed(height)) for height in self._open)

    @property
    def waiting(self) -> bool:
        """Whether `flush` may have something to give."""
        return any(map(self._is_deep_enough, self._open))

    def push(self, batch: EventBatch) -> EventBatch:
        """The records that can now be passed on, with the batch's rejects."""
        if batch.coins is None and not (batch.headers or self._depth or self._open):
            return batch
        if self._depth:  # a transaction without a height is not held, though its parent may be
            self.spending.remember(batch)
        ready: list[_Run] = []
        unconfirmed = batch.unconfirmed()
        for start, stop in runs_of_blocks(batch):
            if (height := int(batch.height[start])) >= 0:
                self._take(height, _Run(batch, start, stop))
                self._release(ready, below=math.inf if batch.coins is None else height)
            elif unconfirmed[start] and self._depth:
                self.unconfirmed += stop - start
            elif not Kind.is_header(batch.kind.item(start)):
                self._release(ready, below=math.inf)
                ready.append(_Run(batch, start, stop))
        self._forget_oldest()
        return replace(self._settled(ready), rejects=batch.rejects)

    def flush(self) -> EventBatch:
        """All that has enough confirmations, because the stream has ended or gone quiet."""
        ready: list[_Run] = []
        self._release(ready, below=math.inf, patient=False)
        return self._settled(ready)

    def saved(self) -> SavedChain:
        """All that `load` needs to go on from here."""
        blocks = [
            (*place, _size(block.runs[: block.passed]), pack(_joined(block.runs)))
            for place, block in self._blocks.items()
        ]
        spending = self.spending.saved()
        return SavedChain(spending, self._forks, self._tip, blocks, self._passed, [*self._open])

    def load(self, saved: SavedChain) -> None:
        """Go on from what `saved` gave."""
        self.spending.load(saved.spending)
        self._forks, self._tip = saved.forks, saved.tip
        self._passed, self._open = saved.passed, {*saved.open_heights}
        self._highest_passed = max(self._passed, default=-1)
        for height, key, passed, packed in saved.blocks:
            batch = unpack(packed)
            runs = _Run(batch, 0, passed), _Run(batch, passed, len(batch))
            filled = [run for run in runs if run.start < run.stop]
            self._blocks[height, key] = _Block(filled, int(passed > 0), len(batch))

    def _settled(self, ready: list[_Run]) -> EventBatch:
        batch = self.spending.settle(_joined(ready))
        if batch.unresolved and not self.unresolved and not self._is_sorted:
            self._notify(f"some {UNRESOLVED_INPUTS}")
        self.unresolved += batch.unresolved
        if batch.coins and not batch.is_transaction().any():
            return replace(batch, coins=None)  # the headers of any chain are read as Bitcoin's
        return batch

    def _take(self, height: int, run: _Run) -> None:
        self._open.update(self._forks.see(*run), (height,))
        kind = run.batch.kind.item(run.start)
        if kind == Kind.STALE_BLOCK:
            while self._forks.standing.get(self._tip) == 0:
                self._tip -= 1
            return
        self._tip = max(self._tip, height)
        block = self._blocks.setdefault((height, int(run.batch.block[run.start])), _Block())
        if kind != Kind.BLOCK:
            block.runs.append(run)
            block.records += run.stop - run.start

    def _standing(self, height: int) -> list[_Block]:
        keys = sorted({0, self._forks.standing.get(height, 0)})
        return [self._blocks[height, key] for key in keys if (height, key) in self._blocks]

    def _is_deep_enough(self, height: int) -> bool:
        return not self._depth or height + self._depth <= self._tip or height in self._passed

    def _release(self, ready: list[_Run], below: float, patient: bool = True) -> None:
        """Add to `ready` what is due at the open heights under `below`, lowest first."""
        due = []
        for height in sorted(self._open):
            if height >= below or not self._is_deep_enough(height):
                break
            if patient and self._awaits_parent(height):
                return
            due.append(height)
        runs = [run for height in due for run in self._unpassed(height)]
        if not runs and below < math.inf:
            return
        left = [
            h for h in self._open if self._passed.get(h, 0) not in (0, self._forks.standing.get(h))
        ]
        again = self._spending_unknowingly(runs, due[0]) if runs else []
        time = runs[0].batch.time[runs[0].start] if runs else math.nan
        ready += [self._retract(height, time) for height in sorted({*left, *again}, reverse=True)]
        for height in sorted({*due, *again}):
            ready += self._unpassed(height)
            self._mark_passed(height)

    def _spending_unknowingly(self, late: list[_Run], lowest: int) -> list[int]:
        """The heights already passed on with a bare input that one of the `late` runs resolves."""
        if lowest > self._highest_passed:
            return []
        ids = _joined(late).id
        return [
            height
            for (height, key), block in self._blocks.items()
            if height >= lowest
            and self._passed.get(height) == key == self._forks.standing.get(height)
            and has_bare_input_from(_joined(block.runs[: block.passed]), ids)
        ]

    def _awaits_parent(self, height: int) -> bool:
        """Whether the block leaves a gap above those before it, which may yet be filled."""
        if self._is_sorted or not self._forks.lacks_parent(height):
            return False
        is_new = self._passed.get(height) != self._forks.standing[height]
        few = len(self._open) < _KEPT_BLOCKS + self._depth
        return is_new and few and min(self._forks.candidates) < height

    def _unpassed(self, height: int) -> list[_Run]:
        return [run for block in self._standing(height) for run in block.runs[block.passed :]]

    def _mark_passed(self, height: int) -> None:
        self._open.discard(height)
        self._highest_passed = max(self._highest_passed, height)
        for block in self._standing(height):
            block.passed = len(block.runs)
        key = self._forks.standing.get(height, 0)
        if self._forks.find(height, key) and self._passed.get(height) != key:
            self._passed[height] = key
            if (height, key) not in self._blocks:
                self._notify(
                    f"the chain has returned to block {height}, whose transactions are no longer"
                    " held; send that block again"
                )

    def _retract(self, height: int, time: float) -> _Run:
        """The record that undoes the block that was passed on at this height."""
        key = self._passed.pop(height)
        self._blocks.get((height, key), _Block()).passed = 0
        return _Run(EventBatch.of_block(Kind.STALE_BLOCK, height, key, time), 0, 1)

    def _forget_oldest(self) -> None:
        closed = [place for place in self._blocks if place[0] not in self._open]
        records = np.cumsum([self._blocks[place].records for place in reversed(closed)])
        kept = min(int(np.searchsorted(records, _KEPT_RECORDS)) + 1, _KEPT_BLOCKS)
        for place in closed[:-kept]:
            del self._blocks[place]
        for height in [*self._passed][:-_REMEMBERED_HEIGHTS]:
            del self._passed[height]
        self._forks.forget_oldest(_REMEMBERED_HEIGHTS + len(self._open))


def _size(runs: list[_Run]) -> int:
    return sum(run.stop - run.start for run in runs)


def _joined(runs: list[_Run]) -> EventBatch:
    """Neighbouring runs are cut from their batch as one: a log may hold a block in each record."""
    merged: list[_Run] = []
    for run in runs:
        if merged and merged[-1].batch is run.batch and merged[-1].stop == run.start:
            merged[-1] = _Run(run.batch, merged[-1].start, run.stop)
        else:
            merged.append(run)
    return EventBatch.concat([batch.slice(start, stop) for batch, start, stop in merged])
