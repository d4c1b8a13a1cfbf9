"""Taking the graph's journal into the store: numbering new rows, and applying corrections."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pyarrow.compute as pc
from msgspec.structs import replace

from connectors.archive.rows import Rows
from connectors.arrays import byte_lengths, offsets_of, picked
from connectors.assets import AssetRecord
from connectors.events import EventBatch, Kind
from streamd.archive.corrections import Change, corrections
from streamd.archive.encoding import numbers_taken, rows_of
from streamd.archive.store import Store
from streamd.archive.view import Confirmation
from streamd.compute.kernels import Array
from streamd.graph.journal import Entry, Fate, Undone

_CORRECTIONS = (Kind.DELETE, Kind.DELETE_NODE, Kind.RETRACT, Kind.ERASE)
_MOST_CHANGES = 200_000  # that wait; looking many up at once costs little more than one


class Intake:
    """One thread uses it. The store is up to date once `correct` has been called."""

    def __init__(self, store: Store, horizon: float, reread: int, has_unconfirmed: bool) -> None:
        """See `Progress` for the last three."""
        self.horizon, self.reread, self.has_unconfirmed = horizon, reread, has_unconfirmed
        self._store = store
        self._changes: list[Change | Undone] = []

    def take(self, entries: Sequence[Entry]) -> None:
        """Add the entries' new records, and note what the others change."""
        for _, same_unit in groupby(entries, lambda entry: entry.batch.unit):
            self._take(list(same_unit))
        if len(self._changes) >= _MOST_CHANGES:
            self.correct()

    def correct(self) -> None:
        """Apply the changes that were noted."""
        if self._changes:
            view = self._store.view()
            self._store.edit(corrections(view, self._changes, self.reread))
            self._store.note_damage(view.damage)
            self._changes = []

    def _take(self, entries: list[Entry]) -> None:
        store, sizes = self._store, [len(entry.batch) for entry in entries]
        batch = EventBatch.concat([entry.batch for entry in entries])
        fates = np.concatenate([entry.fates for entry in entries])
        hashes = {key: it for entry in entries for key, it in (entry.block_hashes or {}).items()}
        counts = (fates == Fate.APPLIED) | (fates == Fate.LATE)
        is_correction = np.isin(batch.kind, _CORRECTIONS)
        is_added = counts & ~is_correction
        numbers = store.manifest.next_row + offsets_of(numbers_taken(batch) * is_added)

        # The window has no say on a record from before its horizon, or on one that an expired,
        # unconfirmed transaction may have announced.
        horizons = np.maximum.accumulate([self.horizon, *(entry.horizon for entry in entries)])
        is_old = (fates == Fate.LATE) | (batch.time <= np.repeat(horizons[1:], sizes))
        is_old &= (byte_lengths(batch.id) > 0) | (self.reread > 0)
        unconfirmed = batch.unconfirmed()
        self.horizon = float(horizons[-1])
        self.has_unconfirmed |= bool((unconfirmed & is_added).any())
        is_announced = batch.is_transaction() & ~unconfirmed & self.has_unconfirmed
        is_change = counts & (is_correction | is_old | is_announced | (batch.kind == Kind.UPSERT))
        is_change |= (fates == Fate.CONFIRMS) & self.has_unconfirmed

        places = np.flatnonzero(is_change)
        found = _changes(batch.take(places), numbers[places], fates[places], hashes)
        changes: list[tuple[float, Change | Undone]] = [*zip(places.tolist(), found, strict=True)]
        for first, entry in zip(offsets_of(np.array(sizes)).tolist(), entries, strict=False):
            for undone in entry.undone:
                place = first + undone.before
                changes.append((place - 0.5, undone._replace(before=int(numbers[place]))))
        self._changes += [change for _, change in sorted(changes, key=lambda each: each[0])]

        declared = {name: it for entry in entries for name, it in entry.batch.asset_records.items()}
        added = np.flatnonzero(is_added)
        known = declared.keys() | store.manifest.assets.keys()
        new = batch if is_added.all() else batch.take(added)
        rows = rows_of(new, numbers[added], known, hashes) if len(new) else {}
        self._note_assets(batch.unit, declared, rows)
        store.add(rows, int(numbers[-1]))

    def _note_assets(self, unit: str, declared: dict[str, AssetRecord], rows: Rows) -> None:
        """Keep the records of the assets in use."""
        manifest, used = self._store.manifest, {""}
        for table in rows.values() if declared.keys() - used else ():
            for side in {"source_asset", "target_asset"}.intersection(table.schema.names):
                used.update(pc.unique(table.column(side)).to_pylist())
        used |= manifest.assets.keys()
        news = {name: it for name, it in declared.items() if name in used and not it.is_bare}
        is_same = all(manifest.assets.get(name) == record for name, record in news.items())
        assets = manifest.assets if is_same else dict(sorted((manifest.assets | news).items()))
        self._store.manifest = replace(manifest, unit=manifest.unit or unit, assets=assets)


def applied(batch: EventBatch) -> Entry:
    """The entry for records that all stand."""
    hashes = {key: header.hash for key, header in batch.own_headers().items()}
    return Entry(batch, np.full(len(batch), Fate.APPLIED, np.uint8), -math.inf, (), hashes)


def _changes(
    batch: EventBatch, numbers: Array, fates: Array, hashes: dict[int, str]
) -> Iterator[Change]:
    has_rows = np.diff(batch.first_row) > 0
    rows = batch.first_row[:-1][has_rows]
    ends = (picked(side, rows).to_pylist() for side in (batch.source, batch.target))
    first_rows = zip(*ends, batch.weight[rows].tolist(), strict=True)
    columns = numbers, batch.kind, batch.time, batch.height, batch.block, fates, has_rows
    records = zip(batch.id.to_pylist(), *(column.tolist() for column in columns), strict=True)
    for id, number, kind, time, height, block, fate, has_row in records:
        source, target, weight = next(first_rows) if has_row else ("", "", 0.0)
        confirmation = None
        if fate == Fate.CONFIRMS:
            confirmation = Confirmation(height if height >= 0 else None, block, hashes.get(block))
        yield Change(number, kind, id, source, target, weight, time, confirmation)
