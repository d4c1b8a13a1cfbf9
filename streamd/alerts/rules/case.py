"""One case, one page: what the rules about rings, round trips and laundering share.

Findings are one case, and share one alert, if they have most addresses of one in common; or, where
both would page, any address that passes money on. The alert names all their addresses, speaks with
the sentence of the largest, and is reported again only when it becomes more severe.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, TypeVar

from connectors.section import Count, NotNegative, Share
from streamd.alerts.identity import rank
from streamd.alerts.open_alerts import OpenAlert
from streamd.alerts.rules.rule import Reported, Rule, RuleSection, about_community
from streamd.communities.scores import in_typical_transfers
from streamd.findings.records import Alert, Community, Severity
from streamd.graph.services import are_services

MAX_MEMBERS, _MAX_COMMUNITIES = 20_000, 1000
_RULES = ("community_formed", "round_trip", "laundering")
_WIDER = "; with connected findings, the case has "


class CaseSettings(RuleSection, frozen=True):
    min_score: Share = 0.0  # the least score
    min_size: Count = 3  # the fewest members
    min_volume: NotNegative = 0.0  # the least sum of the transfers inside, in the stream's unit
    dust: NotNegative = 0.05  # a principal below this many median transfers is only information


S = TypeVar("S", bound=CaseSettings)


class CaseRule(Rule[S], ABC):
    @abstractmethod
    def concerns(self, community: Community) -> bool:
        """Whether the community is of the kind that this rule reports."""

    def severity_of(self, community: Community) -> Severity:
        is_dust = in_typical_transfers(community.parts) < self.settings.dust
        return "info" if is_dust else self.settings.severity

    def on_community(self, community: Community, now: float) -> None:
        settings, reported = self.settings, self.context.reported
        if not (
            self.concerns(community)
            and community.score >= settings.min_score
            and len(community.members) >= settings.min_size
            and community.volume >= settings.min_volume
        ):
            return
        before, is_flow = reported.get(community.id), bool(community.sources)
        latest = max((transfer.time for transfer in community.evidence), default=now)
        if before and latest <= before.latest and not is_flow:
            return
        reported[community.id] = Reported(self.name, latest)
        linked = self._linked(community)
        # A ring that goes on after its alert has resolved is no news; money that moves on is.
        is_news = before is None or before.rule != self.name or (is_flow and latest > before.latest)
        if linked or is_news:
            self._join(community, linked, now)

    def on_community_end(self, community: Community, now: float) -> None:
        """An alert resolves with its last community. One that merged goes on in another."""
        reported, alerts = self.context.reported, self.context.open_alerts
        if reported.pop(community.id, None) is None or community.status == "merged":
            return
        for entry, _ in alerts.sharing(community.members):
            alert, labels = entry.alert, _communities_of(entry.alert)
            if (
                alert.name in _RULES
                and community.id in labels
                and reported.keys().isdisjoint(labels)
            ):
                alerts.resolve(alert.name, entry.subject, now)

    def _linked(self, community: Community) -> list[OpenAlert]:
        """The open alerts of its case: the most severe first, and of those the oldest."""
        graph, alerts = self.context.graph, self.context.open_alerts
        ends = {*community.sources, *community.destinations}
        inner = [name for name in community.members if name not in ends]
        is_service = are_services(graph, graph.find_all(inner))
        joints = {name for name, skip in zip(inner, is_service, strict=True) if not skip}
        own = {
            community.id,
            *(change.other for change in community.history if change.what == "merged"),
        }
        is_severe = self.severity_of(community) != "info"
        return sorted(
            (
                entry
                for entry, shared in alerts.sharing(community.members)
                if entry.alert.name in _RULES
                and (
                    not own.isdisjoint(_communities_of(entry.alert))
                    or 2 * shared > min(len(community.members), len(entry.alert.members))
                    or (
                        is_severe
                        and entry.alert.severity != "info"
                        and joints & {*entry.alert.members}
                    )
                )
            ),
            key=lambda entry: (-rank(entry.alert.severity), entry.alert.time, entry.subject),
        )

    def _join(self, community: Community, linked: list[OpenAlert], now: float) -> None:
        alerts, severity = self.context.open_alerts, self.severity_of(community)
        heir = next(
            (
                entry
                for entry in linked[:1]
                if rank(entry.alert.severity) >= rank(severity) or entry.alert.name == self.name
            ),
            None,
        )
        rule, subject = (heir.alert.name, heir.subject) if heir else (self.name, community.id)
        about = self._about(community, severity, [entry.alert for entry in linked])
        cooldown = max([self.settings.cooldown, *(entry.deadline - now for entry in linked)])
        alerts.report(rule, subject, severity, now, cooldown, akin=_RULES, **about)
        for entry in linked:
            if entry is not heir and (case := alerts.get(rule, subject)):
                reason = f"It is part of a wider case, which goes on as alert {case.id}."
                alerts.resolve(entry.alert.name, entry.subject, now, reason)

    def _about(
        self, community: Community, severity: Severity, linked: list[Alert]
    ) -> dict[str, Any]:
        about = {"summary": self._summary(community), **about_community(community)}
        about["figures"]["principal"] = community.principal or 0.0
        weight = rank(severity), len(community.members)
        for alert in linked:
            other = rank(alert.severity), int(alert.figures.get("size", 0))
            if other > weight and alert.community != community.id:
                weight, about = other, {name: getattr(alert, name) for name in about}
        own = {*community.members, *community.sources, *community.destinations}
        members = sorted(own.union(*(alert.members for alert in linked)))
        labels = dict.fromkeys(label for alert in linked for label in _communities_of(alert))
        labels[community.id] = None
        size = about["figures"]["size"]
        return about | {
            "summary": case_summary(about["summary"], len(labels), len(members), size),
            "members": tuple(members[:MAX_MEMBERS]),
            "communities": tuple(labels)[-_MAX_COMMUNITIES:],
        }

    def _summary(self, community: Community) -> str:
        watchlist = self.context.watchlist
        watched = next(filter(watchlist.is_watched, community.members), None)
        if watched is None:
            return community.reason
        return f"{community.reason.removesuffix('.')}; {watchlist.title(watched)} is watched."


def case_summary(summary: str, findings: int, addresses: int, size: float) -> str:
    """The sentence of the leading finding, of `size` members, and how much wider the case is."""
    sentence = summary.partition(_WIDER)[0].removesuffix(".")
    if findings > 1 and addresses > size:
        listed = f", of which {MAX_MEMBERS:,} are listed" * (addresses > MAX_MEMBERS)
        sentence += f"{_WIDER}{addresses:,} addresses{listed}"
    return f"{sentence}."


def _communities_of(alert: Alert) -> tuple[str, ...]:
    return alert.communities or ((alert.community,) if alert.community else ())
