"""What the rules for new communities and for round trips share: one alert for one group."""

from __future__ import annotations

from typing import TypeVar, get_args

from streamd.alerts.open_alerts import OpenAlert
from streamd.alerts.rules.rule import Reported, Rule, about_community
from streamd.alerts.settings import CommunityFormedRule, RoundTripRule
from streamd.findings.records import Community, Severity

S = TypeVar("S", CommunityFormedRule, RoundTripRule)
_RULES = ("community_formed", "round_trip")
_RANK = get_args(Severity).index


class CirculationRule(Rule[S]):
    """A group is often found twice: as a round trip on its first lap, and later as a ring."""

    def concerns(self, community: Community) -> bool:
        raise NotImplementedError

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
        matter = self._same_matter(community)
        if matter is None:
            if before is None or before.rule != self.name:
                self.report(community.id, now, **about)
            return
        rule, alert = matter.alert.name, matter.alert
        cooldown = getattr(context.settings, rule).cooldown
        changes = about if alert.community == community.id else {}
        context.matters.report(rule, matter.subject, alert.severity, now, cooldown, **changes)

    def on_community_end(self, community: Community, now: float) -> None:
        self.context.reported.pop(community.id, None)
        self.forget(community, now)

    def _same_matter(self, community: Community) -> OpenAlert | None:
        """An open alert, no less severe, on this community or on most of its members."""
        found = [
            matter
            for matter, shared in self.context.matters.sharing(community.members)
            if matter.alert.name in _RULES
            and _RANK(matter.alert.severity) >= _RANK(self.settings.severity)
            and (matter.subject == community.id or 2 * shared > len(community.members))
        ]
        return min(found, key=lambda matter: matter.subject != community.id, default=None)

    def _summary(self, community: Community) -> str:
        watchlist = self.context.watchlist
        watched = [name for name in community.members if watchlist.is_watched(name)]
        if not watched:
            return community.reason
        return f"{community.reason.rstrip('.')}; {watchlist.title(watched[0])} is watched."
