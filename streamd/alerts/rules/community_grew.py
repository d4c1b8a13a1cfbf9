"""A community in which money circulates has gained members."""

from connectors.section import Positive, PositiveCount
from streamd.alerts.rules.rule import Rule, RuleSection, about_community
from streamd.findings.records import Community, Severity


class CommunityGrewSettings(RuleSection, frozen=True):
    """The `[rules.community_grew]` table."""

    severity: Severity = "info"
    min_growth: Positive = 0.5  # new members, as a share of its size when last reported
    min_members: PositiveCount = 2  # and at least this many


class CommunityGrew(Rule[CommunityGrewSettings]):
    name = "community_grew"
    Settings = CommunityGrewSettings
    remembers = int  # by community id: its size when it was last reported

    def on_community(self, community: Community, now: float) -> None:
        if not community.circulates or community.shape in ("wallet", "hub"):
            return
        size, settings = len(community.members), self.settings
        before = self.memory.setdefault(community.id, size)
        if size - before < max(settings.min_members, settings.min_growth * before):
            return
        self.memory[community.id] = size
        is_forgeable = self.context.graph.is_forgeable(community.members[0])
        if is_forgeable and community.id not in self.context.reported:
            return  # it may be forged: see `proof_of`
        about = about_community(community)
        about["figures"]["size_before"] = float(before)
        summary = f"A group in which money circulates grew from {before} to {size} members."
        self.report(community.id, now, summary=summary, **about)

    def on_community_end(self, community: Community, now: float) -> None:
        self.forget(community, now)
