"""The blocks of the window's records: their numbers, which stand, and which were replaced."""

from __future__ import annotations

import math
from itertools import islice

import msgspec
import numpy as np

from connectors.events import UNNAMED_BLOCK, EventBatch, Kind
from streamd.compute.kernels import Array

_REMEMBERED = 10_000  # ten weeks of Bitcoin; no reorganisation has come near that depth


class Block(msgspec.Struct, frozen=True, array_like=True):
    """None stands for what the source did not say."""

    height: int | None
    hash: str | None
    time: float | None


class Chain(msgspec.Struct):
    """Blocks are numbered from 1 as they first appear.

    A source that follows forks says when a block has left the chain, and it may then come again.
    Otherwise a block replaces the one at its height, for good.
    """

    numbers: dict[int, int] = {}  # by block key, oldest first; -1 once replaced
    standing: dict[int, int] = {}  # block key by height
    count: int = 0
    blocks: dict[int, Block] = {}  # by number
    tidied_at: int = 0  # the count when `blocks` last lost those that no record needs

    def copy(self) -> Chain:
        """One that does not change with this one."""
        numbers, standing, blocks = dict(self.numbers), dict(self.standing), dict(self.blocks)
        return Chain(numbers, standing, self.count, blocks, self.tidied_at)

    def run_length(self, batch: EventBatch) -> int:
        """How many records can be applied before a block must next be retracted; at least one."""
        stale = np.flatnonzero(batch.kind == Kind.STALE_BLOCK)
        length, incoming = max(int(stale[0]), 1) if len(stale) else len(batch), set()
        for record, _, height in self._new_blocks(batch):
            if height >= 0 and batch.block[record]:
                if record > 0 and (height in incoming or height in self.standing):
                    return min(record, length)
                incoming.add(height)
        return length

    def extend(self, run: EventBatch) -> list[tuple[int, int, int]]:
        """Take in the run's blocks. Returns the number, key and height of each that must go."""
        for table in (self.numbers, self.standing):
            for oldest in [*islice(table, max(len(table) - _REMEMBERED, 0))]:
                del table[oldest]
        if run.kind[0] == Kind.STALE_BLOCK:
            key, height = int(run.block[0]), int(run.height[0])
            if self.standing.get(height) == key:
                del self.standing[height]
            number = self.numbers.pop(key, -1)
            return [(number, key, height)] if number > 0 else []
        replaced = []
        for record, key, height in self._new_blocks(run):
            if height >= 0 and run.block[record]:
                if (loser := self.standing.pop(height, 0)) in self.numbers:
                    replaced.append((self.numbers[loser], loser, height))
                    self.numbers[loser] = -1
                self.standing[height] = key
            self.count += 1
            self.numbers[key] = self.count
            if key != UNNAMED_BLOCK:
                self.blocks[self.count] = _block(run, record)
        return replaced

    def numbers_of(self, run: EventBatch) -> Array:
        """Each record's block number: 0 for none, -1 for a block that was replaced."""
        keys = _keys(run)
        if not keys.any():
            return np.zeros(len(run), np.int32)
        keys, inverse = np.unique(keys, return_inverse=True)
        return np.array([self.numbers.get(key, 0) for key in keys.tolist()], np.int32)[inverse]

    def hashes_of(self, run: EventBatch) -> dict[int, str]:
        """The hashes of the run's blocks, by key, as far as they are known."""
        keys = np.unique(run.block).tolist()
        blocks = {key: self.blocks.get(self.numbers.get(key, 0)) for key in keys}
        return {key: block.hash for key, block in blocks.items() if block and block.hash}

    def forget_unused(self, used: Array) -> None:
        """Now and then, drop the `blocks` whose numbers are neither recent nor among `used`."""
        if self.count >= self.tidied_at + max(len(self.blocks) // 2, _REMEMBERED):
            kept = {*np.unique(used).tolist(), *self.numbers.values()}
            self.blocks = {each: block for each, block in self.blocks.items() if each in kept}
            self.tidied_at = self.count

    def _new_blocks(self, batch: EventBatch) -> list[tuple[int, int, int]]:
        """The first record, key and height of each block not seen before, in order."""
        keys = _keys(batch)
        if not keys.any():
            return []
        keys, records = np.unique(keys, return_index=True)
        blocks = zip(records.tolist(), keys.tolist(), batch.height[records].tolist(), strict=True)
        return sorted(block for block in blocks if block[1] and block[1] not in self.numbers)


def _keys(batch: EventBatch) -> Array:
    """A transaction that gives only its block's height gets a key made from that."""
    if batch.coins is None:
        return batch.block
    by_height = (batch.block == 0) & (batch.height >= 0)
    return np.where(by_height, (~batch.height).view(np.uint64), batch.block)


def _block(batch: EventBatch, record: int) -> Block:
    height, time = int(batch.height[record]), float(batch.time[record])
    header = batch.headers.get(int(batch.block[record]))
    return Block(
        height if height >= 0 else None,
        header.hash if header else None,
        time if header and not math.isnan(time) else None,
    )
