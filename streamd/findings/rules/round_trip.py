"""Money that went once round a cycle."""

from streamd.findings.records import Community
from streamd.findings.rules.circulation import CirculationRule
from streamd.findings.settings import RoundTripRule


class RoundTrip(CirculationRule[RoundTripRule]):
    name = "round_trip"

    def concerns(self, community: Community) -> bool:
        return community.shape == "cycle"
