"""Money split over go-betweens, which each pass it on to the same address."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel, step, subroutine
from streamd.detectors.detector import DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.hops import TRANSFERS_READ, forwarded_receipt, is_end, is_public
from streamd.graph.reading import Window, entry_at, is_receipt, row_of, same_transaction
from streamd.graph.transfers import Transfers

_RECEIPTS_READ = 256  # the gatherer's latest


class ScatterGatherSettings(DetectorSection, frozen=True):
    """The `[detectors.scatter_gather]` table."""

    min_go_betweens: Annotated[int, Meta(ge=2, le=_RECEIPTS_READ)] = 3


class ScatterGather(FlowDetector[ScatterGatherSettings]):
    """Each transfer that forwards a receipt is tried as the latest to reach the gatherer."""

    name = "scatter_gather"
    Settings = ScatterGatherSettings

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        screen, least, at = self.context.screen, self.settings.min_go_betweens, 0
        if not (len(screen.forwarded) and self.settings.enabled):
            return
        rows, seen = np.empty((_RECEIPTS_READ, 2), np.int64), set()
        while at < len(screen.forwarded):
            at, count = _next_gathering(self.graph.window, screen.forwarded, at, least, rows)
            if count and (key := int(rows[0, 0])) not in seen:
                seen.add(key)
                transfers = Transfers.at(self.graph.log, np.unique(rows[:count]))
                gatherer, gathered = self.graph.names(transfers.target[-1:])[0], rows[:count, 1]
                if self.graph.log.weight[gathered].sum() >= least * screen.typical(gatherer):
                    yield Pattern("scatter-gather", transfers, gatherer)


@subroutine
def _has_quiet_payer(window: Window, row: int) -> bool:
    """Whether its payer has few counterparties, or few transfers that matter beside this one."""
    log, node, count = window.log, window.adjacency.nodes[window.log.source[row]], 0
    if node.pairs <= thresholds.GO_BETWEEN_PAIRS or node.size > TRANSFERS_READ:
        return node.pairs <= thresholds.GO_BETWEEN_PAIRS
    for rank in range(node.size):
        weight = log.weight[row_of(entry_at(window.adjacency, node, rank))]
        count += weight >= thresholds.NEGLIGIBLE * log.weight[row]
        if count > thresholds.GO_BETWEEN_PAIRS:
            return False
    return True


@step
def _gathered(window: Window, source: int, sink: int, rows: Array) -> int:
    """List a receipt and a payment for each go-between, the latest first; returns how many."""
    log, node, count = window.log, window.adjacency.nodes[sink], 0
    for rank in range(node.size - 1, max(node.size - len(rows), 0) - 1, -1):
        entry = entry_at(window.adjacency, node, rank)
        if not (is_receipt(entry) and _has_quiet_payer(window, row_of(entry))):
            continue
        row = row_of(entry)
        earlier = forwarded_receipt(window, row)
        is_new = earlier >= 0 and log.source[earlier] == source
        for at in range(count):
            # Those that pay in one transaction are one wallet, or contracts that one call drives.
            together = same_transaction(log, rows[at, 1], row)
            is_new &= log.source[rows[at, 1]] != entry.neighbour and not together
        if is_new and not is_end(window, entry.neighbour):
            rows[count, 0], rows[count, 1] = earlier, row
            count += 1
    return count


@lean_kernel
def _next_gathering(
    window: Window, forwarded: Array, start: int, least: int, rows: Array
) -> tuple[int, int]:
    """The place after the first transfer that completes one, and its number of go-betweens."""
    log, nodes = window.log, window.adjacency.nodes
    for at in range(start, len(forwarded)):
        row = forwarded[at]
        sink = log.target[row]
        if nodes[sink].pairs < least or not _has_quiet_payer(window, row):
            continue
        source = log.source[forwarded_receipt(window, row)]
        if nodes[source].pairs >= least and not (is_public(window, source) or is_end(window, sink)):
            count = _gathered(window, source, sink, rows)
            if count >= least:
                return at + 1, count
    return len(forwarded), 0
