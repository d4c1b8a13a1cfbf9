"""A new community in which money circulates."""

from connectors.section import Share
from streamd.alerts.rules.pattern import PatternRule, PatternSettings
from streamd.findings.records import Community, Shape


class CommunityFormedSettings(PatternSettings, frozen=True):
    """The `[rules.community_formed]` table."""

    shapes: tuple[Shape, ...] = ("ring", "dense", "scatter-gather", "mesh")  # those that alert
    circulating_only: bool = True  # false also reports groups in which no money goes round
    min_returned: Share = 0.1  # the least share that must come back, unless the group is dense


class CommunityFormed(PatternRule[CommunityFormedSettings]):
    name = "community_formed"
    Settings = CommunityFormedSettings

    def concerns(self, community: Community) -> bool:
        settings = self.settings
        # Among many links money mixes, so little of a dense group's finds its own payer.
        enough = community.shape == "dense" or community.parts.returned >= settings.min_returned
        is_group = community.shape in settings.shapes and not community.sources
        return is_group and ((community.circulates and enough) or not settings.circulating_only)
