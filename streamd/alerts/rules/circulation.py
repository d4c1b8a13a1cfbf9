"""What the rules for new communities and for round trips share: one alert for one group."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TypeVar, get_args

from connectors.section import Count, NotNegative, Share
from streamd.alerts.open_alerts import OpenAlert
from streamd.alerts.rules.rule import Reported, Rule, RuleSection, about_community
from streamd.findings.records import Community, Severity


class CirculationSettings(RuleSection, frozen=True):
    min_score: Share = 0.0  # the least score
    min_size: Count = 3  # the fewest members
    min_volume: NotNegative = 0.0  # the least sum of the transfers inside, in the stream's unit


S = TypeVar("S", bound=CirculationSettings)
_RULES = ("community_formed", "round_trip")
_RANK = get_args(Severity).index


class CirculationRule(Rule[S], ABC):
    """A group is often found twice: as a round trip on its first lap, and later as a ring."""

    @abstractmethod
    def concerns(self, community: Community) -> bool:
        """Whether the community is of the kind that this rule reports."""

    def on_community(self, community: Community, now: float) -> None:
        settings, context = self.settings, self.context
        if not (
            self.concerns(community)
            and community.score >= settings.min_score
            and len(community.members) >= settings.min_size
            and community.volume >= settings.min_volume
        ):
            return
        before = context.reported.get(community.id)
        latest = max((transfer.time for transfer in community.evidence), default=now)
        if before and latest <= before.latest:
            return
        context.reported[community.id] = Reported(self.name, latest)
        about = {"summary": self._summary(community), **about_community(community)}
        entry = self._open_alert_on(community)
        if entry is None:
            if before is None or before.rule != self.name:
                self.report(community.id, now, **about)
            return
        rule, alert = entry.alert.name, entry.alert
        cooldown = context.settings[rule].cooldown
        changes = about if alert.community == community.id else {}
        context.open_alerts.report(rule, entry.subject, alert.severity, now, cooldown, **changes)

    def on_community_end(self, community: Community, now: float) -> None:
        self.context.reported.pop(community.id, None)
        self.forget(community, now)

    def _open_alert_on(self, community: Community) -> OpenAlert | None:
        """An open alert, no less severe, on this community or on most of its members."""
        found = [
            entry
            for entry, shared in self.context.open_alerts.sharing(community.members)
            if entry.alert.name in _RULES
            and _RANK(entry.alert.severity) >= _RANK(self.settings.severity)
            and (entry.subject == community.id or 2 * shared > len(community.members))
        ]
        return min(found, key=lambda entry: entry.subject != community.id, default=None)

    def _summary(self, community: Community) -> str:
        watchlist = self.context.watchlist
        watched = [name for name in community.members if watchlist.is_watched(name)]
        if not watched:
            return community.reason
        return f"{community.reason.rstrip('.')}; {watchlist.title(watched[0])} is watched."
