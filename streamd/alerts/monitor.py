"""From what the engine sees to alerts: the watchlist, exposure and the rules, with their state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import msgspec

from connectors.tags import Tag
from streamd.alerts.custom.rules import CustomRules, RuleCounts
from streamd.alerts.identity import EarlierAlert
from streamd.alerts.open_alerts import OpenAlert, OpenAlerts
from streamd.alerts.rules.rule import Reported, Rule, RuleContext
from streamd.alerts.rules.table import RULES
from streamd.alerts.settings import AlertSettings
from streamd.cases.casebook import Casebook
from streamd.cases.file import CaseFile
from streamd.cases.finding import Finding
from streamd.cases.links import Links
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.findings.records import Alert, Case, Community, Evidence, Transfer
from streamd.graph.reading import Role
from streamd.graph.spam import are_spam, real_transfers
from streamd.graph.ticks import NOT_ASKED, Check
from streamd.graph.window import Graph
from streamd.tracing.exposure import Exposure
from streamd.tracing.exposure.tracker import ExposureTracker
from streamd.tracing.exposure.whereabouts import Whereabouts
from streamd.tracing.watchlist import Watchlist

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class _State(msgspec.Struct, frozen=True):
    open_alerts: list[OpenAlert] = msgspec.field(name="matters")
    reported: dict[str, Reported] = {}
    earlier: list[EarlierAlert] = []
    resolved_ids: list[str] = []
    cases: list[CaseFile] | None = None  # formats 1 and 2 have none


class Monitor:
    """One thread drives it. Each `on_` method returns the alerts that fired or resolved."""

    def __init__(
        self,
        settings: AlertSettings,
        graph: Graph,
        tags: Iterable[Tag] | Watchlist = (),
        typical: Callable[[str], float] = lambda name: 0.0,
        transfers_of: Callable[[Community], Sequence[Transfer]] = lambda it: it.evidence,
    ) -> None:
        """`typical` and `transfers_of` are for the rules: see `RuleContext`."""
        watchlist = (
            tags
            if isinstance(tags, Watchlist)
            else Watchlist(settings.watch, tags, graph.former_names)
        )
        watchlist.mark(graph)
        tracker = ExposureTracker(graph, settings.watch)
        cases = Casebook()
        self._context = RuleContext(
            graph=graph,
            settings=settings.rules,
            watchlist=watchlist,
            tracker=tracker,
            risk=ExposureTracker(graph, settings.watch, Role.RISKY),
            cases=cases,
            links=Links(graph, tracker.holders, cases),
            open_alerts=OpenAlerts(cases, label=self._labelled),
            typical=typical,
            transfers_of=transfers_of,
            reported={},
        )
        self.knows_past_cases = False  # True once it has loaded a state that has cases
        self._rules = [rule(self._context) for rule in RULES]
        self._readers = [rule for rule in self._rules if type(rule).on_tick is not Rule.on_tick]
        self._custom = CustomRules(self._context)
        self.next_deadline = math.inf  # when `on_clock` next has something to resolve

    @property
    def watched(self) -> tuple[str, ...]:
        return self._context.watchlist.watched

    @property
    def watchlist(self) -> Watchlist:
        """Any thread may ask it about a name. Whoever changes it calls `reconfigure`."""
        return self._context.watchlist

    @property
    def has_pending(self) -> bool:
        """Whether a newly watched address has earlier transfers, which the next tick follows."""
        return any(tracker.pending or tracker.recalled for tracker in self.trackers)

    @property
    def tracker(self) -> ExposureTracker:
        """What follows the watched addresses' money."""
        return self._context.tracker

    @property
    def trackers(self) -> tuple[ExposureTracker, ...]:
        """`tracker`, and while there are addresses of ours, what follows the risky ones' money."""
        return (self.tracker, self._context.risk) if self._follows_risk else (self.tracker,)

    @property
    def _follows_risk(self) -> bool:
        """Risky money is followed only for the sake of our addresses."""
        return self._context.watchlist.has_own and self._context.watchlist.has_risky

    @property
    def risk_lost(self) -> int:
        """How often a limit has lost sight of risky money, so that a deposit could go unnoticed."""
        return self._context.risk.lost

    @property
    def is_behind(self) -> bool:
        """Whether `on_quiet` has an alert to bring up to date."""
        return any(rule.due < math.inf for rule in self._rules) or self._custom.due < math.inf

    @property
    def needs_every_tick(self) -> bool:
        """Whether `on_transfers` may have work even if its `checks` see none."""
        if self.has_pending or any(it.holders.is_overfull for it in self.trackers):
            return True
        recalls = self._context.open_alerts.earlier.entries
        return bool(recalls or self._readers or self._custom.has_unread_rules)

    @property
    def checks(self) -> list[Check]:
        """That of the custom rules, if there are any, and then those of the money it follows."""
        context = self._context
        trackers = (
            (context.tracker, context.watchlist.has_watched),
            (context.risk, self._follows_risk),
        )
        return self._custom.checks + [tracker.check for tracker, is_on in trackers if is_on]

    @property
    def next_work(self) -> float:
        """The event time at which a tick next has work, whatever its transfers."""
        rules = self._rules if self._context.watchlist.has_watched else ()
        return min(self.next_deadline, self._custom.due, *(rule.due for rule in rules))

    def custom_counts(self) -> dict[str, RuleCounts]:
        """What each custom rule has counted, holds and has lost."""
        return self._custom.counts()

    def tags_of(self, name: str) -> tuple[Tag, ...]:
        """Any thread may ask."""
        return self._context.watchlist.tags_of(name)

    def node_attributes(self) -> dict[str, dict[str, float]]:
        return self._context.watchlist.node_attributes()

    def exposure_of(self, name: str) -> tuple[Exposure, ...]:
        """Whose watched money an address has received, the most first. Any thread may ask."""
        with self._context.graph.lock:
            return tuple(self._context.tracker.exposures_of(name))

    def whereabouts(self, origins: Sequence[str], listed: int) -> Whereabouts | None:
        """Where these watched addresses' money is, unless some of it is no longer followed."""
        tracker = self._context.tracker
        with self._context.graph.lock:
            if not origins or any(name not in tracker.holders.of for name in origins):
                return None
            money = tracker.whereabouts(origins, listed)
        return money if money.sources else None

    def risks_of(self, name: str) -> tuple[Exposure, ...]:
        """As `exposure_of`, and also of the risky addresses that are not watched."""
        with self._context.graph.lock:
            found = (*self._context.risk.exposures_of(name), *self.exposure_of(name))
        return tuple({it.origin: it for it in found}.values())

    def open_alerts(self) -> list[Alert]:
        """Oldest first, each with its latest figures and evidence. Any thread may ask."""
        return self._context.open_alerts.firing()

    def recall(self, stored: Iterable[Alert]) -> None:
        """Learn what a run that crashed has reported, so that nothing is reported under two ids."""
        cooldowns = {name: float(rule.cooldown) for name, rule in self._context.settings.items()}
        self._context.open_alerts.recall(stored, cooldowns)
        self.next_deadline = self._context.open_alerts.next_deadline

    def adopt(self, alerts: Iterable[Alert], cases: Iterable[Case] = ()) -> None:
        """Learn the cases of a history that this engine did not write."""
        self._context.cases.adopt(alerts, cases)

    def check_recalled(self, now: float, *, is_caught_up: bool = False) -> list[Alert]:
        """Take back the alerts of a crashed run whose payments have not been read again."""
        graph, alerts = self._context.graph, self._context.open_alerts
        if not alerts.earlier.entries:
            return []

        oldest = now - graph.window_seconds
        if graph.counters.evicted and graph.log_start < graph.log_end:
            oldest = max(oldest, graph.log.time[graph.log_start])

        @cache
        def ids_paid_by(name: str) -> set[str]:
            node = graph.find(name)
            rows = graph.transfers_at(node, graph.degree(node)) if node >= 0 else None
            return set(graph.ids(rows.payment)) if rows is not None else set()

        def stands(transfer: Transfer) -> bool:
            """Only a transfer that the window would still hold can be missed."""
            return (
                transfer.time <= oldest
                or not transfer.id
                or transfer.id in ids_paid_by(transfer.source)
            )

        alerts.check_recalled(stands, now, math.inf if is_caught_up else now)
        return self._changes(now)

    def rewind(self, clock: float, time: float) -> None:
        """The stream's time goes back from `clock` to `time`."""
        self._context.open_alerts.rewind(clock, time)
        self._custom.rewind(time)

    def on_transfers(self, first_row: int, now: float, answers: Sequence[int] = ()) -> list[Alert]:
        """The rows of the log from `first_row` on are new. `answers` are those of `checks`."""
        alerts = self._follow_watched(first_row, now)
        if self._follows_risk:
            alerts += self._follow_risky(first_row, now)
        has_reported = self._custom.on_tick(first_row, now, answers[0] if answers else NOT_ASKED)
        if self._readers and (rules := [it for it in self._begin(now) if it in self._readers]):
            transfers = real_transfers(self._context.graph, first_row)
            for rule in rules:
                rule.on_tick(transfers, now)
        return alerts + self._changes(now) if has_reported or self._readers else alerts

    def _follow_watched(self, first_row: int, now: float) -> list[Alert]:
        context = self._context
        if not context.watchlist.has_watched:
            return []
        alerts = self._catch_up(now, now)
        with context.graph.lock:
            tick = context.tracker.advance(first_row)
        if tick is None:
            return alerts
        context.links.join(tick[1], now)
        rows, followed = tick
        is_spam = are_spam(context.graph, rows.index)
        fresh = rows[~is_spam]
        for rule in self._begin(now):
            rule.on_transfers(fresh, followed, now)
            if is_spam.any():
                rule.on_spam(rows[is_spam], now)
        return alerts + self._changes(now)

    def _follow_risky(self, first_row: int, now: float) -> list[Alert]:
        with self._context.graph.lock:
            if (tick := self._context.risk.advance(first_row)) is None:
                return []
            for rule in self._begin(now):
                rule.on_risky_money(*tick, now)
        return self._changes(now)

    def on_quiet(self, now: float) -> list[Alert]:
        """The stream has gone quiet or ended, so that no alert should lag behind it."""
        self._custom.catch_up(math.inf, now)
        return self._catch_up(math.inf, now) + self._changes(now)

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
        return self._changes(now)

    def on_analysis(self, analysis: Analysis, now: float) -> list[Alert]:
        for rule in self._begin(now):
            rule.on_analysis(analysis, now)
        self._context.previous = analysis
        return self._changes(now)

    def on_clock(self, now: float) -> list[Alert]:
        self._begin(now)
        return self._changes(now)

    def take_updates(self) -> tuple[tuple[Alert, ...], tuple[Evidence, ...]]:
        """The open alerts that changed without firing since the last call, and the evidence."""
        return self._context.open_alerts.take_updates()

    def take_cases(self) -> tuple[Case, ...]:
        """The cases that changed since the last call."""
        return self._context.cases.take_changed()

    def reconfigure(self, settings: AlertSettings) -> None:
        """The rules or the watchlist's tags have changed. Open alerts resolve in their time."""
        context = self._context
        with context.graph.lock:
            context.settings = settings.rules
            context.tracker.reconfigure(settings.watch)
            context.risk.reconfigure(settings.watch)
        self._custom.reconfigure()

    def saved(self) -> StateArrays:
        context, alerts = self._context, self._context.open_alerts
        earlier, resolved = list(alerts.earlier.entries.values()), list(alerts.resolved_ids)
        cases = list(context.cases.files.values())
        return {
            "state": pack(_State(alerts.all(), context.reported, earlier, resolved, cases)),
            **nest("rules", {rule.name: pack(rule.memory) for rule in self._rules}),
            **nest("custom", self._custom.saved()),
            **nest("exposure", context.tracker.saved()),
            **nest("risk", context.risk.saved() if self._follows_risk else {}),
        }

    def load(self, saved: StateArrays, analysis: Analysis | None = None) -> None:
        """Take up saved state in a new monitor. `analysis` is the last recompute that it saw."""
        context, state = self._context, unpack(saved["state"], _State)
        context.cases = cases = Casebook(state.cases or ())
        context.links = Links(context.graph, context.tracker.holders, cases)
        for origins in context.tracker.load(unnest("exposure", saved)):
            cases.file(Finding(is_serious=True, watched=origins), context.graph.clock)
        if (risk := unnest("risk", saved)) and self._follows_risk:
            context.risk.load(risk)
        else:
            context.risk.reconfigure(context.watchlist.settings)
        self.knows_past_cases = state.cases is not None
        if not self.knows_past_cases:
            entries: list[OpenAlert | EarlierAlert] = [*state.open_alerts, *state.earlier]
            for entry, alert in zip(entries, cases.adopt(it.alert for it in entries), strict=True):
                entry.alert = alert
        context.open_alerts = OpenAlerts(
            cases, state.open_alerts, state.earlier, state.resolved_ids, self._labelled
        )
        context.reported, context.previous = state.reported, analysis
        for rule in self._rules:
            if (memory := saved.get(f"rules/{rule.name}")) is not None:
                rule.memory = unpack(memory, dict[str, rule.remembers])  # type: ignore[name-defined]
                rule.catch_up(-math.inf, -math.inf)
        self._custom.load(unnest("custom", saved))
        self.next_deadline = context.open_alerts.next_deadline

    def _labelled(self, alert: Alert) -> Alert:
        """With the first watched address that it names, and the category of that."""
        watchlist, payers = self._context.watchlist, (it.source for it in alert.evidence[:1])
        names = filter(None, chain([alert.node], payers, alert.members))
        if not (name := alert.watched or next(filter(watchlist.is_watched, names), None)):
            return alert
        tags = watchlist.tags_of(name)
        categories = [alert.category, *(tag.category for tag in tags), *(tag.abuse for tag in tags)]
        watched, category = (
            self._context.graph.address_of(name),
            next(filter(None, categories), None),
        )
        return msgspec.structs.replace(alert, watched=watched, category=category)

    def _catch_up(self, until: float, now: float) -> list[Alert]:
        due = [rule for rule in self._rules if rule.due <= until and rule.due < math.inf]
        for rule in due:
            rule.catch_up(until, now)
        return self._changes(now) if due else []

    def _begin(self, now: float) -> list[Rule[Any]]:
        """The rules to ask, once the alerts whose cooldown has ended are resolved."""
        self._custom.catch_up(now, now)  # which may put off their end
        self._context.open_alerts.expire(now)
        return [rule for rule in self._rules if rule.settings.enabled]

    def _changes(self, now: float) -> list[Alert]:
        self._context.open_alerts.make_room(now)
        self.next_deadline = self._context.open_alerts.next_deadline
        return self._context.open_alerts.take_changes()
