"""Money that moves on: layering, scatter-gather, gather-scatter, fans and chains."""

from connectors.duration import Duration
from connectors.section import Share, duration
from streamd.alerts.identity import rank
from streamd.alerts.rules.case import CaseRule, CaseSettings
from streamd.findings.records import Community, Severity, Shape


class LaunderingSettings(CaseSettings, frozen=True):
    """The `[rules.laundering]` table."""

    cooldown: Duration = duration("30d")  # stolen money often lies still for weeks
    min_score: Share = 0.25
    # These have the rule's severity. Ordinary traffic is full of the others, which are information
    shapes: tuple[Shape, ...] = ("layering", "scatter-gather")
    severe_score: Share = 0.65  # unless they score this much, on accounts


class Laundering(CaseRule[LaunderingSettings]):
    name = "laundering"
    Settings = LaunderingSettings

    def concerns(self, community: Community) -> bool:
        return bool(community.sources)

    def severity_of(self, community: Community) -> Severity:
        settings = self.settings
        # With coins, large fans and chains are the everyday work of services' wallets.
        with_coins = self.context.graph.have_coins(self.context.graph.find_all(community.members))
        scores_high = community.score >= settings.severe_score and not with_coins
        is_telling = community.shape in settings.shapes or scores_high
        if not is_telling or self._is_paged_as_exposure(community):
            return "info"
        return super().severity_of(community)

    def _is_paged_as_exposure(self, community: Community) -> bool:
        return any(
            entry.alert.name == "exposure"
            and rank(entry.alert.severity) >= rank(self.settings.severity)
            and 2 * shared > len(community.members)
            for entry, shared in self.context.open_alerts.sharing(community.members)
        )
