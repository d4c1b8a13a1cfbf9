"""Money handed from address to address, in about the same amount at each hop."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel
from streamd.detectors.detector import DetectorContext, DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.forwarding import MOST_HOPS, chain_hops, ends_chain
from streamd.detectors.hops import routers_among
from streamd.graph.reading import Window
from streamd.graph.transfers import Transfers


class ChainSettings(DetectorSection, frozen=True):
    """The `[detectors.chain]` table."""

    min_hops: Annotated[int, Meta(ge=2, le=MOST_HOPS)] = 4  # more where chance explains this many


class Chain(FlowDetector[ChainSettings]):
    """Each transfer that forwards a receipt is tried as the last hop."""

    name = "chain"
    Settings = ChainSettings

    def __init__(self, settings: ChainSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        context.screen.forwarding_rules["hops"] = settings.min_hops * settings.enabled

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        screen, at = self.context.screen, 0
        if not (len(screen.forwarded) and self.settings.enabled):
            return
        hops = chain_hops(self.settings.min_hops, screen.forwarding_rate, self.graph.transfers)
        rows = np.empty(hops, np.int64)
        while hops <= MOST_HOPS and (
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
    for at in range(start, len(last_hops)):
        if ends_chain(window, last_hops[at], len(rows), rows):
            return at + 1
    return 0
