"""The whole graph has become more, or less, centralized."""

from __future__ import annotations

from typing import TYPE_CHECKING

from connectors.section import Count, Positive
from streamd.alerts.rules.moving_average import MovingAverage
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.findings.records import Severity

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class CentralizationShiftSettings(RuleSection, frozen=True):
    """The `[rules.centralization_shift]` table."""

    severity: Severity = "info"
    min_change: Positive = 0.1  # from its average, on a scale of 0 to 1
    min_nodes: Count = 100  # smaller graphs swing too much to say


class CentralizationShift(Rule[CentralizationShiftSettings]):
    name = "centralization_shift"
    Settings = CentralizationShiftSettings
    remembers = MovingAverage  # by method

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        if len(analysis) < self.settings.min_nodes:
            return
        for method, scores in analysis.scores.items():
            if "centralization" not in scores.figures:
                continue
            value = float(scores.figures["centralization"])
            past = self.memory.get(method, MovingAverage(value))
            self.memory[method] = past.after(value)
            if abs(value - past.mean) >= self.settings.min_change:
                way = "rose" if value > past.mean else "fell"
                self.report(
                    f"{method} {way}",
                    now,
                    summary=f"The graph's {method} centralization {way} "
                    f"from {past.mean:.2f} to {value:.2f}.",
                    figures={"centralization": value, "usual": past.mean},
                )
