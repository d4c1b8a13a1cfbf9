"""What a ledger reader finds, and the last steps from there to a batch."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from connectors.arrays import Array, strings, to_arrow, to_numpy
from connectors.events import EventBatch
from connectors.formats.context import InputContext
from connectors.formats.ledgers.cells import (
    joined,
    where,
)
from connectors.formats.naming import Asset


class Transfers(NamedTuple):
    """Records whose nodes are still plain addresses. Record `i` is in `assets[codes[i]]`."""

    batch: EventBatch
    origin: Array  # (n,) the number of the row that gave each
    assets: list[Asset]
    codes: Array  # (n,)
    shares_id: Array  # (n,) bool: the id is a transaction's, which may hold equal transfers


class Repeats:
    """Numbers the equal transfers of one transaction, lest they pass for duplicates.

    A transaction's rows stand together. One that comes again later, as in overlapping exports or
    in another message, is a duplicate.
    """

    def __init__(self, context: InputContext) -> None:
        self._context = context
        self._last_id = ""
        self._seen: Counter[tuple[object, ...]] = Counter()  # the transfers under the last id

    def numbered(self, found: Transfers) -> EventBatch:
        """The batch, with `#2`, `#3` and so on after the id of each repeat."""
        batch = found.batch
        if not found.shares_id.any():
            return batch
        import pyarrow.compute as pc

        follows = np.append(
            batch.id[0].as_py() == self._last_id,
            to_numpy(pc.equal(batch.id[1:], batch.id[:-1]), np.bool_),
        )
        if self._context.streaming:
            follows &= np.append(False, np.diff(found.origin) == 0)
        follows &= found.shares_id
        # Only the rows of transactions that have several, and the last, need a closer look.
        rows = np.flatnonzero(found.shares_id & (follows | np.append(follows[1:], True)))
        part = batch.take(rows)
        keys = zip(
            part.source.to_pylist(),
            part.target.to_pylist(),
            part.weight.tolist(),
            (found.assets[code].key for code in found.codes[rows].tolist()),
            strict=True,
        )
        counts = np.ones(len(batch), np.int64)
        for row, goes_on, key in zip(rows.tolist(), follows[rows].tolist(), keys, strict=True):
            if not goes_on:
                self._seen.clear()
            counts[row] = self._seen[key] = self._seen[key] + 1
        self._last_id = batch.id[-1].as_py()
        if (repeats := counts > 1).any():
            self._context.count(
                "row",
                "repeated the one before in the same transaction, and counted too; if such rows "
                "are duplicates, name that column with --columns id=COLUMN",
                repeats.sum(),
            )
            numbered = joined(batch.id, strings(to_arrow(counts)), "#")
            return replace(batch, id=where(repeats, numbered, batch.id))
        return batch


def finished(found: Transfers, repeats: Repeats, context: InputContext) -> tuple[EventBatch, Array]:
    """The batch as the graph takes it, and the origin of each of its records."""
    batch, kept = context.name_assets(repeats.numbered(found), found.assets, found.codes)
    return batch, found.origin if kept is None else found.origin[kept]
