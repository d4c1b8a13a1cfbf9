"""Money that went once round a cycle."""

from streamd.alerts.rules.circulation import CirculationRule, CirculationSettings
from streamd.findings.records import Community


class RoundTripSettings(CirculationSettings, frozen=True):
    """The `[rules.round_trip]` table."""


class RoundTrip(CirculationRule[RoundTripSettings]):
    name = "round_trip"
    Settings = RoundTripSettings

    def concerns(self, community: Community) -> bool:
        return community.shape == "cycle"
