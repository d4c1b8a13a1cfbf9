"""Every alert rule, in the order in which they are asked."""

from typing import Any

from streamd.alerts.rules.centrality_surge import CentralitySurge
from streamd.alerts.rules.centralization_shift import CentralizationShift
from streamd.alerts.rules.cluster_merge import ClusterMerge
from streamd.alerts.rules.community_formed import CommunityFormed
from streamd.alerts.rules.community_grew import CommunityGrew
from streamd.alerts.rules.exposure import ExposureReached
from streamd.alerts.rules.laundering import Laundering
from streamd.alerts.rules.round_trip import RoundTrip
from streamd.alerts.rules.rule import Rule
from streamd.alerts.rules.watchlist import WatchlistContact

RULES: list[type[Rule[Any]]] = [
    CommunityFormed,
    CommunityGrew,
    RoundTrip,
    Laundering,
    WatchlistContact,
    ExposureReached,
    CentralitySurge,
    CentralizationShift,
    ClusterMerge,
]


def rule_names() -> list[str]:
    """The `name` that each rule gives its alerts."""
    return [rule.name for rule in RULES]
