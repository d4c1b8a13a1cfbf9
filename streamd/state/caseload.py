"""Cases as people see them: the engine's, with what people have decided laid over them.

The engine knows nothing of those decisions. They are applied at each reading, so they hold
whatever the engine has merged or renamed since they were made.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from msgspec.structs import asdict, replace

from connectors.addresses import same_owner
from connectors.wording import amount
from streamd.alerts.triage import COVERED, TriageState, strength
from streamd.cases.file import MAX_MEMBERS, headline_of
from streamd.findings.records import Alert, Case, CaseStatus, Severity, rank
from streamd.state.case_notes import CaseState, CaseStep, Decisions, Seen
from streamd.state.history import AlertRow, CaseRow, History

StateFilter = CaseState | Literal["pending"]

_case_strength = get_args(CaseState).index


class WorkedCase(Case, frozen=True, kw_only=True):
    state: CaseState
    assignee: str = ""  # empty if it is nobody's
    note: str = ""  # the latest
    trail: tuple[CaseStep, ...] = ()  # oldest first
    returned: str = ""  # why it is back in the queue after it was closed
    by_hand: bool = False  # a person opened it
    added: tuple[str, ...] = ()  # the addresses that people added
    absorbed: tuple[str, ...] = ()  # the cases that people merged into it
    version: int = 0  # see `state.audit`


class _Standing(NamedTuple):
    state: CaseState
    returned: str = ""


class Caseload:
    """As of one moment: make one for each request."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._latest_change = history.notes.audit.latest()
        self.decisions = {it.id: it for it in history.notes.cases.decisions()}
        self._moved = {alert: it.id for it in self.decisions.values() for alert in it.alerts}
        self._engine_heirs = self._find_in_history()
        self._merged: dict[str, str] = {}  # by people
        for it in self.decisions.values():
            absorbed, heir = self._heir(it.id), self._heir(it.merged_into or it.id)
            if absorbed != heir:  # the engine may have merged the two since, in either direction
                self._merged[absorbed] = heir
        self._decided: defaultdict[str, list[Decisions]] = defaultdict(list)
        for it in self.decisions.values():
            self._decided[self._heir(it.id)].append(it)

    def current_id(self, id: str) -> str | None:
        """The id of the case that goes on, or None if there never was such a case."""
        if id in self.decisions:
            return self._heir(id)
        heir = self._history.heirs([id]).get(id)
        return heir and self._heir(heir)

    def filed(self, alert: Alert) -> Alert:
        """The alert with its case as that now stands."""
        case = self._moved.get(alert.id, alert.case)
        return replace(alert, case=case and self._heir(case))

    def decisions_of(self, id: str) -> list[Decisions]:
        """Those under a current id and under every id that leads to it, the latest last."""
        return self._decided.get(id, [])

    def case(self, id: str) -> WorkedCase | None:
        """The case with this id, or the one that it has merged into."""
        if (heir := self.current_id(id)) is None:
            return None
        case, decided = self._record(heir), self.decisions_of(heir)
        # Of the moment at which the decisions were read, so that it is never newer than they are.
        below = self._latest_change + 1
        changes = self._history.notes.audit.changes(1, kind="case", subject=heir, below=below)
        state, returned = self._standing(heir, self._history.alert_rows(among=case.alerts))
        trail = self._history.notes.cases.trail([it.id for it in decided]) if decided else []
        return WorkedCase(
            **asdict(case),
            state=state,
            assignee=self._assignee(heir),
            note=next((step.note for step in reversed(trail) if step.note), ""),
            trail=tuple(trail),
            returned=returned,
            by_hand=heir in self.decisions and self.decisions[heir].by_hand,
            added=tuple(dict.fromkeys(name for it in decided for name in it.addresses)),
            absorbed=tuple(
                it.id
                for it in decided
                if self._engine_heirs.get(it.id, it.id) in self._merged
                if it.merged_into
            ),
            version=changes[0].number if changes else 0,
        )

    def find(
        self,
        *,
        state: StateFilter | None = None,
        assignee: str | None = None,
        unassigned: bool = False,
        status: CaseStatus | None = None,
        severity: Severity | None = None,
        member: str | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> list[str]:
        """The ids of cases, the gravest first, and of those the latest.

        `pending` is the queue: what needs a person. There, the longest waiting come first.
        """
        whose = {*filter(None, [assignee]), *([""] if unassigned else [])}
        rows = self._merged_rows() if status == "merged" else self._rows(state == "pending")
        rows = [
            row
            for row in rows
            if status in (None, row.status) and severity in (None, row.severity)
            if (since is None or row.latest_time >= since) and (until is None or row.time <= until)
            if not whose or self._assignee(row.id) in whose
        ]
        if member:
            named = self._naming(member)
            rows = [row for row in rows if row.id in named]
        if state:
            rows = [row for row in rows if self._is_in(state, row)]
        age = (lambda row: row.time) if state == "pending" else (lambda row: -row.latest_time)
        return [it.id for it in sorted(rows, key=lambda it: (-rank(it.severity), age(it), it.id))]

    def absorbed(self, id: str) -> WorkedCase | None:
        """What is left of a case that has merged into another."""
        if (heir := self.case(id)) is None:
            return None
        records = self._history.cases(among=[id])
        record = records[0] if records else _remembered(self.decisions[id])
        record = replace(record, status="merged", alerts=(), merged_into=heir.id)
        return WorkedCase(**asdict(record), state=heir.state)

    def settled_alerts(self) -> list[str]:
        """The ids of those that need nobody: the dismissed, and what a closed case covers."""
        seen = {id: it for each in self.decisions.values() for id, it in each.seen.items()}
        rows = self._history.alert_rows(among=list(seen)) if seen else []
        covered = [row.id for row in rows if not self._news_in(row, seen[row.id])]
        return [*{*self._history.notes.dismissed(), *covered}]

    def as_seen(self, alerts: Iterable[Alert]) -> dict[str, Seen]:
        """What closing a case with these alerts covers."""
        return {
            it.id: Seen(it.severity, it.money, self._triage.get(it.id, "new"), it.resolved_time)
            for it in alerts
        }

    def _find_in_history(self) -> dict[str, str]:
        """For each id in the decisions, the id that the engine now has for that case."""
        history, decisions = self._history, self.decisions.values()
        heirs = history.heirs([it.id for it in decisions]) if decisions else {}
        for it in decisions:
            if it.id not in heirs and it.anchors:  # a new replay has given the case another id
                rows = history.alert_rows(among=it.anchors)
                if found := next((row.case for row in rows if row.case), None):
                    heirs[it.id] = found
        return heirs

    def _heir(self, id: str) -> str:
        id = self._engine_heirs.get(id, id)
        while id in self._merged:
            id = self._merged[id]
        return id

    def _case_of(self, alert: AlertRow) -> str | None:
        case = self._moved.get(alert.id, alert.case)
        return case and self._heir(case)

    @cached_property
    def _triage(self) -> dict[str, TriageState]:
        notes = self._history.notes
        return {id: state for state in get_args(TriageState) for id in notes.in_states(state)}

    @cached_property
    def _reshaped(self) -> set[str]:
        """The cases for which the engine's record does not speak."""
        moved = self._history.alert_rows(among=list(self._moved)) if self._moved else []
        return {
            *(self._heir(row.case) for row in moved if row.case),
            *map(self._heir, self._merged),
            *(
                self._heir(it.id)
                for it in self.decisions.values()
                if it.alerts or it.addresses or it.id not in self._engine_heirs
            ),
        }

    @cached_property
    def _telling_alerts(self) -> dict[str | None, list[AlertRow]]:
        """By case, the alerts that bear on its state: those that paged or were triaged."""
        rows = self._history.alert_rows(paged_or_among=list(self._triage))
        by_case = defaultdict[str | None, list[AlertRow]](list)
        for row in rows:
            by_case[self._case_of(row)].append(row)
        return by_case

    def _rows(self, paging_only: bool) -> list[CaseRow]:
        """With `paging_only`, without the minor cases that nobody has touched."""
        touched = [*self._decided, *filter(None, self._telling_alerts)] if paging_only else None
        rows = self._history.case_rows(merged=False, among=touched)
        rows = [it for it in rows if it.id not in self._merged and it.id not in self._reshaped]
        return rows + [_row_of(self._record(id)) for id in self._reshaped]

    def _merged_rows(self) -> list[CaseRow]:
        rows = {it.id: _row_of(_remembered(it)) for it in self.decisions.values() if it.merged_into}
        rows |= {it.id: it for it in self._history.case_rows(among=list(self._merged))}
        rows = {id: row for id, row in rows.items() if id in self._merged}
        rows |= {it.id: it for it in self._history.case_rows(merged=True)}
        return [row._replace(status="merged") for row in rows.values()]

    def _record(self, id: str) -> Case:
        history, decided = self._history, self.decisions_of(id)
        if id not in self._reshaped and (record := history.case(id)):
            return record
        ids = [id, *(other for other in self._merged if self._heir(other) == id)]
        records = [*filter(None, map(history.case, ids))]
        wanted = [alert for it in records for alert in it.alerts]
        wanted += [alert for it in decided for alert in it.alerts]
        alerts = [it for it in history.alerts(among=wanted) if self.filed(it).case == id]
        own = self.decisions.get(id)
        case = _remembered(own) if own and id not in self._engine_heirs else records[0]
        standing = [it for it in alerts if not it.taken_back]
        added = (name for it in decided for name in it.addresses)
        members = sorted({*added, *(name for it in standing for name in it.addresses)})
        case = replace(
            case,
            status="active" if any(it.status == "firing" for it in alerts) else "dormant",
            members=tuple(members[:MAX_MEMBERS]),
            addresses=len(members),
            alerts=tuple(it.id for it in sorted(alerts, key=lambda it: (it.time, it.id))),
            communities=tuple(dict.fromkeys(c for it in alerts for c in _communities_of(it))),
            watched=tuple(sorted({*members} & {name for it in records for name in it.watched})),
        )
        floors = [it.severity for it in decided if it.by_hand]
        if not alerts:
            # All that it had may have been moved to other cases, which leaves it nothing grave.
            return (
                replace(case, severity=max(floors, key=rank, default="info")) if records else case
            )
        return replace(
            case,
            severity=max([*floors, *(it.severity for it in standing)], key=rank, default="info"),
            summary=case.summary if own and own.by_hand else headline_of(alerts),
            time=min(it.time for it in alerts),
            latest_time=max(it.latest_time for it in alerts),
        )

    def _naming(self, member: str) -> set[str | None]:
        spellings = {member, *same_owner(member)}
        added = (it for it in self.decisions.values() if spellings.intersection(it.addresses))
        alerts = self._history.alert_rows(node=member)
        return {*map(self._case_of, alerts), *(self._heir(it.id) for it in added)}

    def _assignee(self, id: str) -> str:
        return next((it.assignee for it in reversed(self.decisions_of(id)) if it.assignee), "")

    def _is_in(self, wanted: StateFilter, row: CaseRow) -> bool:
        state = self._standing(row.id, self._telling_alerts.get(row.id, [])).state
        if wanted != "pending":
            return state == wanted
        is_taken_up = any(it.state or it.assignee for it in self.decisions_of(row.id))
        return state in ("reviewing", "escalated") or (
            state == "new" and (row.severity != "info" or is_taken_up)
        )

    def _standing(self, id: str, alerts: Sequence[AlertRow]) -> _Standing:
        """A person's word on the case stands. Without one, it has its alerts' strongest triage.

        Mere information that nobody has looked at counts for nothing, since anyone can raise it.
        """
        decided = self.decisions_of(id)
        said = max((it.state for it in decided if it.state), key=_case_strength, default=None)
        if said not in (None, "closed", "dismissed"):
            return _Standing(said)
        alerts = [it for it in alerts if it.severity != "info" or it.id in self._triage]
        reasons: dict[str, str] = {}
        if seen := {alert: it for each in decided for alert, it in each.seen.items()}:
            reasons = {it.id: self._news_in(it, seen.get(it.id)) for it in alerts}
            alerts = [it for it in alerts if reasons[it.id]]
        states: list[CaseState] = [self._triage.get(it.id, "new") for it in alerts]
        states += [said] if said else []
        state: CaseState = max(states or ["new"], key=_case_strength)
        if said != "closed" or state == "closed":
            return _Standing(state)
        return _Standing(state, reasons.get(alerts[0].id) or f"Alert {alerts[0].id} has paged.")

    def _news_in(self, row: AlertRow, seen: Seen | None) -> str:
        """What an alert says that the closing of its case did not cover; else nothing."""
        state = self._triage.get(row.id, "new")
        if state == "dismissed":
            return ""
        if seen and strength(state) > strength(seen.state):
            return f"Alert {row.id} is now {state}."
        is_unchanged = (
            seen
            and row.resolved_time is not None
            and ((row.severity, row.resolved_time) == (seen.severity, seen.resolved_time))
        )
        if is_unchanged or row.severity == "info":
            return ""
        if (alert := self._history.alert(row.id)) is None or alert.taken_back:
            return ""
        if seen is None:
            return f"Alert {row.id} has paged."
        if rank(alert.severity) > rank(seen.severity):
            return f"Alert {row.id} has risen from {seen.severity} to {alert.severity}."
        if alert.money > COVERED * seen.money > 0:
            return f"Alert {row.id} has grown from {amount(seen.money)} to {amount(alert.money)}."
        return ""


def as_opened(new: Decisions) -> WorkedCase:
    """A case that a person has just opened."""
    return WorkedCase(**asdict(_remembered(new)), state="new", by_hand=True)


def _row_of(case: Case) -> CaseRow:
    return CaseRow(case.id, case.status, case.severity, case.time, case.latest_time)


def _remembered(it: Decisions) -> Case:
    """A case of which the history has no record."""
    return Case(it.id, "dormant", it.severity, it.summary, it.time, it.time, (), 0, (), (), ())


def _communities_of(alert: Alert) -> Iterable[str]:
    return alert.communities or filter(None, [alert.community])
