"""Every alert rule, in the order in which they are asked."""

from typing import Any

from connectors.plugins import installed, table_name
from streamd.alerts.rules.centrality_surge import CentralitySurge
from streamd.alerts.rules.centralization_shift import CentralizationShift
from streamd.alerts.rules.cluster_merge import ClusterMerge
from streamd.alerts.rules.community_formed import CommunityFormed
from streamd.alerts.rules.community_grew import CommunityGrew
from streamd.alerts.rules.exposure import ExposureReached
from streamd.alerts.rules.laundering import Laundering
from streamd.alerts.rules.payments import Deposit, Withdrawal
from streamd.alerts.rules.round_trip import RoundTrip
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.alerts.rules.watchlist import WatchlistContact

RULES: list[type[Rule[Any]]] = [
    CommunityFormed,
    CommunityGrew,
    RoundTrip,
    Laundering,
    WatchlistContact,
    ExposureReached,
    Deposit,
    Withdrawal,
    CentralitySurge,
    CentralizationShift,
    ClusterMerge,
]


def rule_names() -> list[str]:
    """The `name` that each rule gives its alerts."""
    return [rule.name for rule in RULES]


def taken_names() -> list[str]:
    """What no further rule can be called: also a table of the config, and a backtest's last row."""
    return [*rule_names(), "custom", "all"]


def _name_of(plugin: type[Rule[Any]]) -> list[str]:
    if not (isinstance(plugin.Settings, type) and issubclass(plugin.Settings, RuleSection)):
        raise ValueError("its `Settings` is not a subclass of streamd.plugins.RuleSection")
    return table_name(plugin)


RULES += installed("streamd.rules", Rule, taken_names(), _name_of)
