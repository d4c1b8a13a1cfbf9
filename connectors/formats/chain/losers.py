"""What a whole log shows never to have counted: blocks that lost a fork, and replaced payments."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from connectors.coins import owners
from connectors.events import EventBatch, Kind
from connectors.formats.chain.forks import Forks, runs_of_blocks

_REMEMBERED_HEIGHTS = 100_000

_Coin = tuple[str, int, str]  # the id and index of an output, and its address as an input gives it


class Losers:
    """Sees a log once as it is written, and then filters it as it is sorted."""

    def __init__(self) -> None:
        self.blocks: set[int] = set()  # the keys of those that do not stand
        self._forks = Forks()
        self._spenders: dict[_Coin, str | None] = {}  # unconfirmed inputs; who spent it in a block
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
        unconfirmed = np.flatnonzero(batch.unconfirmed())
        if batch.coins and len(unconfirmed):
            self._spenders |= {coin: None for _, coin in _spent(batch.take(unconfirmed))}

    def left_out(
        self, batches: Iterator[EventBatch], notify: Callable[[str], None]
    ) -> Iterator[EventBatch]:
        """The sorted batches without the losers."""
        blocks, records = np.array(list(self.blocks), np.uint64), 0
        for batch in batches:
            lost = np.isin(batch.block, blocks)
            records += int(np.count_nonzero(lost & (batch.kind < Kind.BLOCK)))
            standing = batch.take(np.flatnonzero(~lost)) if lost.any() else batch
            yield self._without_replaced(standing) if self._spenders else standing
        if records:
            notify(
                f"a reorganisation replaced {len(blocks):,} block{'s' * (len(blocks) > 1)}; "
                f"the {records:,} records there are left out"
            )
        if count := len(self._replaced):
            notify(
                f"{count:,} unconfirmed transaction{'s are' if count > 1 else ' is'} left out:"
                " a confirmed one spends the same coin"
            )

    def _without_replaced(self, batch: EventBatch) -> EventBatch:
        ids, unconfirmed = batch.id.to_pylist(), batch.unconfirmed().tolist()
        kept = np.ones(len(batch), np.bool_)
        for record, coin in _spent(batch):
            if not unconfirmed[record]:
                if coin in self._spenders:
                    self._spenders[coin] = ids[record]
            elif self._spenders[coin] not in (None, ids[record]) or coin[0] in self._replaced:
                self._replaced.add(ids[record])
                kept[record] = False
        return batch if kept.all() else batch.take(np.flatnonzero(kept))


def _first_records(batch: EventBatch) -> Iterator[tuple[int, int]]:
    """A run of one record for each block: an account chain's log may change blocks at each row."""
    for record in np.sort(np.unique(batch.block, return_index=True)[1]).tolist():
        yield record, record + 1


def _spent(batch: EventBatch) -> Iterator[tuple[int, _Coin]]:
    """The record and the coin of each input that names one."""
    if batch.coins:
        inputs = batch.coins.inputs
        columns = inputs.txid.to_pylist(), inputs.vout.tolist(), inputs.name.to_pylist()
        coins = zip(owners(inputs).tolist(), zip(*columns, strict=True), strict=True)
        yield from ((record, coin) for record, coin in coins if coin[0])
