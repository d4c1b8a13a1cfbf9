"""A node's centrality has risen far above its own past."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamd.alerts.rules.past import Past
from streamd.alerts.rules.rule import Rule
from streamd.alerts.settings import CentralitySurgeRule
from streamd.findings.records import Transfer

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis

_METHOD = "markov"
_REMEMBERED = 10  # times `top`
_EVIDENCE = 50


class CentralitySurge(Rule[CentralitySurgeRule]):
    """Only the leaders and the watched have a long past. Any other's is the recompute before."""

    name = "centrality_surge"
    remembers = Past  # by node

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        if _METHOD not in analysis.scores:
            return
        settings, watchlist = self.settings, self.context.watchlist
        leaders = analysis.top(_METHOD, _REMEMBERED * settings.top)
        scores = dict(leaders) | _scores(analysis, watchlist.watched)
        newcomers = [name for name in scores if name not in self.memory]
        before = _scores(self.context.previous, newcomers)
        pasts = self.memory | {name: Past(score) for name, score in before.items()}
        judged = {name for name, _ in leaders[: settings.top]}.union(
            filter(watchlist.is_watched, scores)
        )
        surges = [name for name in judged if self._surges(scores[name], pasts.get(name))]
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
            name: pasts[name].after(score) if name in pasts else Past(score)
            for name, score in scores.items()
        }

    def _surges(self, score: float, past: Past | None) -> bool:
        # An address that pays for the first time has no habit to depart from.
        if past is None or past.mean <= 0:
            return False
        settings = self.settings
        return score - past.mean >= max(settings.min_rise, settings.min_deviations * past.deviation)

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
