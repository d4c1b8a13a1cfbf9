"""Money that moves on: layering, scatter-gather, gather-scatter, fans and chains."""

from connectors.duration import Duration
from connectors.section import Share, duration
from streamd.alerts.rules.exchanges import is_custom_of_a_crowd
from streamd.alerts.rules.pattern import PatternRule, PatternSettings
from streamd.findings.records import Community, Severity, Shape, rank


class LaunderingSettings(PatternSettings, frozen=True):
    """The `[rules.laundering]` table."""

    cooldown: Duration = duration("30d")  # stolen money often lies still for weeks
    min_score: Share = 0.25
    # These have the rule's severity. Ordinary traffic is full of the others, which are information
    shapes: tuple[Shape, ...] = ("layering", "scatter-gather")
    severe_score: Share = 0.65  # unless they score this much, on accounts


class Laundering(PatternRule[LaunderingSettings]):
    name = "laundering"
    Settings = LaunderingSettings

    def concerns(self, community: Community) -> bool:
        return bool(community.sources)

    def severity_of(self, community: Community) -> Severity:
        settings, graph = self.settings, self.context.graph
        # With coins, large fans and chains are the everyday work of services' wallets.
        scores_high = community.score >= settings.severe_score
        scores_high = scores_high and not graph.have_coins(graph.find_all(community.members))
        is_telling = community.shape in settings.shapes or (
            scores_high and not is_custom_of_a_crowd(self.context.transfers_of(community))
        )
        return super().severity_of(community) if is_telling else "info"

    def has_paged(self, community: Community, case: str) -> bool:
        """Whether it lies mostly within an exposure alert that is as severe."""
        members = set(community.members)
        return any(
            rank(entry.alert.severity) >= rank(self.settings.severity)
            and 2 * len(members.intersection(entry.alert.members)) > len(members)
            for entry in self.context.open_alerts.of_case(case, "exposure")
        )
