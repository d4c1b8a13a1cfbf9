"""Watchlists and alert rules."""

from typing import Annotated

from msgspec import Meta, field

from connectors.duration import Duration
from connectors.section import Count, Positive, PositiveCount, Section, Share
from streamd.findings.records import Severity, Shape

NotNegative = Annotated[float, Meta(ge=0)]


def _span(text: str) -> Duration:
    return field(default_factory=lambda: Duration.parse(text))


class RuleSection(Section, frozen=True):
    """What every rule has."""

    enabled: bool = True
    severity: Severity = "warning"
    cooldown: Duration = _span("24h")  # an alert resolves once its matter has rested this long


class CommunityFormedRule(RuleSection, frozen=True):
    """A new community in which money circulates."""

    shapes: tuple[Shape, ...] = ("ring", "dense", "scatter-gather", "mesh")  # those that alert
    circulating_only: bool = True  # false also reports groups in which no money goes round
    min_returned: Share = 0.1  # the least share that must come back, unless the group is dense
    min_score: Share = 0.0  # the least score
    min_size: Count = 3  # the fewest members
    min_volume: NotNegative = 0.0  # the least amount moved inside, in the stream's unit


class CommunityGrewRule(RuleSection, frozen=True):
    """A community in which money circulates has gained members."""

    severity: Severity = "info"
    min_growth: Positive = 0.5  # new members, as a share of its size when last reported
    min_members: PositiveCount = 2  # and at least this many


class RoundTripRule(RuleSection, frozen=True):
    """Money that went once round a cycle."""

    min_score: Share = 0.0  # the least score
    min_size: Count = 3  # the fewest members
    min_volume: NotNegative = 0.0  # the least amount, summed over the hops


class WatchlistRule(RuleSection, frozen=True):
    """A watched address pays or is paid."""

    severity: Severity = "critical"
    received_severity: Severity = "warning"  # for being paid; `severity` is for paying
    received_cooldown: Duration = _span("14d")  # likewise: ransoms trickle in for weeks
    min_amount: NotNegative = 0.0  # the least that it pays or is paid within one tick


class ExposureRule(RuleSection, frozen=True):
    """An address or a community has received a watched address's money."""

    onward_severity: Severity = "info"  # when reported money moves on, other than to a service
    min_share: Share = 0.1  # of the watched address's money
    min_amount: NotNegative = 0.0  # this amount alerts whatever its share; 0 turns that off


class CentralitySurgeRule(RuleSection, frozen=True):
    """A node's centrality has risen far above its own past."""

    severity: Severity = "info"
    min_rise: Positive = 2.0  # bits above its average; each bit doubles the reach of its money
    min_deviations: NotNegative = 3.0  # and this many of its own standard deviations
    top: Annotated[int, Meta(ge=1, le=10_000)] = 100  # it must now rank this high, or be watched
    max_alerts: PositiveCount = 10  # for one recompute, the largest rises first


class CentralizationShiftRule(RuleSection, frozen=True):
    """The whole graph has become more, or less, centralized."""

    severity: Severity = "info"
    min_change: Positive = 0.1  # from its average, on a scale of 0 to 1
    min_nodes: Count = 100  # smaller graphs swing too much to say


class ClusterMergeRule(RuleSection, frozen=True):
    """Large clusters have become one."""

    severity: Severity = "info"
    min_size: PositiveCount = 100  # nodes in each of at least two of them


class RuleSettings(Section, frozen=True):
    """The `[rules]` table. A rule's key is the `name` of its alerts."""

    community_formed: CommunityFormedRule = field(default_factory=CommunityFormedRule)
    community_grew: CommunityGrewRule = field(default_factory=CommunityGrewRule)
    round_trip: RoundTripRule = field(default_factory=RoundTripRule)
    watchlist: WatchlistRule = field(default_factory=WatchlistRule)
    exposure: ExposureRule = field(default_factory=ExposureRule)
    centrality_surge: CentralitySurgeRule = field(default_factory=CentralitySurgeRule)
    centralization_shift: CentralizationShiftRule = field(default_factory=CentralizationShiftRule)
    cluster_merge: ClusterMergeRule = field(default_factory=ClusterMergeRule)


RULE_NAMES = RuleSettings.__struct_fields__
