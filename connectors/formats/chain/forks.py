"""Which block stands at each height."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import msgspec
import numpy as np

from connectors.events import EventBatch, Kind
from connectors.formats.bitcoin.records import block_key


class Candidate(msgspec.Struct, array_like=True):
    """A block that was seen at some height."""

    key: int
    parent: int = 0  # its key; 0 where the source does not say
    first_id: str = ""  # of the record that came first: its return shows that the block did
    stale: bool = False  # the source said that it left the chain


class Forks(msgspec.Struct, array_like=True):
    """The highest block stands, and below it each block's parent.

    Where no parent hash decides, the block that was announced last stands: by its header, by its
    first record, or by that record again.
    """

    candidates: dict[int, list[Candidate]] = {}  # by height, the last announced last
    standing: dict[int, int] = {}  # block key by height; it may be a parent that is still to come

    def see(self, batch: EventBatch, start: int, stop: int) -> list[int]:
        """Take note of records of one block. Returns the heights whose standing block changed."""
        key, height, kind = (
            batch.block.item(start),
            batch.height.item(start),
            batch.kind.item(start),
        )
        if not key or height < 0:
            return []
        block = self.find(height, key)
        announced = block is None or Kind.is_header(kind)
        block = block or Candidate(key)
        if not Kind.is_header(kind):
            if not block.first_id:
                block.first_id = batch.id[start].as_py()
            elif self.standing.get(height) != key:
                announced = block.first_id in batch.id[start:stop].to_pylist()
        header = batch.headers.get(key)
        parent = block_key(header.parent) if header else 0
        if new_parent := parent not in (0, block.parent):
            block.parent = parent
        if announced:
            block.stale = kind == Kind.STALE_BLOCK
            others = [other for other in self.candidates.get(height, ()) if other is not block]
            self.candidates[height] = [*others, block]
        return self._choose_from(height) if announced or new_parent else []

    def find(self, height: int, key: int) -> Candidate | None:
        """The block, if it was seen."""
        for block in self.candidates.get(height, ()):
            if block.key == key:
                return block
        return None

    def lacks_parent(self, height: int) -> bool:
        """Whether the standing block names a parent that was not seen."""
        parent = self._parent_at(height)
        return parent != 0 and self.find(height - 1, parent) is None

    def forget_oldest(self, kept_heights: int) -> None:
        """Keep only the heights that were last seen for the first time."""
        for table in (self.candidates, self.standing):
            if (extra := len(table) - kept_heights) > 0:
                for height in [*table][:extra]:
                    del table[height]

    def _parent_at(self, height: int) -> int:
        block = self.find(height, self.standing.get(height, 0))
        return block.parent if block else 0

    def _choose_from(self, top: int) -> list[int]:
        changed = []
        for height in range(top, -1, -1):
            sound = [block.key for block in self.candidates.get(height, ()) if not block.stale]
            key = self._parent_at(height + 1) or (sound[-1] if sound else 0)
            if key != self.standing.get(height, 0):
                self.standing[height] = key
                changed.append(height)
            elif height < top:
                break
        return changed


def runs_of_blocks(batch: EventBatch) -> Iterator[tuple[int, int]]:
    """The `start, stop` of each run of one block's records, or of records in no block.

    A header is a run of its own, and so are unconfirmed transactions.
    """
    is_header = Kind.is_header(batch.kind)
    columns = (batch.height, batch.block, batch.unconfirmed())
    differs = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    starts = np.flatnonzero(differs | is_header[1:] | is_header[:-1]) + 1
    return pairwise([0, *starts.tolist(), len(batch)] if len(batch) else ())
