"""Money split over go-betweens, which each pass it on to the same address."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamd.compute.kernels import Array, lean_kernel
from streamd.detectors.detector import DetectorContext, DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.forwarding import RECEIPTS_READ, go_betweens
from streamd.graph.reading import Window
from streamd.graph.transfers import Transfers


class ScatterGatherSettings(DetectorSection, frozen=True):
    """The `[detectors.scatter_gather]` table."""

    min_go_betweens: Annotated[int, Meta(ge=2, le=RECEIPTS_READ)] = 3


class ScatterGather(FlowDetector[ScatterGatherSettings]):
    """Each transfer that forwards a receipt is tried as the latest to reach the gatherer."""

    name = "scatter_gather"
    Settings = ScatterGatherSettings

    def __init__(self, settings: ScatterGatherSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        context.screen.forwarding_rules["go_betweens"] = settings.min_go_betweens * settings.enabled

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        screen, least, at = self.context.screen, self.settings.min_go_betweens, 0
        if not (len(screen.forwarded) and self.settings.enabled):
            return
        rows, seen = np.empty((RECEIPTS_READ, 2), np.int64), set()
        while at < len(screen.forwarded):
            at, count = _next_gathering(self.graph.window, screen.forwarded, at, least, rows)
            if count and (key := int(rows[0, 0])) not in seen:
                seen.add(key)
                transfers = Transfers.at(self.graph.log, np.unique(rows[:count]))
                gatherer, gathered = self.graph.names(transfers.target[-1:])[0], rows[:count, 1]
                if self.graph.log.weight[gathered].sum() >= least * screen.typical(gatherer):
                    yield Pattern("scatter-gather", transfers, gatherer)


@lean_kernel
def _next_gathering(
    window: Window, forwarded: Array, start: int, least: int, rows: Array
) -> tuple[int, int]:
    """The place after the first transfer that completes one, and its number of go-betweens."""
    for at in range(start, len(forwarded)):
        count = go_betweens(window, forwarded[at], least, rows)
        if count > 0:
            return at + 1, count
    return len(forwarded), 0
