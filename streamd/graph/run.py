"""Some records that have been staged, and are applied to the graph a tick at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from connectors.events import EventBatch, Kind
from streamd.compute.calls import compiled
from streamd.compute.kernels import Array
from streamd.graph import staging
from streamd.graph.blocks import Chain
from streamd.graph.coins.writing import IncomingCoins, was_replaced
from streamd.graph.ingest import apply_records
from streamd.graph.journal import RunJournal
from streamd.graph.storage import Storage
from streamd.graph.taking_back import displaced_by_changes, replace_transaction, retract_block
from streamd.graph.ticks import NOT_ASKED, Alarm, Check, close_quiet_ticks

if TYPE_CHECKING:
    from streamd.graph.window import Graph

_TICKS_AT_A_TIME = 512  # so that a reader waits milliseconds for the lock


class Run:
    """Its driver must apply every record, in order. `done` says how many have been."""

    def __init__(self, graph: Graph, storage: Storage, chain: Chain, batch: EventBatch) -> None:
        self.batch, self.done = batch, 0
        self._graph, self._storage, self._chain = graph, storage, chain
        with graph.lock:
            self._left_blocks = chain.extend(batch)
            self._records, self._coins = staging.stage(storage, batch, chain.numbers_of(batch))
        self._journal = graph.journal and RunJournal(storage, chain, self._records)

    def apply(self, stop: int) -> None:
        """Apply the records before `stop`. A replaced block is retracted with the first of all."""
        graph, storage, records, journal = self._graph, self._storage, self._records, self._journal
        start = record = self.done
        with graph.lock:
            while self._left_blocks:
                block, key, height = self._left_blocks.pop()
                kept = journal.held_elsewhere(block) if journal else ()
                taken = retract_block(storage, block, f"block {height} was replaced")
                graph.taken_back += taken
                if journal:
                    journal.undo(start, taken, key, height, kept)
            while record < stop:
                record, replaced = storage.apply(records, self._coins, record, stop)
                if record < stop:
                    by, key = self.batch.id[record].as_py(), records.key[record]
                    loses = not records.block[record] and was_replaced(storage.spends, key)
                    taken = replace_transaction(storage, replaced, by, loses)
                    graph.taken_back += taken
                    if journal:
                        journal.undo(record, taken)
            if self._has_changes and (displaced := records.displaced[start:stop]).max() >= 0:
                graph.taken_back += displaced_by_changes(storage, displaced)
            self._applied_to(stop)

    def close_quiet_ticks(
        self, bounds: Array, checks: Sequence[Check], alarm: Alarm
    ) -> tuple[int, list[int] | None]:
        """As `ticks.close_quiet_ticks`, where `bounds` start at `done`, after a closed tick.

        Returns how many ticks it closed, and the checks' answers about the next, if it has asked.
        """
        if self._has_changes or self._left_blocks:
            return 0, None
        graph, storage, answers = self._graph, self._storage, np.zeros(len(checks), np.int64)
        with graph.lock:
            window, tick = graph.window, graph.open_tick()
            incoming = self._coins and IncomingCoins(window.coins, storage.spends, self._coins)
            applied = storage.arrays, storage.payment_table, self._records, incoming
            bound = tuple([check.bound(window, tick) for check in checks])
            arguments = applied, window, bound, alarm, bounds[: _TICKS_AT_A_TIME + 1], answers
            apply = compiled(apply_records, *applied, 0, 0, variant=incoming is None)
            variant = apply, *[kernel for kernel, _ in bound]
            loop = compiled(close_quiet_ticks, apply, *arguments, variant=variant)
            closed, record = loop.run(apply, *arguments)
            self._applied_to(record)
        said: list[int] = answers.tolist()
        return closed, said if any(said) and said[0] != NOT_ASKED else None

    def end(self) -> None:
        """Report the run to the graph's journal, and free the names and blocks that got no row."""
        graph, records, coins = self._graph, self._records, self._coins
        if self._journal and graph.journal:
            graph.journal(self._journal.entry(self.batch, graph.unit))
        with graph.lock:
            unused = records.placed < 0
            nodes = [records.source[unused], records.target[unused]]
            if coins:
                nodes += [side[side >= 0] for side in (coins.input_node, coins.output_node)]
            self._storage.release(*nodes)
            count = self._storage.scalars["payments"]
            self._chain.forget_unused(graph.payment_table.payments.block[:count])

    @cached_property
    def _has_changes(self) -> bool:
        """Whether any record may change or erase an earlier one."""
        return bool(self._records.kind.max() >= Kind.UPSERT)

    def _applied_to(self, stop: int) -> None:
        if self.batch.attributes:
            placed = self._records.placed
            staging.store_attributes(self._storage, self.batch, placed, self.done, stop)
        self.done = stop
