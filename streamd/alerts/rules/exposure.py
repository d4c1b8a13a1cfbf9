"""An address or a community has received much of a watched address's money."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from connectors.events import RELAY_PREFIX
from connectors.section import NotNegative, Share
from connectors.wording import amount, counted, percent
from streamd.alerts.rules.rule import Rule, RuleContext, RuleSection
from streamd.compute.kernels import Array
from streamd.findings.records import Community, Severity
from streamd.graph.transfers import Transfers
from streamd.tracing.exposure import Exposure


class ExposureSettings(RuleSection, frozen=True):
    """The `[rules.exposure]` table."""

    onward_severity: Severity = "info"  # when reported money moves on, other than to a service
    min_share: Share = 0.1  # of the watched address's money
    min_amount: NotNegative = 0.0  # this amount alerts whatever its share; 0 turns that off


class ExposureReached(Rule[ExposureSettings]):
    name = "exposure"
    Settings = ExposureSettings
    remembers = tuple[tuple[str, ...], float]  # by community id: members, the amount last reported

    def __init__(self, context: RuleContext) -> None:
        super().__init__(context)
        self._communities_of: dict[str, set[str]] | None = None  # built when first needed

    def on_transfers(self, fresh: Transfers, credited: Array, now: float) -> None:
        if not len(credited):
            return
        tracker, watchlist = self.context.tracker, self.context.watchlist
        exposures = tracker.describe(credited[self._is_enough(*tracker.amounts(credited))])
        for exposure in sorted(exposures, key=lambda each: (each.hops, -each.received, each.node)):
            if not watchlist.is_watched(exposure.node):  # which has alerts of its own
                self._address(exposure, now)
        if self.memory:
            index = self._index()
            touched = {key for name in tracker.names(credited) for key in index.get(name, ())}
            for identity in sorted(touched):
                self._community(identity, now)

    def on_community(self, community: Community, now: float) -> None:
        if not self.context.watchlist.watched or community.shape in ("wallet", "hub"):
            return
        members, reported = self.memory.get(community.id, ((), 0.0))
        if members != community.members:
            self._unlist(community.id)
            self.memory[community.id] = community.members, reported
            for name in community.members:
                self._index().setdefault(name, set()).add(community.id)
            self._community(community.id, now)

    def on_community_end(self, community: Community, now: float) -> None:
        self._unlist(community.id)
        self.forget(community, now)

    def _is_enough(self, received: Any, share: Any) -> Any:
        least = self.settings.min_amount or np.inf
        return (share >= self.settings.min_share) | (received >= least)

    def _address(self, exposure: Exposure, now: float) -> None:
        context, subject = self.context, f"address {exposure.node}"
        before = context.open_alerts.get(self.name, subject)
        if before and before.evidence[0].source != exposure.origin:
            # The alert goes on describing the money that raised it.
            self.report(subject, now)
            return
        payers = [transfer.source for transfer in exposure.path]
        is_onward = self._any_reported(payers) and not context.watchlist.is_service(exposure.node)
        self.report(
            subject,
            now,
            self.settings.onward_severity if is_onward else None,
            node=exposure.node,
            **self._about(context.watchlist.title(exposure.node), [exposure]),
        )

    def _community(self, identity: str, now: float) -> None:
        members, reported = self.memory[identity]
        by_origin: dict[str, list[Exposure]] = {}
        for exposure in self.context.tracker.exposures_of(members):
            # What one member passes to another has been counted already.
            if not any(transfer.source in members for transfer in exposure.path[1:]):
                by_origin.setdefault(exposure.origin, []).append(exposure)
        enough = [parts for parts in by_origin.values() if self._is_enough(*_totals(parts))]
        parts = max(enough, key=_totals, default=[])
        if not parts or _totals(parts)[0] <= reported:
            return
        self.memory[identity] = members, _totals(parts)[0]
        payers = [transfer.source for part in parts for transfer in part.path]
        self.report(
            identity,
            now,
            self.settings.onward_severity if self._any_reported([*members, *payers]) else None,
            community=identity,
            members=members,
            **self._about(f"A community of {len(members)}", parts),
        )

    def _any_reported(self, names: Sequence[str]) -> bool:
        return any(self.context.open_alerts.get(self.name, f"address {name}") for name in names)

    def _about(self, receiver: str, parts: Sequence[Exposure]) -> dict[str, Any]:
        largest, (received, share) = parts[0], _totals(parts)
        way = "directly" if largest.hops == 1 else f"over {counted(largest.hops, 'hop')}"
        if any(transfer.target.startswith(RELAY_PREFIX) for transfer in largest.path):
            way += ", by way of a transaction that pools many payers"
        return {
            "summary": f"{receiver} has received {amount(received, self.context.graph.unit)}, "
            f"{percent(share)} of the money of {self.context.watchlist.title(largest.origin)}, "
            f"{way}.",
            "figures": {"amount": received, "share": share, "hops": float(largest.hops)},
            "evidence": largest.path,
        }

    def _index(self) -> dict[str, set[str]]:
        if self._communities_of is None:
            self._communities_of = {}
            for identity, (members, _) in self.memory.items():
                for name in members:
                    self._communities_of.setdefault(name, set()).add(identity)
        return self._communities_of

    def _unlist(self, identity: str) -> None:
        for name in self.memory.get(identity, ((), 0.0))[0]:
            index = self._index()
            index[name].discard(identity)
            if not index[name]:
                del index[name]


def _totals(parts: Sequence[Exposure]) -> tuple[float, float]:
    return sum(part.received for part in parts), min(1.0, sum(part.share for part in parts))
