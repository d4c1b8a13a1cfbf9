"""The alerts of the custom rules: one for each group that meets its rule, while it goes on."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.wording import counted
from streamd.alerts.custom.bounds import Loss
from streamd.alerts.custom.layout import RECEIPT
from streamd.alerts.custom.memory import Memory
from streamd.alerts.custom.settings import CustomSettings
from streamd.alerts.custom.tally import Tally, conditions
from streamd.alerts.open_alerts import MAX_OPEN
from streamd.alerts.rules.rule import RuleContext
from streamd.cases.finding import Finding, about_address, stakes_in
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, nest, pack, unnest, unpack
from streamd.findings.records import Alert, Transfer
from streamd.graph.reading import Role
from streamd.graph.services import are_services
from streamd.graph.ticks import Check

_EVIDENCE = 50  # the latest transfers
# An open alert cannot page again, so it may lag by this or by its age, until the stream is quiet.
_LAG_SECONDS = 3600.0
_LIMIT = "\0limit"  # the subject of the alert by which a rule says that it is incomplete
_LOSSES: dict[Loss, str] = {
    "transfers": "it has dropped the smallest {} to stay within max_transfers",
    "addresses": "it has forgotten when {} were last active, to stay within max_addresses",
    "late": "it has judged {} that came late without all that went before them; "
    "a higher max_transfers keeps more",
}
_LOST = {"transfers": ("transfer",), "addresses": ("address", "addresses"), "late": ("payment",)}


class RuleCounts(NamedTuple):
    payments: int  # counted, since the rule last changed what it counts
    held: int  # transfers
    lost: int  # transfers and addresses dropped for a bound, and payments that came too late


def is_notice(alert: Alert) -> bool:
    """Whether it only says that its rule has reached a bound."""
    return alert.node is None and any(f"lost_{loss}" in alert.figures for loss in _LOSSES)


class _Progress(msgspec.Struct):
    tallies: dict[int, Tally] = {}  # by the key of their group
    put_off: list[tuple[float, int]] = []  # a heap: when a pending group's alert is due
    alerts: int = 0  # ever opened
    lost: dict[str, int] = {}  # by rule


class _Withdrawn(NamedTuple):
    """The part of an open alert's evidence that a fork has taken."""

    transfers: list[Transfer]
    cause: str


