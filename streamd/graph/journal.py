"""What became of each record that the graph was given, for whoever keeps them beyond the window."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from connectors.events import EventBatch, Kind
from streamd.compute.kernels import Array
from streamd.graph.blocks import Chain
from streamd.graph.payments import StagedRecords
from streamd.graph.storage import Storage
from streamd.graph.taking_back import TakenBack


class Fate(IntEnum):
    """What the graph made of a record."""

    IGNORED = 0  # a header, a duplicate, or a record that a fork or a double spend had ruled out
    APPLIED = 1
    LATE = 2  # older than the window, which so cannot tell whether it is a duplicate
    CONFIRMS = 3  # a duplicate that names a block, which the first may not have done


class Undone(NamedTuple):
    """Records that turned out not to have happened."""

    before: int  # this was found out just before the run's record with this index
    ids: tuple[str, ...]  # of those in the window
    block: int = 0  # the key of the block that left the chain, if one did
    height: int = -1
    kept: tuple[str, ...] = ()  # the ids of that block's records which another block holds too


class Entry(NamedTuple):
    """One run of records."""

    batch: EventBatch  # in which every record has a time
    fates: Array  # (n,) uint8 Fate
    horizon: float  # no record later than this had left the window when the run began
    undone: tuple[Undone, ...] = ()
    block_hashes: dict[int, str] | None = None  # by block key


class RunJournal:
    """Makes the entry of one run. It begins once the run is staged."""

    def __init__(self, storage: Storage, chain: Chain, records: StagedRecords) -> None:
        self._storage, self._chain, self._records = storage, chain, records
        scalars = storage.scalars
        self._clock, self._first_payment = float(scalars["clock"]), int(scalars["payments"])
        self._horizon = horizon_of(storage)
        self._undone: list[Undone] = []

    def held_elsewhere(self, block: int) -> tuple[str, ...]:
        """The ids of the records that will outlast the block with this number."""
        payments, used = self._storage.payment_table.payments, self._storage.scalars["payments"]
        rivals = payments.rival[:used]
        kept = (payments.block[:used] == block) & (rivals != 0) & (rivals != block)
        return tuple(self._storage.ids_of(np.flatnonzero(kept)))

    def undo(
        self,
        before: int,
        taken: list[TakenBack],
        block: int = 0,
        height: int = -1,
        kept: tuple[str, ...] = (),
    ) -> None:
        """Note what a fork or a double spend took back. The arguments are those of `Undone`."""
        ids = tuple(each.id for each in taken if each.id)
        self._undone.append(Undone(before, ids, block, height, kept))

    def entry(self, run: EventBatch, unit: str) -> Entry:
        """Call it once every record of the run has been applied."""
        records, times = self._records, run.time
        has_rows = run.first_row[1:] > run.first_row[:-1]
        fates = np.full(len(run), Fate.APPLIED, np.uint8)
        if not (has_rows.all() and records.placed.min() >= 0 and not np.isnan(times).any()):
            fates, times = self._fates(run, has_rows)
        hashes = self._chain.hashes_of(run) if records.block.any() else None
        # Amounts and assets as the graph has them, which may keep an earlier release's units.
        known = self._storage.assets.records
        assets = {name: known.get(name, it) for name, it in run.declared_assets().items()}
        batch = replace(
            run, time=times, weight=records.weight, unit=unit, assets={}, asset_records=assets
        )
        return Entry(batch, fates, self._horizon, tuple(self._undone), hashes)

    def _fates(self, run: EventBatch, has_rows: Array) -> tuple[Array, Array]:
        records, storage, kind = self._records, self._storage, run.kind
        applied = has_rows & (np.append(records.placed, -1)[run.first_row[:-1]] >= 0)
        # A record that adds no row shows only in the payment table, or not even there.
        is_delete = (kind == Kind.DELETE) | (kind == Kind.DELETE_NODE)
        if len(rowless := np.flatnonzero(is_delete | (records.has_coins & ~has_rows))):
            payments = storage.payment_table.payments
            entered = payments.key[self._first_payment : storage.scalars["payments"]]
            keys, first = np.unique(records.key[rowless], return_index=True)
            applied[rowless[first]] = np.isin(keys, entered)
        applied |= (is_delete & (records.key == 0)) | (kind == Kind.RETRACT)
        applied &= records.block >= 0
        clocks = np.fmax.accumulate(np.append(self._clock, np.where(applied, run.time, np.nan)))
        now = np.where(clocks[:-1] > -math.inf, clocks[:-1], 0.0)
        times = np.where(np.isnan(run.time), now, run.time)
        counts = (records.block >= 0) & ~Kind.is_header(kind)
        fates = np.select(
            [
                applied | (kind == Kind.ERASE),
                counts & (times <= clocks[:-1] - storage.scalars["window"]),
                counts & (records.block > 0) & run.is_transaction(),
            ],
            [Fate.APPLIED, Fate.LATE, Fate.CONFIRMS],
        )
        return fates.astype(np.uint8), times


def horizon_of(storage: Storage) -> float:
    """No record later than this has left the window, by age or for `max_edges`."""
    scalars = storage.scalars
    horizon = float(scalars["clock"]) - float(scalars["window"])
    if scalars["evicted"] and scalars["head"] < scalars["end"]:
        return max(horizon, float(storage.arrays.log.time[scalars["head"]]))
    return horizon
