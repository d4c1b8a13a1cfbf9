"""One case, one page: what the rules about rings, round trips and laundering share.

A case has one open alert for all such findings. It names all their addresses, speaks with the
sentence of the one with the most money, and is reported again only when it becomes more severe.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, TypeVar

from connectors.section import Count, NotNegative, Share
from streamd.alerts.identity import PATTERN
from streamd.alerts.open_alerts import OpenAlert
from streamd.alerts.rules.exchanges import is_rebalancing
from streamd.alerts.rules.forged_patterns import MOST_UNPROVEN, proof_of
from streamd.alerts.rules.rule import Reported, Rule, RuleSection, about_community
from streamd.cases.file import MAX_COMMUNITIES, MAX_MEMBERS
from streamd.cases.finding import Finding, stakes_in
from streamd.communities.scores import in_typical_transfers
from streamd.findings.records import Alert, Community, Severity, rank
from streamd.graph.services import are_services


class PatternSettings(RuleSection, frozen=True):
    min_score: Share = 0.0  # the least score
    min_size: Count = 3  # the fewest members
    min_volume: NotNegative = 0.0  # the least sum of the transfers inside, in the stream's unit
    dust: NotNegative = 0.05  # a principal below this many median transfers is only information


S = TypeVar("S", bound=PatternSettings)


class PatternRule(Rule[S], ABC):
    @abstractmethod
    def concerns(self, community: Community) -> bool:
        """Whether the community is of the kind that this rule reports."""

    def severity_of(self, community: Community) -> Severity:
        """What it deserves by itself."""
        is_dust = in_typical_transfers(community.parts) < self.settings.dust
        return "info" if is_dust or is_rebalancing(community) else self.settings.severity

    def has_paged(self, community: Community, case: str) -> bool:
        """Whether another rule has paged for the same money, so that this is only information."""
        return False

    def on_community(self, community: Community, now: float) -> None:
        settings, reported = self.settings, self.context.reported
        # Money that moves again has already shown what it is, however plain its next step.
        is_notable = community.resumes or (
            community.score >= settings.min_score and len(community.members) >= settings.min_size
        )
        if not (
            self.concerns(community) and is_notable and community.volume >= settings.min_volume
        ):
            return
        before, is_flow = reported.get(community.id), bool(community.sources)
        latest = max((transfer.time for transfer in community.evidence), default=now)
        if before and latest <= before.latest and not is_flow:
            return
        proof = proof_of(self.context.graph, community)
        is_unproven = proof == "unproven"
        if before is None and (
            proof == "forged"
            or (is_unproven and sum(it.is_unproven for it in reported.values()) >= MOST_UNPROVEN)
        ):
            return
        reported[community.id] = Reported(self.name, latest, is_unproven)
        severity = self.severity_of(community)
        case = self.context.cases.file(self._finding(community, severity != "info"), now)
        shared = self.context.open_alerts.of_case(case, PATTERN)
        # A ring that goes on after its alert has resolved is no news; money that moves on is.
        is_news = before is None or before.rule != self.name or (is_flow and latest > before.latest)
        if shared or is_news:
            severity = "info" if self.has_paged(community, case) else severity
            self._report(community, case, severity, shared, now)

    def on_community_end(self, community: Community, now: float) -> None:
        """An alert resolves with its last community. One that merged goes on in another."""
        context, alerts = self.context, self.context.open_alerts
        if context.reported.pop(community.id, None) is None or community.status == "merged":
            return
        causes = {record.id: record.cause for record in context.graph.taken_back}
        for entry in alerts.of_case(context.cases.of_community(community.id), PATTERN):
            alert, labels = entry.alert, _communities_of(entry.alert)
            if community.id not in labels or not context.reported.keys().isdisjoint(labels):
                continue
            if cause := next((causes[it.id] for it in alert.evidence if it.id in causes), None):
                alerts.take_back(alert.name, entry.subject, now, cause)
            else:
                alerts.resolve(alert.name, entry.subject, now)

    def _finding(self, community: Community, is_serious: bool) -> Finding:
        context, members = self.context, sorted(_addresses_of(community))
        merged = (change.other for change in community.history if change.what == "merged")
        stakes = {}
        if is_serious or context.watchlist.has_watched:
            others = sorted({*members}.difference(community.ends))
            is_service = are_services(context.graph, context.graph.find_all(others))
            private = (name for name, skip in zip(others, is_service, strict=True) if not skip)
            stakes = stakes_in(context.transfers_of(community), private)
        origins = context.links.origins_behind(stakes)
        ids = (community.id, *merged, *community.swapped_from, *community.resumes)
        return Finding(is_serious, ids, origins, members, stakes if is_serious else {})

    def _report(
        self,
        community: Community,
        case: str,
        severity: Severity,
        shared: list[OpenAlert],
        now: float,
    ) -> None:
        """The first of the case's open alerts goes on, unless this rule has a graver one."""
        alerts, rule, subject = self.context.open_alerts, self.name, community.id
        if shared:
            first = shared[0].alert
            if rank(first.severity) >= rank(severity) or first.name == self.name:
                rule, subject = first.name, shared[0].subject
        about = self._about(community, severity, [entry.alert for entry in shared])
        cooldown = max([self.settings.cooldown, *(entry.deadline - now for entry in shared)])
        alerts.report(rule, subject, severity, now, cooldown, case=case, **about)
        alerts.merge(shared, rule, subject, now)

    def _about(
        self, community: Community, severity: Severity, shared: list[Alert]
    ) -> dict[str, Any]:
        about = {"summary": self._summary(community), **about_community(community)}
        about["figures"]["principal"] = community.principal or 0.0
        # The proceeds of a swap are in another unit, and do not speak for the money that made them.
        principal = 0.0 if community.swapped_from else community.principal or 0.0
        weight = rank(severity), principal, len(community.members)
        for alert in shared:
            other = rank(alert.severity), alert.money, int(alert.figures.get("size", 0))
            if other > weight and alert.community != community.id:
                weight, about = other, {name: getattr(alert, name) for name in about}
        members = sorted(_addresses_of(community).union(*(alert.members for alert in shared)))
        labels = dict.fromkeys(label for alert in shared for label in _communities_of(alert))
        labels[community.id] = None
        return about | {
            "figures": about["figures"] | {"addresses": float(len(members))},
            "members": tuple(members[:MAX_MEMBERS]),
            "communities": tuple(labels)[-MAX_COMMUNITIES:],
        }

    def _summary(self, community: Community) -> str:
        watchlist = self.context.watchlist
        members = community.members if watchlist.has_watched else ()
        watched = next(filter(watchlist.is_watched, members), None)
        if watched is None:
            return community.reason
        return f"{community.reason.removesuffix('.')}; {watchlist.title(watched)} is watched."


def _addresses_of(community: Community) -> set[str]:
    return {*community.members, *community.sources, *community.destinations}


def _communities_of(alert: Alert) -> tuple[str, ...]:
    return alert.communities or ((alert.community,) if alert.community else ())
