"""Money that went once round a cycle."""

from streamd.alerts.rules.case import CaseRule, CaseSettings
from streamd.findings.records import Community


class RoundTripSettings(CaseSettings, frozen=True):
    """The `[rules.round_trip]` table."""


class RoundTrip(CaseRule[RoundTripSettings]):
    name = "round_trip"
    Settings = RoundTripSettings

    def concerns(self, community: Community) -> bool:
        return community.shape == "cycle"
