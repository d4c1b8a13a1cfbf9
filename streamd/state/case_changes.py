"""The changes that people make to cases, each on the case's trail and in the audit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import uuid4

from msgspec.structs import replace

from connectors.errors import InputError
from streamd.findings.records import Alert, Severity
from streamd.state.audit import Author, Write
from streamd.state.case_notes import CaseState, CaseStep, Decisions
from streamd.state.caseload import Caseload, WorkedCase, as_opened
from streamd.state.history import History

MAX_ADDED = 100  # addresses in one case; each is looked up whenever the case is drawn
MAX_STEPS = 1000
_ANCHORS = 20


@contextmanager
def changing_cases(history: History, by: Author, note: str = "") -> Iterator[CaseChanges]:
    """All or nothing. The version that `by` saw is that of the first case that is changed."""
    with history.notes.writing(by) as write:
        changes = CaseChanges(history, write, by, note)
        yield changes
        changes.store()


class CaseChanges:
    """A change that cannot be made raises `InputError`."""

    def __init__(self, history: History, write: Write, by: Author, note: str) -> None:
        self._history, self._write, self._by, self._note = history, write, by, note
        self.caseload = Caseload(history)  # as it was before these changes
        self._decisions: dict[str, Decisions] = {}
        self._words: dict[str, list[str]] = {}  # by case, what was done to it
        self._states: dict[str, CaseState] = {}

    def open(self, title: str, severity: Severity, now: float) -> WorkedCase:
        """A new case, at the event time `now`."""
        new = Decisions(uuid4().hex[:14], title, severity, now, by_hand=True)
        self._write.record("case", new.id, None, {"summary": title, "severity": severity})
        self._decisions[new.id], self._words[new.id] = new, ["Opened it."]
        return as_opened(new)

    def note(self, case: WorkedCase) -> None:
        self._tell(case, "", {}, {"note": self._note})

    def rename(self, case: WorkedCase, title: str) -> None:
        if not case.by_hand:
            raise InputError("only a case that was opened by hand has a title")
        self._tell(case, "Changed its title.", {"summary": case.summary}, {"summary": title})
        self._change(case, summary=title)

    def set_state(self, case: WorkedCase, state: CaseState) -> None:
        """Dismissing a case dismisses its alerts, and so keeps later ones like them quiet."""
        self._tell(case, "", {"state": case.state}, {"state": state, "note": self._note})
        notes, alerts = self._history.notes, self._history.alerts(among=case.alerts)
        self._clear(case, state=None, seen={})
        seen = self.caseload.as_seen(alerts) if state == "closed" else {}
        self._change(case, state=state, seen=seen)
        self._states[case.id] = state
        dismissed = set(notes.in_states("dismissed"))
        for alert in alerts:
            if state == "dismissed" and alert.id not in dismissed:
                notes.set_triage(alert, "dismissed", "Its case was dismissed.", self._by)
            elif case.state == "dismissed" and state not in ("dismissed", "closed"):
                notes.set_triage(alert, "new", "Its case was reopened.", self._by)

    def assign(self, case: WorkedCase, name: str) -> None:
        words = f"Assigned it to {name}." if name else "Left it unassigned."
        self._tell(case, words, {"assignee": case.assignee}, {"assignee": name})
        self._clear(case, assignee="")
        self._change(case, assignee=name)

    def add_addresses(self, case: WorkedCase, names: Sequence[str]) -> None:
        if len(added := [*dict.fromkeys((*case.added, *names))]) > MAX_ADDED:
            raise InputError(f"at most {MAX_ADDED} addresses can be added to a case")
        self._tell(case, f"Added {', '.join(names)}.", {"added": case.added}, {"added": added})
        self._change(case, addresses=tuple(dict.fromkeys((*self._own(case).addresses, *names))))

    def remove_addresses(self, case: WorkedCase, names: Sequence[str]) -> None:
        if other := next((name for name in names if name not in case.added), None):
            raise InputError(f"{other} was not added to case {case.id} by hand")
        left = [name for name in case.added if name not in names]
        self._tell(case, f"Removed {', '.join(names)}.", {"added": case.added}, {"added": left})
        for it in self._all_of(case):
            kept = tuple(name for name in it.addresses if name not in names)
            self._decisions[it.id] = replace(it, addresses=kept)

    def take_alerts(self, case: WorkedCase, alerts: Sequence[Alert]) -> None:
        """Each leaves the case that it was in."""
        ids = [*dict.fromkeys(it.id for it in alerts)]
        before = {it.id: self.caseload.filed(it).case for it in alerts}
        named = f"alert{'s' * (len(ids) > 1)} {', '.join(ids)}"
        self._tell(case, f"Added {named}.", {"alerts": before}, {"alerts": ids})
        for id in dict.fromkeys(filter(None, before.values())):
            if id != case.id and (former := self.caseload.case(id)):
                gone = [alert for alert in ids if before[alert] == id]
                words = f"Moved {', '.join(gone)} to case {case.id}."
                self._tell(former, words, {"alerts": gone}, {"moved_to": case.id})
        for it in (self.caseload.decisions | self._decisions).values():
            if set(ids).intersection(it.alerts):
                kept = tuple(id for id in it.alerts if id not in ids)
                self._decisions[it.id] = replace(it, alerts=kept)
        self._change(case, alerts=(*self._own(case).alerts, *ids))

    def merge(self, case: WorkedCase, other: WorkedCase) -> None:
        """`case` goes on, and the id of `other` leads to it."""
        if other.id == case.id:
            raise InputError("those two are one case already")
        after = {"absorbed": (*case.absorbed, other.id)}
        self._tell(case, f"Merged case {other.id} into it.", {"absorbed": case.absorbed}, after)
        self._tell(other, "", {"merged_into": None}, {"merged_into": case.id})
        self._change(other, merged_into=case.id)
        self._change(case, assignee=case.assignee or other.assignee)

    def separate(self, case: WorkedCase, id: str) -> None:
        """Undo a merge that a person made."""
        if id not in case.absorbed:
            raise InputError(f"nobody has merged {id} into it; split alerts off instead")
        after = {"absorbed": [it for it in case.absorbed if it != id]}
        self._tell(case, f"Separated case {id} from it.", {"absorbed": case.absorbed}, after)
        self._decisions[id] = replace(self.caseload.decisions[id], merged_into=None)

    def store(self) -> None:
        """Each case gets one step on its trail. The note goes with the first."""
        write, notes = self._write, [self._note] + [""] * len(self._words)
        steps = {
            id: CaseStep(write.time, write.author, " ".join(words), note, self._states.get(id))
            for (id, words), note in zip(self._words.items(), notes, strict=False)
        }
        told = [(id, it) for id, it in steps.items() if it.what or it.note or it.state]
        self._history.notes.cases.store(write, self._decisions.values(), told)

    def _tell(self, case: WorkedCase, words: str, before: object, after: object) -> None:
        if len(case.trail) >= MAX_STEPS:
            raise InputError(f"a case's trail holds at most {MAX_STEPS:,} changes")
        self._write.record("case", case.id, before, after)
        self._words.setdefault(case.id, []).extend(filter(None, [words]))
        self._change(case)

    def _own(self, case: WorkedCase) -> Decisions:
        known = self._decisions.get(case.id) or self.caseload.decisions.get(case.id)
        return known or Decisions(case.id, case.summary, case.severity, case.time)

    def _all_of(self, case: WorkedCase) -> list[Decisions]:
        return [self._decisions.get(it.id, it) for it in self.caseload.decisions_of(case.id)]

    def _change(self, case: WorkedCase, **fields: Any) -> None:
        own = self._own(case)
        if not own.by_hand:
            filed = self._history.alert_rows(case=case.id, among=case.alerts, limit=_ANCHORS)
            anchors = tuple(it.id for it in filed) or own.anchors
            own = replace(own, summary=case.summary, severity=case.severity, anchors=anchors)
        self._decisions[case.id] = replace(own, **fields)

    def _clear(self, case: WorkedCase, **fields: Any) -> None:
        """A decision on a case replaces those on the cases that it has absorbed."""
        for it in self._all_of(case):
            self._decisions[it.id] = replace(it, **fields)
