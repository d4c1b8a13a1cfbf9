"""An address that suddenly deals with many new counterparties: fan-in, fan-out, gather-scatter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from connectors.duration import Duration
from connectors.section import Positive, duration
from streamd.detectors.detector import DetectorContext, DetectorSection, FlowDetector, Pattern, Tick
from streamd.detectors.fans import FAN_IN, FAN_OUT, GATHER_SCATTER, READ
from streamd.findings.records import Shape
from streamd.thresholds import FAN_DUST


class BurstSettings(DetectorSection, frozen=True):
    """The table of `fan_in`, `fan_out` or `gather_scatter` under `[detectors]`."""

    span: Duration = duration("10d")  # within which the new counterparties come
    min_rise: Positive = 3.0  # times the rate at which the address met new ones before
    max_chance: Positive = 100.0  # addresses in the window that would look as striking by chance


class BurstDetector(FlowDetector[BurstSettings]):
    """The screen decides, by the steps of `fans.py`. This gathers the fan's transfers."""

    Settings = BurstSettings
    shape: ClassVar[Shape]
    kind: ClassVar[int]  # the shape, as `fans.py` numbers it

    def __init__(self, settings: BurstSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        max_chance = settings.max_chance if settings.enabled else -1.0
        context.screen.fan_rules[self.kind] = float(settings.span), settings.min_rise, max_chance

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        graph, screen = self.graph, self.context.screen
        for node, centre, median, shapes in screen.judged_fans():
            if not shapes >> self.kind & 1:
                continue
            rows = graph.transfers_at(node, READ)
            paid, is_real = rows.source == node, rows.weight > FAN_DUST * median
            others = np.where(paid, rows.target, rows.source)
            chosen = np.where(paid, self.kind != FAN_IN, self.kind != FAN_OUT)
            chosen &= is_real & (others != node)
            if len(earlier := others[is_real & (rows.time < graph.clock - self.settings.span)]):
                chosen &= ~np.isin(others, earlier)
            yield Pattern(self.shape, rows[chosen], centre)


class FanIn(BurstDetector):
    """An address that suddenly is paid by many addresses that it never dealt with."""

    name = "fan_in"
    shape, kind = "fan-in", FAN_IN


class FanOut(BurstDetector):
    """An address that suddenly pays many addresses that it never dealt with."""

    name = "fan_out"
    shape, kind = "fan-out", FAN_OUT


class GatherScatter(BurstDetector):
    """An address that collects from many new payers, and then pays many new payees."""

    name = "gather_scatter"
    shape, kind = "gather-scatter", GATHER_SCATTER
