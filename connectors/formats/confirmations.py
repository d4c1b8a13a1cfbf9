"""Holding blocks back until enough others are built on them."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np

from connectors.arrays import Array
from connectors.events import EventBatch, Kind
from connectors.packing import pack, unpack

_REMEMBERED_REPLACEMENTS = 1000
_TRANSACTIONS = (Kind.TRANSACTION, Kind.RELAYED, Kind.COINJOIN)


class SavedBlocks(msgspec.Struct, array_like=True):
    tip: int
    replaced: list[int]
    held: list[tuple[int, int, bytes]]  # height, block key, records


class Confirmations:
    """A block that is replaced while it is held is never passed on.

    Unconfirmed Bitcoin transactions are dropped, as they come again in their block.
    """

    def __init__(self, depth: int) -> None:
        self._depth, self._tip = depth, -1
        self._held: dict[int, tuple[int, list[EventBatch]]] = {}  # block key and records by height
        self._replaced: list[int] = []
        self.unconfirmed = 0

    @property
    def held_records(self) -> int:
        return sum(len(part) for _, parts in self._held.values() for part in parts)

    def pass_on(self, batch: EventBatch, origin: Array) -> tuple[EventBatch, Array]:
        """The records now deep enough, each with the origin of the record that made it so."""
        if not self._depth and not self._held:
            return batch, origin
        unconfirmed = (batch.height < 0) & np.isin(batch.kind, _TRANSACTIONS)
        differs = [column[1:] != column[:-1] for column in (batch.height, batch.block, unconfirmed)]
        bounds = [0, *(np.flatnonzero(np.any(differs, axis=0)) + 1).tolist(), len(batch)]
        parts, origins = [], [origin[:0]]
        for start, stop in pairwise(bounds if len(batch) else ()):
            height = int(batch.height[start])
            self._tip = max(self._tip, height)
            for released in self._deep_enough():
                parts.append(released)
                origins.append(np.full(len(released), origin[start]))
            if unconfirmed[start]:
                self.unconfirmed += stop - start
            elif height < 0 or height + self._depth <= self._tip:
                if int(batch.block[start]) not in self._replaced:
                    parts.append(batch.slice(start, stop))
                    origins.append(origin[start:stop])
            else:
                self._hold(height, int(batch.block[start]), batch.take(np.arange(start, stop)))
        passed = EventBatch.concat(parts)
        passed = replace(passed, rejects=batch.rejects, unresolved=batch.unresolved)
        return passed, np.concatenate(origins)

    def saved(self) -> SavedBlocks:
        held = [(h, key, pack(EventBatch.concat(parts))) for h, (key, parts) in self._held.items()]
        return SavedBlocks(self._tip, list(self._replaced), held)

    def load(self, saved: SavedBlocks) -> None:
        self._tip, self._replaced = saved.tip, saved.replaced
        self._held = {height: (key, [unpack(records)]) for height, key, records in saved.held}

    def _hold(self, height: int, key: int, records: EventBatch) -> None:
        if key in self._replaced:
            return
        standing, parts = self._held.get(height, (key, []))
        if key and standing and key != standing:
            self._replaced = [*self._replaced[-_REMEMBERED_REPLACEMENTS:], standing]
            parts = []
        parts.append(records)
        self._held[height] = key or standing, parts

    def _deep_enough(self) -> list[EventBatch]:
        heights = sorted(height for height in self._held if height + self._depth <= self._tip)
        return [part for height in heights for part in self._held.pop(height)[1]]
