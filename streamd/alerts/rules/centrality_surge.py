"""A node's centrality has risen far above its own past."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import numpy as np
from msgspec import Meta

from connectors.events import SIGNED
from connectors.section import NotNegative, Positive, PositiveCount
from streamd.alerts.rules.moving_average import MovingAverage
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.findings.records import Severity, Transfer
from streamd.graph.spam import are_spam

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis

_METHOD = "markov"
_REMEMBERED = 10  # times `top`
_EVIDENCE = 50


class CentralitySurgeSettings(RuleSection, frozen=True):
    """The `[rules.centrality_surge]` table."""

    severity: Severity = "info"
    min_rise: Positive = 2.0  # bits above its average; each bit doubles the reach of its money
    min_deviations: NotNegative = 3.0  # and this many of its own standard deviations
    top: Annotated[int, Meta(ge=1, le=10_000)] = 100  # it must now rank this high, or be watched
    max_alerts: PositiveCount = 10  # for one recompute, the largest rises first


class CentralitySurge(Rule[CentralitySurgeSettings]):
    """Only the leaders and the watched have a long past. Any other's is the recompute before."""

    name = "centrality_surge"
    Settings = CentralitySurgeSettings
    remembers = MovingAverage  # by node

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        if _METHOD not in analysis.scores:
            return
        settings, watchlist = self.settings, self.context.watchlist
        leaders = analysis.top(_METHOD, _REMEMBERED * settings.top)
        watched = _scores(analysis, self.context.graph.in_every_asset(watchlist.watched))
        scores = dict(leaders) | watched
        newcomers = [name for name in scores if name not in self.memory]
        before = _scores(self.context.previous, newcomers)
        pasts = self.memory | {name: MovingAverage(score) for name, score in before.items()}
        judged = {name for name, _ in leaders[: settings.top]}.union(watched)
        surges = [name for name in judged if self._surges(scores[name], pasts.get(name))]
        surges = [name for name in surges if not self._is_spam(name)]
        surges.sort(key=lambda name: (pasts[name].mean - scores[name], name))
        for name in surges[: settings.max_alerts]:
            score, usual = scores[name], pasts[name].mean
            self.report(
                name,
                now,
                summary=f"The money of {watchlist.title(name)} now scatters far more widely: "
                f"its centrality rose from {usual:.1f} to {score:.1f} bits.",
                node=name,
                figures={"centrality": score, "usual": usual},
                evidence=self._payments(name),
            )
        self.memory = {
            name: pasts[name].after(score) if name in pasts else MovingAverage(score)
            for name, score in scores.items()
        }

    def _surges(self, score: float, past: MovingAverage | None) -> bool:
        # An address that pays for the first time has no habit to depart from.
        if past is None or past.mean <= 0:
            return False
        settings = self.settings
        return score - past.mean >= max(settings.min_rise, settings.min_deviations * past.deviation)

    def _is_spam(self, name: str) -> bool:
        """Whether a stranger can have made half of its payments: zero, or in an unknown token."""
        graph = self.context.graph
        rows = graph.transfers_at(node := graph.find(name), 20 * _EVIDENCE)
        paid = rows.index[rows.target != node]
        doubted = are_spam(graph, paid)
        if graph.is_forgeable(name):
            doubted |= ~graph.has_attribute(SIGNED, paid)
        return 2 * int(doubted.sum()) >= len(paid) > 0

    def _payments(self, name: str) -> tuple[Transfer, ...]:
        graph = self.context.graph
        node = graph.find(name)
        transfers = graph.transfers_at(node, 20 * _EVIDENCE)
        return graph.describe(transfers[transfers.target != node][-_EVIDENCE:])


def _scores(analysis: Analysis | None, names: Sequence[str]) -> dict[str, float]:
    if analysis is None or _METHOD not in analysis.scores or not names:
        return {}
    found, values = analysis.find_all(names), analysis.scores[_METHOD].values
    known = (at for at in np.flatnonzero(found >= 0).tolist() if np.isfinite(values[found[at]]))
    return {names[at]: float(values[found[at]]) for at in known}
