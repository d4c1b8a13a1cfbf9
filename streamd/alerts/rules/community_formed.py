"""A new community in which money circulates."""

from streamd.alerts.rules.circulation import CirculationRule
from streamd.alerts.settings import CommunityFormedRule
from streamd.findings.records import Community


class CommunityFormed(CirculationRule[CommunityFormedRule]):
    name = "community_formed"

    def concerns(self, community: Community) -> bool:
        settings = self.settings
        # Among many links money mixes, so little of a dense group's finds its own payer.
        enough = community.shape == "dense" or community.parts.returned >= settings.min_returned
        return community.shape in settings.shapes and (
            (community.circulates and enough) or not settings.circulating_only
        )