class CustomRules:
    """All of them at once, so that a tick costs one compiled call however many there are."""

    def __init__(self, context: RuleContext) -> None:
        self.due = math.inf  # the event time at which it wants `catch_up` called
        self._context, self._memory, self._progress = context, Memory(context), _Progress()
        self._remarks: dict[str, str] = {}
        self.reconfigure()

    def reconfigure(self, *, always: bool = False) -> None:
        """Follow the context's settings. Alerts of a rule that has gone resolve in their time."""
        settings, progress = self._context.settings, self._progress
        rules = {
            name: rule
            for name in sorted(settings)
            if isinstance(rule := settings[name], CustomSettings) and rule.enabled
        }
        if rules == self._memory.rules and not always:
            return
        kept = self._memory.configure(rules)
        self._remarks = {name: conditions(name, rule) for name, rule in rules.items()}
        for _, group in progress.put_off:
            if progress.tallies[group].rule not in kept:
                self._memory.take_evidence(group, 0.0, 0)  # so that it is no longer pending
        progress.tallies = {key: it for key, it in progress.tallies.items() if it.rule in kept}
        progress.put_off = sorted(it for it in progress.put_off if it[1] in progress.tallies)
        progress.lost = {name: count for name, count in progress.lost.items() if name in rules}
        self._set_due()

    @property
    def checks(self) -> list[Check]:
        """What counts a tick before `due`, so long as no rule is unread."""
        return [self._memory.check] if self._memory.rules else []

    @property
    def has_unread_rules(self) -> bool:
        return self._memory.has_unread_rules

    def on_tick(self, first_row: int, now: float, answer: int) -> bool:
        """The log's rows from `first_row` on are new. Returns whether it may have reported.

        `answer` is what its check said of them, or NOT_ASKED.
        """
        memory, graph = self._memory, self._context.graph
        if not memory.rules:
            return False
        if is_unusual := self.due <= now or memory.has_unread_rules or bool(graph.taken_back):
            self.catch_up(now, now)
            if memory.has_unread_rules:
                self.catch_up(math.inf, now)
                memory.read_window(first_row, now)
        withdrawn = self._take_back(first_row, now) if graph.taken_back else {}
        if not (memory.count(first_row, graph.log_end, now, answer) or is_unusual):
            return False
        self._context.open_alerts.expire(now)
        names = list(memory.rules)
        for group, number in memory.take_hits():
            if group in withdrawn or not self._put_off(group, now):
                self._tell(names[number], group, now, withdrawn.pop(group, None))
        for group, gone in withdrawn.items():
            self._tell(self._progress.tallies[group].rule, group, now, gone)
        self._tidy(now)
        return True

    def catch_up(self, until: float, now: float) -> None:
        """Bring up to date the alerts that were put off to `until` or earlier."""
        progress = self._progress
        while progress.put_off and progress.put_off[0][0] <= until:
            group = heapq.heappop(progress.put_off)[1]
            self._tell(progress.tallies[group].rule, group, now)
        self._set_due()

    def rewind(self, time: float) -> None:
        """The stream's time goes back to `time`."""
        if self._memory.rules:
            self._memory.rewind(time)
            self._progress.put_off, self.due = [], math.inf

    def counts(self) -> dict[str, RuleCounts]:
        """By rule."""
        rows = self._memory.state.rules[["counted", "held"]].tolist()
        return {
            name: RuleCounts(payments, held, self._progress.lost.get(name, 0))
            for name, (payments, held) in zip(self._memory.rules, rows, strict=True)
        }

    def saved(self) -> StateArrays:
        if not self._memory.rules:
            return {}
        return {"progress": pack(self._progress), **nest("memory", self._memory.saved())}

    def load(self, saved: StateArrays) -> None:
        if saved:
            self._progress = unpack(saved["progress"], _Progress)
            self._memory.load(unnest("memory", saved))
            self.reconfigure(always=True)

    def _set_due(self) -> None:
        self.due = self._progress.put_off[0][0] if self._progress.put_off else math.inf

    def _open(self, tally: Tally | None) -> Alert | None:
        return self._context.open_alerts.get(tally.rule, tally.subject) if tally else None

    def _put_off(self, group: int, now: float) -> bool:
        """Whether the group has an open alert, which is then brought up to date later."""
        tally = self._progress.tallies.get(group)
        if tally is None or (alert := self._open(tally)) is None:
            return False
        deadline = self._context.open_alerts.deadline_of(tally.rule, tally.subject)
        due = min(deadline, now + max(_LAG_SECONDS, now - alert.time))
        heapq.heappush(self._progress.put_off, (due, group))
        self._set_due()
        return True

    def _take_back(self, first_row: int, now: float) -> dict[int, _Withdrawn]:
        """Forget the replaced records. Returns what the open alerts have lost, by group."""
        memory, records = self._memory, self._context.graph.taken_back
        memory.undo_activity([it for record in records for it in record.transfers], first_row)
        causes = {record.serial: record.cause for record in records}
        if not len(numbers := memory.numbers_of_records(causes)):
            return {}
        self.catch_up(math.inf, now)
        self._context.open_alerts.expire(now)
        gone, withdrawn = memory.remove(numbers), {}
        for group in dict.fromkeys(gone["group"][gone["alert"] > 0].tolist()):
            if (tally := self._progress.tallies.get(group)) and self._open(tally):
                own = gone[gone["alert"] == tally.number]
                if len(own):
                    tally.add(own, memory.rules[tally.rule], -1)
                    withdrawn[group] = _Withdrawn(
                        memory.transfers_of(own), causes[own["serial"][0]]
                    )
        return withdrawn

    def _tell(self, name: str, group: int, now: float, gone: _Withdrawn | None = None) -> None:
        """Open a group's alert, bring it up to date, or take it back."""
        memory, alerts, rule = self._memory, self._context.open_alerts, self._memory.rules[name]
        tally = self._progress.tallies.get(group)
        before = self._open(tally)
        number = tally.number if tally and before else self._progress.alerts + 1
        entries, since, met_time = memory.take_evidence(group, rule.within, number)
        new = memory.transfers_of(entries)
        if not (tally and before):
            if not new:
                return None
            self._progress.alerts = number
            tally = self._progress.tallies[group] = self._tally_for(name, number, entries, new)
        tally.add(entries, rule)
        tally.first_end = min(tally.first_end, since)
        evidence, deadline = list(before.evidence) if before else [], met_time + rule.cooldown
        if before:
            deadline = max(deadline, alerts.deadline_of(name, tally.subject))
        if gone:
            alerts.add_evidence(name, tally.subject, (), gone.transfers)
            if min(it.time for it in gone.transfers) <= tally.first_end:
                tally.first_end = memory.first_end_that_meets(group, tally.first_end)
            if tally.first_end == math.inf:
                return alerts.take_back(name, tally.subject, now, gone.cause)
            evidence = list((Counter(evidence) - Counter(gone.transfers)).elements())
        # Equal transfers are two only where they are handed over together.
        repeated = list(filter(set(new).__contains__, evidence))
        evidence = sorted([*evidence, *new], key=lambda it: it.time)[-_EVIDENCE:]
        alerts.report(
            name,
            tally.subject,
            rule.severity,
            now,
            deadline - now,
            summary=tally.sentence(rule, evidence, self._context),
            node=tally.node,
            members=tally.members,
            customer=tally.customer or None,
            case=self._file(tally, rule, evidence, now),
            figures=tally.figures(rule),
            evidence=tuple(evidence),
            remarks=(self._remarks[name],),
        )
        alerts.extend(name, tally.subject, deadline)  # exactly, which `now` plus a span is not
        return alerts.add_evidence(name, tally.subject, (*repeated, *new))

    def _tally_for(self, name: str, number: int, entries: Array, new: list[Transfer]) -> Tally:
        rule, graph = self._memory.rules[name], self._context.graph
        first = new[int(np.argmin(entries["flags"] & RECEIPT))]
        node = first.source if rule.is_about_payer else first.target
        if rule.by == "pair":
            members = first.source, first.target
            return Tally(name, f"{first.source}\0{first.target}", number, node, members)
        if rule.by == "customer" and (customer := self._context.watchlist.customer_of(node)):
            return Tally(name, f"\0{customer}\0{graph.asset_of(node)}", number, node, (), customer)
        return Tally(name, node, number, node)

    def _file(
        self, tally: Tally, rule: CustomSettings, evidence: list[Transfer], now: float
    ) -> str:
        """The alerts about one address or customer share a case, with whatever has their money."""
        context, graph, is_serious = self._context, self._context.graph, rule.severity != "info"
        names = sorted({name for it in evidence for name in (it.source, it.target)})
        nodes = graph.find_all(names)
        is_public = are_services(graph, nodes) | graph.has_role(nodes, Role.RELAY)
        private = (name for name, skip in zip(names, is_public.tolist(), strict=True) if not skip)
        stakes = stakes_in(evidence, private)
        origins = context.links.origins_behind(stakes) if context.watchlist.has_watched else []
        about = about_address(tally.node, tally.customer)
        finding = Finding(is_serious, [about], origins, [tally.node], stakes if is_serious else {})
        return context.cases.file(finding, now)

    def _tidy(self, now: float) -> None:
        memory, progress = self._memory, self._progress
        if memory.is_untidy:
            self.catch_up(math.inf, now)  # while all its evidence is still there
        memory.tidy(now)
        for name in sorted({name for name, _ in memory.losses}):
            self._say_incomplete(name, now)
        memory.losses.clear()
        if len(progress.tallies) > 2 * MAX_OPEN:
            self.catch_up(math.inf, now)
            progress.tallies = {key: it for key, it in progress.tallies.items() if self._open(it)}

    def _say_incomplete(self, name: str, now: float) -> None:
        """It is only information, since anyone with enough money can fill a rule's memory."""
        alerts, rule = self._context.open_alerts, self._memory.rules[name]
        before = alerts.get(name, _LIMIT)
        figures, clauses = dict(before.figures) if before else {}, []
        for loss, text in _LOSSES.items():
            new, figure = self._memory.losses[name, loss], f"lost_{loss}"
            self._progress.lost[name] = self._progress.lost.get(name, 0) + new
            if count := figures.get(figure, 0.0) + new:
                figures[figure] = count
                clauses.append(text.format(counted(int(count), *_LOST[loss])))
        summary = f"The rule {name} may miss what it looks for: {'; '.join(clauses)}."
        alerts.report(name, _LIMIT, "info", now, rule.cooldown, summary=summary, figures=figures)
