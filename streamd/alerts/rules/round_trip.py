"""Money that went once round a cycle."""

from streamd.alerts.rules.circulation import CirculationRule
from streamd.alerts.settings import RoundTripRule
from streamd.findings.records import Community


class RoundTrip(CirculationRule[RoundTripRule]):
    name = "round_trip"

    def concerns(self, community: Community) -> bool:
        return community.shape == "cycle"
