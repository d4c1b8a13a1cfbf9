"""What a rule is given, and the moments at which it is asked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

import msgspec

from connectors.duration import Duration
from connectors.section import Section, duration
from streamd.alerts.open_alerts import OpenAlerts
from streamd.cases.casebook import Casebook
from streamd.cases.links import Links
from streamd.findings.records import Community, Severity, Transfer
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.exposure.tracker import ExposureTracker, Followed
from streamd.tracing.watchlist import Watchlist

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class RuleSection(Section, frozen=True):
    """What every rule has."""

    enabled: bool = True
    severity: Severity = "warning"
    # An alert resolves once its activity has stopped for this long.
    cooldown: Duration = duration("24h")


S = TypeVar("S", bound=RuleSection)


class Reported(msgspec.Struct, frozen=True):
    """An active community that has had its alert, or shares another's."""

    rule: str
    latest: float  # the time of its latest transfer
    is_unproven: bool = False  # see `proof_of`


@dataclass
class RuleContext:
    graph: Graph
    settings: Mapping[str, RuleSection]  # by the name of their rule
    watchlist: Watchlist
    tracker: ExposureTracker
    risk: ExposureTracker  # the same for all risky addresses, once there are addresses of ours
    cases: Casebook
    links: Links
    open_alerts: OpenAlerts
    typical: Callable[[str], float]  # the median transfer in a node's asset, or 0 if unknown
    transfers_of: Callable[[Community], Sequence[Transfer]]  # all that is known of an active one
    reported: dict[str, Reported]  # by community id
    previous: Analysis | None = None  # the recompute before the one being looked at


class Rule(Generic[S]):
    """A rule overrides the hooks that it needs. They are not called while it is disabled."""

    name: ClassVar[str]  # of its alerts, and of its table in the config
    Settings: ClassVar[type[RuleSection]] = RuleSection
    remembers: ClassVar[Any] = None  # the type of the values in `memory`

    def __init__(self, context: RuleContext) -> None:
        self.context = context
        self.memory: dict[str, Any] = {}  # saved in checkpoints; the rule keeps it bounded
        self.due = math.inf  # the event time at which it wants `catch_up` called

    @property
    def settings(self) -> S:
        return cast(S, self.context.settings[self.name])

    def on_tick(self, transfers: Sequence[Transfer], now: float) -> None:
        """All of a tick's transfers. They are only made into records for a rule that has this."""

    def on_transfers(self, fresh: Transfers, followed: Followed, now: float) -> None:
        """A tick's transfers of marked nodes, and what it did to watched money."""

    def on_spam(self, spam: Transfers, now: float) -> None:
        """The zero and forged transfers that `on_transfers` was spared. They must page nobody."""

    def on_risky_money(self, fresh: Transfers, followed: Followed, now: float) -> None:
        """As `on_transfers`, for `context.risk`. The graph's lock is held."""

    def catch_up(self, until: float, now: float) -> None:
        """Report what it has put off to `until` or earlier, and set `due` anew."""

    def on_community(self, community: Community, now: float) -> None:
        """An active community is new or has changed."""

    def on_community_end(self, community: Community, now: float) -> None:
        """A community is no longer active."""

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        """A recompute has ended."""

    def report(
        self, subject: str, now: float, severity: Severity | None = None, **about: Any
    ) -> None:
        severity, cooldown = severity or self.settings.severity, self.settings.cooldown
        self.context.open_alerts.report(self.name, subject, severity, now, cooldown, **about)

    def forget(self, community: Community, now: float) -> None:
        """Resolve its alert, unless it merged: then it stays open until its cooldown ends."""
        self.memory.pop(community.id, None)
        if community.status != "merged":
            self.context.open_alerts.resolve(self.name, community.id, now)


def about_community(community: Community) -> dict[str, Any]:
    """The fields that every alert about a community has."""
    figures = {
        "score": community.score,
        "size": len(community.members),
        "volume": community.volume,
        "transfers": community.transfers,
    }
    return {
        "community": community.id,
        "members": community.members,
        "figures": {name: float(value) for name, value in figures.items()},
        "evidence": community.evidence,
    }
