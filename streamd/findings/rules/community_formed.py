"""A new community in which money circulates."""

from streamd.findings.records import Community
from streamd.findings.rules.circulation import CirculationRule
from streamd.findings.settings import CommunityFormedRule


class CommunityFormed(CirculationRule[CommunityFormedRule]):
    name = "community_formed"

    def concerns(self, community: Community) -> bool:
        settings = self.settings
        # Among many links money mixes, so little of a dense group's finds its own payer.
        enough = community.shape == "dense" or community.parts.returned >= settings.min_returned
        return community.shape in settings.shapes and (
            (community.circulates and enough) or not settings.circulating_only
        )
