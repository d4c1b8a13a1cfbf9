"""From what the engine sees to alerts: the watchlist, exposure and the rules, with their state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import msgspec

from connectors.tags import Tag
from streamd.alerts.open_alerts import OpenAlert, OpenAlerts
from streamd.alerts.rules.centrality_surge import CentralitySurge
from streamd.alerts.rules.centralization_shift import CentralizationShift
from streamd.alerts.rules.cluster_merge import ClusterMerge
from streamd.alerts.rules.community_formed import CommunityFormed
from streamd.alerts.rules.community_grew import CommunityGrew
from streamd.alerts.rules.exposure import ExposureReached
from streamd.alerts.rules.round_trip import RoundTrip
from streamd.alerts.rules.rule import Context, Reported, Rule
from streamd.alerts.rules.watchlist import WatchlistContact
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.config import Config
from streamd.findings.records import Alert, Community
from streamd.graph.window import Graph
from streamd.tracing.exposure import Exposure, ExposureTracker
from streamd.tracing.watchlist import Watchlist

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis

RULES: tuple[type[Rule[Any]], ...] = (
    CommunityFormed,
    RoundTrip,
    CommunityGrew,
    WatchlistContact,
    ExposureReached,
    CentralitySurge,
    CentralizationShift,
    ClusterMerge,
)


class _State(msgspec.Struct, frozen=True):
    matters: list[OpenAlert]
    reported: dict[str, Reported]


class Monitor:
    """One thread drives it. Each `on_` method returns the alerts that fired or resolved."""

    def __init__(self, config: Config, graph: Graph, tags: Iterable[Tag] = ()) -> None:
        watchlist = Watchlist(config.watch, tags)
        watchlist.mark(graph)
        tracker = ExposureTracker(graph, config.watch)
        self._context = Context(graph, config.rules, watchlist, tracker, OpenAlerts(), {})
        self._rules = [rule(self._context) for rule in RULES]
        self.next_deadline = math.inf  # when `on_clock` next has something to resolve

    @property
    def watched(self) -> tuple[str, ...]:
        return self._context.watchlist.watched

    def tags_of(self, name: str) -> tuple[Tag, ...]:
        """Any thread may ask."""
        return self._context.watchlist.tags_of(name)

    def node_attributes(self) -> dict[str, dict[str, float]]:
        return self._context.watchlist.node_attributes()

    def exposure_of(self, name: str) -> tuple[Exposure, ...]:
        """Whose watched money an address has received, the most first. Any thread may ask."""
        with self._context.graph.lock:
            return tuple(self._context.tracker.exposures_of([name]))

    def open_alerts(self) -> list[Alert]:
        """Oldest first, each with its latest figures and evidence. Any thread may ask."""
        return [matter.alert for matter in self._context.matters.all()]

    def on_transfers(self, first_row: int, now: float) -> list[Alert]:
        """The rows of the log from `first_row` on are new."""
        context = self._context
        fresh = context.tracker.fresh_transfers(first_row) if context.watchlist.watched else None
        if fresh is None:
            return []
        with context.graph.lock:
            credited = context.tracker.advance(fresh, first_row)
        for rule in self._begin(now):
            rule.on_transfers(fresh, credited, now)
        return self._news()

    def on_communities(self, changed: Sequence[Community], now: float) -> list[Alert]:
        rules = self._begin(now)
        for community in changed:
            if community.status == "active":
                for rule in rules:
                    rule.on_community(community, now)
        # Ends come last, so that a group that lives on under another id is not reported anew.
        for community in changed:
            if community.status != "active":
                for rule in self._rules:
                    rule.on_community_end(community, now)
        return self._news()

    def on_analysis(self, analysis: Analysis, now: float) -> list[Alert]:
        for rule in self._begin(now):
            rule.on_analysis(analysis, now)
        self._context.previous = analysis
        return self._news()

    def on_clock(self, now: float) -> list[Alert]:
        self._context.matters.expire(now)
        return self._news()

    def reconfigure(self, config: Config, tags: Iterable[Tag] = ()) -> None:
        """Open alerts stay as they are, and resolve in their time."""
        context, watchlist = self._context, Watchlist(config.watch, tags)
        with context.graph.lock:
            context.watchlist.mark(context.graph, on=False)
            watchlist.mark(context.graph)
            context.settings, context.watchlist = config.rules, watchlist
            context.tracker.reconfigure(config.watch)

    def saved(self) -> StateArrays:
        context = self._context
        return {
            "state": pack(_State(context.matters.all(), context.reported)),
            **nest("rules", {rule.name: pack(rule.memory) for rule in self._rules}),
            **nest("exposure", context.tracker.saved()),
        }

    def load(self, saved: StateArrays, analysis: Analysis | None = None) -> None:
        """Take up saved state in a new monitor. `analysis` is the last recompute that it saw."""
        context, state = self._context, unpack(saved["state"], _State)
        context.matters, context.reported = OpenAlerts(state.matters), state.reported
        context.previous = analysis
        context.tracker.load(unnest("exposure", saved))
        for rule in self._rules:
            if (memory := saved.get(f"rules/{rule.name}")) is not None:
                rule.memory = unpack(memory, dict[str, rule.remembers])  # type: ignore[name-defined]
        self.next_deadline = context.matters.next_deadline

    def _begin(self, now: float) -> list[Rule[Any]]:
        """The rules to ask, once the matters that have rested long enough are out of their way."""
        self._context.matters.expire(now)
        return [rule for rule in self._rules if rule.settings.enabled]

    def _news(self) -> list[Alert]:
        self.next_deadline = self._context.matters.next_deadline
        return self._context.matters.take_news()
