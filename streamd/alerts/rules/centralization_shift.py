"""The whole graph has become more, or less, centralized."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamd.alerts.rules.past import Past
from streamd.alerts.rules.rule import Rule
from streamd.alerts.settings import CentralizationShiftRule

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class CentralizationShift(Rule[CentralizationShiftRule]):
    name = "centralization_shift"
    remembers = Past  # by method

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        if len(analysis) < self.settings.min_nodes:
            return
        for method, scores in analysis.scores.items():
            if "centralization" not in scores.figures:
                continue
            value = float(scores.figures["centralization"])
            past = self.memory.get(method, Past(value))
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
