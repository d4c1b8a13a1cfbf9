"""What a whole log shows never to have counted: blocks that lost a fork, and replaced payments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from connectors.arrays import to_arrow
from connectors.coins import owners
from connectors.events import EventBatch, Kind
from connectors.formats.chain.forks import Forks, runs_of_blocks

_REMEMBERED_HEIGHTS = 100_000


class _Spend(NamedTuple):
    """An input of the transaction `id`."""

    id: str
    payer: str
    txid: str
    vout: int

    def competes_with(self, other: _Spend) -> bool:
        same_payer = self.payer == other.payer or not (self.payer and other.payer)
        return self.vout == other.vout and same_payer and self.id != other.id


class Losers:
    """Sees a log once as it is written, and then filters it as it is sorted."""

    def __init__(self) -> None:
        self.blocks: set[int] = set()  # the keys of those that do not stand
        self._forks = Forks()
        self._unconfirmed: dict[str, list[_Spend]] = {}  # by the transaction that they spend from
        self._replaced: set[str] = set()

    def see(self, batch: EventBatch) -> None:
        """Follow the forks in the next batch."""
        if not batch.block.any():
            return
        forks = self._forks
        runs = runs_of_blocks(batch) if batch.coins else _first_records(batch)
        for start, stop in runs:
            for height in {int(batch.height[start]), *forks.see(batch, start, stop)}:
                self.blocks.update(block.key for block in forks.candidates.get(height, ()))
                self.blocks.discard(forks.standing.get(height, 0))
        if len(forks.candidates) > 1.1 * _REMEMBERED_HEIGHTS:
            forks.forget_oldest(_REMEMBERED_HEIGHTS)

    def see_unconfirmed(self, batch: EventBatch) -> None:
        """Note what unconfirmed transactions spend: sorting may put them far behind its block."""
        if batch.coins and (unconfirmed := batch.unconfirmed()).any():
            for spend in _spends(batch.take(np.flatnonzero(unconfirmed))):
                self._unconfirmed.setdefault(spend.txid, []).append(spend)

    def left_out(
        self, batches: Iterator[EventBatch], notify: Callable[[str], None]
    ) -> Iterator[EventBatch]:
        """The sorted batches without the losers."""
        blocks, records = np.array(list(self.blocks), np.uint64), 0
        for batch in batches:
            lost = np.isin(batch.block, blocks)
            records += int(np.count_nonzero(lost & ~Kind.is_header(batch.kind)))
            standing = batch.take(np.flatnonzero(~lost)) if lost.any() else batch
            yield self._without_replaced(standing) if self._unconfirmed else standing
        if records:
            notify(
                f"a reorganisation replaced {len(blocks):,} block{'s' * (len(blocks) > 1)}; "
                f"the {records:,} records there are left out"
            )
        if count := len(self._replaced):
            notify(
                f"{count:,} unconfirmed transaction{'s were' if count > 1 else ' was'} replaced"
                " in a block"
            )

    def _without_replaced(self, batch: EventBatch) -> EventBatch:
        unconfirmed = batch.unconfirmed()
        for spend in _spends(batch.take(np.flatnonzero(~unconfirmed))):
            rivals = self._unconfirmed.get(spend.txid, ())
            self._replace([rival.id for rival in rivals if rival.competes_with(spend)])
        lost = unconfirmed & np.array([id in self._replaced for id in batch.id.to_pylist()], bool)
        return batch.take(np.flatnonzero(~lost)) if lost.any() else batch

    def _replace(self, ids: list[str]) -> None:
        while ids:
            if (id := ids.pop()) not in self._replaced:
                self._replaced.add(id)
                ids += [child.id for child in self._unconfirmed.get(id, ())]


def _first_records(batch: EventBatch) -> Iterator[tuple[int, int]]:
    """A run of one record for each block: an account chain's log may change blocks at each row."""
    for record in np.sort(np.unique(batch.block, return_index=True)[1]).tolist():
        yield record, record + 1


def _spends(batch: EventBatch) -> Iterator[_Spend]:
    if not batch.coins:
        return iter(())
    inputs = batch.coins.inputs
    texts = batch.id.take(to_arrow(owners(inputs))), inputs.name, inputs.txid
    spends = map(_Spend, *(column.to_pylist() for column in texts), inputs.vout.tolist())
    return (spend for spend in spends if spend.txid)
