"""Which block stands at each height, and which were replaced."""

from __future__ import annotations

import msgspec
import numpy as np

from connectors.events import EventBatch
from streamd.compute.kernels import Array

_REMEMBERED = 10_000  # ten weeks of Bitcoin; no reorganisation has come near that depth


class Chain(msgspec.Struct):
    """Blocks are numbered from 1 as they first appear."""

    numbers: dict[int, int] = {}  # by block key, oldest first; -1 once replaced
    standing: dict[int, int] = {}  # block key by height
    count: int = 0

    def first_replacement(self, batch: EventBatch) -> int:
        """The first record after the batch's first whose block replaces another, or its length."""
        incoming: dict[int, int] = {}
        for record, key, height in self._new_blocks(batch):
            if record > 0 and (height in incoming or height in self.standing):
                return record
            incoming[height] = key
        return len(batch)

    def extend(self, batch: EventBatch) -> list[int]:
        """Take in the batch's blocks, and return the numbers of those that they replace."""
        replaced = []
        for _, key, height in self._new_blocks(batch):
            loser = self.standing.pop(height, 0)
            if loser in self.numbers:
                replaced.append(self.numbers[loser])
                self.numbers[loser] = -1
            self.count += 1
            self.numbers[key], self.standing[height] = self.count, key
            for table in (self.numbers, self.standing):
                if len(table) > _REMEMBERED:
                    del table[next(iter(table))]
        return replaced

    def numbers_of(self, batch: EventBatch) -> Array:
        """Each record's block number: 0 for none, -1 for a block that was replaced."""
        if not batch.block.any():
            return np.zeros(len(batch), np.int32)
        keys, inverse = np.unique(batch.block, return_inverse=True)
        return np.array([self.numbers.get(key, 0) for key in keys.tolist()], np.int32)[inverse]

    def _new_blocks(self, batch: EventBatch) -> list[tuple[int, int, int]]:
        """The first record, key and height of each block not seen before, in order."""
        if not batch.block.any():
            return []
        keys, records = np.unique(batch.block, return_index=True)
        blocks = zip(records.tolist(), keys.tolist(), batch.height[records].tolist(), strict=True)
        return sorted(b for b in blocks if b[1] != 0 and b[2] >= 0 and b[1] not in self.numbers)
