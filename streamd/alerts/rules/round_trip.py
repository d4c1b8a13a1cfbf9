"""Money that went once round a cycle."""

from streamd.alerts.rules.pattern import PatternRule, PatternSettings
from streamd.findings.records import Community


class RoundTripSettings(PatternSettings, frozen=True):
    """The `[rules.round_trip]` table."""


class RoundTrip(PatternRule[RoundTripSettings]):
    name = "round_trip"
    Settings = RoundTripSettings

    def concerns(self, community: Community) -> bool:
        return community.shape == "cycle"
