"""Money handed from address to address, in about the same amount at each hop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel
from streamd.detectors.detector import DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.hops import forwarded_receipt, is_end, routers_among
from streamd.graph.reading import Window
from streamd.graph.transfers import Transfers

_MOST_HOPS = 64


class ChainSettings(DetectorSection, frozen=True):
    """The `[detectors.chain]` table."""

    min_hops: Annotated[int, Meta(ge=2, le=_MOST_HOPS)] = 4  # more where chance explains this many


class Chain(FlowDetector[ChainSettings]):
    """Each transfer that forwards a receipt is tried as the last hop."""

    name = "chain"
    Settings = ChainSettings

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        screen, at = self.context.screen, 0
        if not (len(screen.forwarded) and self.settings.enabled):
            return
        nats = screen.chance_nats - thresholds.CHAIN_MARGIN_NATS
        by_chance = 1 + nats / -math.log(screen.forwarding_rate)
        hops = max(self.settings.min_hops, math.ceil(by_chance))
        rows = np.empty(hops, np.int64)
        while hops <= _MOST_HOPS and (
            at := _next_chain(self.graph.window, screen.forwarded, at, rows)
        ):
            transfers = Transfers.at(self.graph.log, rows[::-1].copy())
            (payer,) = self.graph.names(transfers.source[:1])
            is_dust = transfers.weight[0] < thresholds.CHAIN_DUST * screen.typical(payer)
            if not (is_dust or routers_among(self.graph, transfers)):
                yield Pattern("chain", transfers)


@lean_kernel
def _next_chain(window: Window, last_hops: Array, start: int, rows: Array) -> int:
    """Fill `rows`, last hop first. Returns the place after its last hop, or 0 if there is none."""
    source = window.log.source
    for at in range(start, len(last_hops)):
        rows[0], hops = last_hops[at], 1
        while hops < len(rows) and not is_end(window, source[rows[hops - 1]]):
            earlier = forwarded_receipt(window, rows[hops - 1])
            for later in range(hops):
                if earlier >= 0 and source[earlier] == window.log.target[rows[later]]:
                    earlier = -1  # it goes round, which is for the search for round trips
            if earlier < 0:
                break
            rows[hops] = earlier
            hops += 1
        if hops == len(rows):
            return at + 1
    return 0
