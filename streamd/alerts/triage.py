"""What people's triage means for later alerts: which stay quiet, and which are reopened.

A dismissal covers what was seen. Later alerts with the same case and topic are quiet while they
are no more severe, and until the money that came since exceeds the money that was dismissed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, get_args

from connectors.wording import amount
from streamd.alerts.identity import topic_of
from streamd.findings.records import Alert, Severity, rank

TriageState = Literal["dismissed", "new", "reviewing", "escalated"]  # the weakest first

COVERED = 2 * (1 + 1e-9)  # times the money that was dismissed, that money included

strength = get_args(TriageState).index


class Standing(NamedTuple):
    """An alert's triage, and how the alert stood when that last changed."""

    alert: str
    case: str | None
    topic: str
    state: TriageState
    severity: Severity
    money: float
    is_automatic: bool  # streamd made the last change
    was_seen: bool  # a person has triaged it at some time


class Ruling(NamedTuple):
    """A change of triage that streamd makes, with its reason for the trail."""

    alert: Alert
    state: TriageState
    reason: str


class Triage:
    """Judges one batch of alerts. The caller stores the `rulings`."""

    def __init__(self, standings: Iterable[Standing], find: Callable[[str], Alert | None]) -> None:
        """`standings` are oldest first. `find` gives an alert as it now is."""
        self.rulings: list[Ruling] = []
        self._standings, self._find = {each.alert: each for each in standings}, find

    def to_send(self, news: Iterable[Alert], updates: Iterable[Alert]) -> list[Alert]:
        """What people must hear of: news that is not dismissed, and all that is reopened."""
        sent = []
        for alert in news:
            if alert.status == "firing":
                sent += [] if self._is_quiet(alert) else [alert]
                continue
            sent += self._reopened_by_merge(alert)
            own = self._standings.get(alert.id)
            # A receiver that heard of it must hear of its end.
            sent += [] if own and own.state == "dismissed" and not own.was_seen else [alert]
        dismissed = (it for it in updates if self._state_of(it.id) == "dismissed")
        return sent + [alert for alert in dismissed if not self._is_quiet(alert)]

    def _is_quiet(self, alert: Alert) -> bool:
        own = self._standings.get(alert.id)
        if own and own.state != "dismissed":
            return False
        if (run := self._dismissed_run(alert, own)) is None:
            return own is not None
        seen, others = run[0], (each for each in run if each.alert != alert.id)
        total = alert.money + sum(map(self._money_of, others))
        it = "It" if seen is own else f"Alert {seen.alert}"
        if rank(alert.severity) > rank(seen.severity):
            reason = f"{it} was dismissed as {seen.severity}, and this is {alert.severity}."
        elif total > COVERED * seen.money:
            since = amount(total - seen.money)
            reason = f"{it} was dismissed at {amount(seen.money)}, and {since} more has moved."
        else:
            if own is None:
                self._rule(
                    alert, "dismissed", f"The same case was dismissed as alert {seen.alert}."
                )
            return True
        self._rule(alert, "new", reason)
        return False

    def _dismissed_run(self, alert: Alert, own: Standing | None) -> list[Standing] | None:
        """The dismissal by a person that an alert falls under, then those that followed from it."""
        if own and not own.is_automatic:
            return [own]
        of_case = [each for each in self._standings.values() if each.case == alert.case]
        if alert.case and not own and any(strength(it.state) > strength("new") for it in of_case):
            return None  # someone is working on the case
        run: list[Standing] = []
        for each in reversed([it for it in of_case if it.topic == topic_of(alert)]):
            if each.state != "dismissed":
                break
            run.insert(0, each)
            if not each.is_automatic:
                return run
        return [own] if own else None

    def _reopened_by_merge(self, absorbed: Alert) -> list[Alert]:
        """The alert that goes on takes the stronger state. It is news if it had been dismissed."""
        state = self._state_of(absorbed.id)
        if state == "new" and absorbed.severity == "info":
            return []  # anyone can raise one of those
        heir = self._find(absorbed.merged_into or "")
        if heir is None or strength(state) <= strength(before := self._state_of(heir.id)):
            return []
        self._rule(heir, state, f"Alert {absorbed.id}, which was {state}, has merged into it.")
        return [heir] if before == "dismissed" and heir.status == "firing" else []

    def _state_of(self, id: str) -> TriageState:
        return self._standings[id].state if id in self._standings else "new"

    def _money_of(self, standing: Standing) -> float:
        alert = self._find(standing.alert)
        return standing.money if alert is None else 0.0 if alert.taken_back else alert.money

    def _rule(self, alert: Alert, state: TriageState, reason: str) -> None:
        self.rulings.append(Ruling(alert, state, reason))
        before = self._standings.pop(alert.id, None)
        about = alert.id, alert.case, topic_of(alert), state, alert.severity, alert.money
        self._standings[alert.id] = Standing(*about, True, bool(before and before.was_seen))
