"""A new community in which money circulates."""

from streamd.findings.records import Community
from streamd.findings.rules.circulation import CirculationRule
from streamd.findings.settings import CommunityFormedRule


class CommunityFormed(CirculationRule[CommunityFormedRule]):
    name = "community_formed"

    def concerns(self, community: Community) -> bool:
        settings = self.settings
        return community.shape in settings.shapes and (
            community.circulates or not settings.circulating_only
        )
