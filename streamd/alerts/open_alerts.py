"""The open alerts. Each fires once, stays open while its activity goes on, and then resolves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from streamd.alerts.identity import (
    PATTERN,
    EarlierAlert,
    EarlierAlerts,
    alert_id,
    latest_activity,
    pays_the_same,
    topic_of,
)
from streamd.alerts.ranking import Ranking
from streamd.cases.casebook import Casebook
from streamd.cases.file import MAX_MEMBERS
from streamd.findings.records import Alert, Evidence, Severity, Transfer, rank

MAX_OPEN = 10_000  # beyond this the least severe resolve, those closest to their deadline first

_LABELS = ("watched", "category")
_REMEMBERED_IDS = 10_000  # of resolved alerts, so that a new one gets another
_LEAST_WAIT_SECONDS = 3600.0  # of event time, for an earlier alert to be raised again
_RETURN_SECONDS = 86_400.0  # likewise, for a payment that was taken back to be mined again
_CHECK_SECONDS = 3 * 3600.0  # after its payments, a chain's stamps cannot bring them any more
_GONE = "after a restart, the source no longer had its payments"
_NOT_RAISED_AGAIN = "It was raised before a restart, and has had no activity of its own since."


class Quiet(msgspec.Struct):
    """Marks an open alert as a duplicate of one that has already paged, until it has news."""

    told_until: float
    severity: Severity
    evidence: list[Evidence] = []  # held back meanwhile


class OpenAlert(msgspec.Struct, eq=False):
    subject: str  # what it is about, within its rule
    alert: Alert  # in its latest state
    deadline: float
    quiet: Quiet | None = None
    first_name: str = ""  # the rule under which it was announced before a crash
    earned: Severity | None = None  # by its rule, where its severity is from before a crash

    @property
    def shown(self) -> Alert:
        """As receivers know it."""
        return replace(self.alert, name=self.first_name) if self.first_name else self.alert


class OpenAlerts:
    """Rules report here. Times are event times, and cooldowns are seconds."""

    def __init__(
        self,
        cases: Casebook,
        open_alerts: Iterable[OpenAlert] = (),
        earlier: Iterable[EarlierAlert] = (),
        resolved_ids: Iterable[str] = (),
        label: Callable[[Alert], Alert] = lambda alert: alert,
    ) -> None:
        """`label` fills in `watched` and `category`, which never change once an alert has fired."""
        self._open = {(entry.alert.name, entry.subject): entry for entry in open_alerts}
        self.earlier, self.resolved_ids = EarlierAlerts(earlier), dict.fromkeys(resolved_ids)
        self._ids, self._label = {entry.alert.id for entry in self._open.values()}, label
        self._changes: list[Alert] = []
        self._updated: dict[tuple[str, str], None] = {}
        self._evidence: list[Evidence] = []
        self._cases, cases.on_merge = cases, self._follow_merge
        self._by_case: dict[str | None, set[OpenAlert]] = {}
        for entry in self._open.values():
            self._by_case.setdefault(entry.alert.case, set()).add(entry)
        self._by_deadline = Ranking(self._open, lambda it: it.deadline)
        self._by_severity = Ranking(self._open, lambda it: (rank(it.alert.severity), it.deadline))
        self._settle()

    @property
    def count(self) -> int:
        """How many are open."""
        return len(self._open)

    def firing(self) -> list[Alert]:
        """Those that receivers know as firing. Any thread may ask."""
        orphans = [it.alert for it in list(self.earlier.entries.values()) if it.is_orphan]
        return [entry.shown for entry in self.all() if not entry.quiet] + orphans

    def all(self) -> list[OpenAlert]:
        """Oldest first."""
        return list(self._open.values())

    def get(self, rule: str, subject: str) -> Alert | None:
        entry = self._open.get((rule, subject))
        return entry.alert if entry else None

    def deadline_of(self, rule: str, subject: str) -> float:
        """When an open alert resolves, unless it is reported again."""
        return self._open[rule, subject].deadline

    def of_case(self, case: str | None, topic: str) -> list[OpenAlert]:
        """A case's open alerts on a topic: the most severe first, and of those the oldest."""
        entries = self._by_case.get(case, ()) if case else ()
        return sorted(
            (it for it in entries if topic_of(it.alert) == topic),
            key=lambda it: (-rank(it.alert.severity), it.alert.time, it.subject, it.alert.name),
        )

    def firing_in(self, case: str) -> list[Alert]:
        """All the open alerts of a case, in no order."""
        return [entry.alert for entry in self._by_case.get(case, ())]

    def report(
        self,
        rule: str,
        subject: str,
        severity: Severity,
        now: float,
        cooldown: float,
        **about: Any,
    ) -> None:
        """Open an alert, or bring an open one up to date. `about` is its fields.

        An open one is reported again only if `severity` is above its own.
        """
        key = rule, subject
        if (entry := self._open.get(key)) is None:
            alert = Alert(id="", name=rule, severity=severity, time=float(now), **about)
            self._open[key] = entry = OpenAlert(subject, self._label(alert), float(now + cooldown))
            self._by_case.setdefault(alert.case, set()).add(entry)
            self._rank(entry)
            return self._announce(entry, cooldown)
        before, about = entry.alert, {k: v for k, v in about.items() if k not in _LABELS}
        if is_raised := rank(severity) > rank(before.severity):
            about |= {
                "severity": severity,
                "raised_from": before.severity,
                "raised_time": float(now),
            }
        entry.alert = replace(before, **about)
        entry.earned = entry.earned and max(entry.earned, severity, key=rank)
        if entry.alert.case != before.case:
            self._leave_case(entry, before.case)
            self._by_case.setdefault(entry.alert.case, set()).add(entry)
        self.extend(rule, subject, now + cooldown)
        if quiet := entry.quiet:
            activity = latest_activity(replace(entry.alert, time=now))
            if activity > quiet.told_until or rank(severity) > rank(quiet.severity):
                entry.alert = replace(entry.alert, time=float(now))
                self._announce(entry, cooldown)
        elif is_raised:
            self._tell(entry.shown)
        elif about:
            self._update(entry)
        return None

    def add_evidence(
        self,
        rule: str,
        subject: str,
        transfers: Iterable[Transfer],
        withdrawn: Iterable[Transfer] = (),
    ) -> None:
        """Change the whole evidence of an open alert: see `Evidence`."""
        entry = self._open[rule, subject]
        changes = entry.quiet.evidence if entry.quiet else self._evidence
        changes.append(Evidence(entry.alert.id, tuple(transfers), tuple(withdrawn)))

    def extend(self, rule: str, subject: str, deadline: float) -> None:
        entry = self._open[rule, subject]
        before, entry.deadline = entry.deadline, float(deadline)
        if deadline < before:
            self._rank(entry)
        elif deadline > before:
            self._settle()

    def resolve(self, rule: str, subject: str, time: float, reason: str = "", **about: Any) -> None:
        """End an alert, if it is open. `reason` is its `resolution`, and `about` other fields."""
        if (entry := self._open.pop((rule, subject), None)) is None:
            return
        self._leave_case(entry, entry.alert.case)
        self._ids.discard(entry.alert.id)
        if not entry.quiet:
            self._end(entry.shown, time, reason, **about)
        self._remember(entry.alert.id)
        self._settle()

    def take_back(self, rule: str, subject: str, time: float, cause: str) -> None:
        """End an alert whose payments have left the chain. `cause` is a clause."""
        self.resolve(rule, subject, time, f"Taken back: {cause}.", taken_back=True)

    def merge(self, entries: Iterable[OpenAlert], rule: str, subject: str, time: float) -> None:
        """End these alerts in favour of another of their case, which may be among them."""
        heir = self._open[rule, subject]
        for entry in entries:
            if entry is not heir:
                self.resolve(entry.alert.name, entry.subject, time, **merged_into(heir.alert.id))

    def expire(self, now: float) -> None:
        """Resolve those whose deadline has come."""
        while (entry := self._by_deadline.first()) and entry.deadline <= now:
            self.resolve(entry.alert.name, entry.subject, entry.deadline)
        for orphan in self.earlier.expire(now):
            self._end(orphan.alert, orphan.deadline, _NOT_RAISED_AGAIN)
        self._settle()

    def make_room(self, now: float) -> None:
        """Resolve as many as are open beyond the limit.

        Alerts of severity `info` then give up a little more room: up to 1% of the limit.
        """
        excess = len(self._open) - MAX_OPEN
        for _ in range(excess + MAX_OPEN // 100 if excess > 0 else 0):
            entry = self._by_severity.first()
            if not entry or (len(self._open) <= MAX_OPEN and entry.alert.severity != "info"):
                break
            reason = f"Over {MAX_OPEN:,} alerts were open."
            self.resolve(entry.alert.name, entry.subject, now, reason)

    def recall(self, stored: Iterable[Alert], cooldowns: Mapping[str, float]) -> None:
        """Take note of alerts as they were last reported, which may be later than this state."""
        by_id = {it.alert.id: it for it in self.all()}
        unknown = [
            alert
            for alert in stored
            if not (alert.id in by_id and by_id[alert.id].shown == alert)
            and not (alert.id in self.resolved_ids and alert.status == "resolved")
        ]
        for alert in self._cases.adopt(unknown):
            entry = by_id.get(alert.id)
            # The slow sweep may find a group again much later. A payment is seen as it is read.
            is_brief = alert.status == "resolved" and not alert.members
            wait = max(0.0 if is_brief else cooldowns.get(alert.name, 0.0), _LEAST_WAIT_SECONDS)
            told = EarlierAlert(alert, 0.0, claimed=entry is not None)
            told.deadline = told.told_until + wait
            self.earlier.add(told)
            if entry and alert.status == "resolved":
                entry.quiet = entry.quiet or Quiet(told.told_until, alert.severity)
            elif entry:
                entry.earned = entry.earned or entry.alert.severity
                entry.alert = _continuing(alert, entry.alert)
        self._settle()

    def check_recalled(
        self, stands: Callable[[Transfer], bool], now: float, read_to: float
    ) -> None:
        """Take back what a crashed run reported, if a fork has since dropped its payments.

        A source that goes on from the checkpoint never shows the dropped block. So this looks for
        the payments in the graph, once the stream has been read to well past their time.
        """
        due = [
            told
            for told in self.earlier.entries.values()
            if told.alert.status == "firing"
            and not told.is_checked
            and told.told_until + _CHECK_SECONDS <= read_to
        ]
        by_id = {it.alert.id: it for it in self.all()} if due else {}
        for told in due:
            told.is_checked, entry = True, by_id.get(told.alert.id)
            standing = list(map(stands, told.alert.evidence))
            is_overrated = entry and entry.earned and entry.earned != entry.alert.severity
            if all(standing) or (entry and any(standing) and not is_overrated):
                continue
            if (
                entry
                and not is_overrated
                and pays_the_same(told.alert.evidence, entry.alert.evidence)
            ):
                continue
            if entry or told.is_orphan:
                self._end(told.alert, now, f"Taken back: {_GONE}.", taken_back=True)
            if entry:  # what has taken its place is news
                self._remember(told.alert.id)
                severity = entry.earned or entry.alert.severity
                entry.alert = replace(entry.alert, time=float(now), severity=severity)
                self._rank(entry)
                self._announce(entry, entry.deadline - now)
        self._settle()

    def rewind(self, clock: float, time: float) -> None:
        """The stream's time goes back from `clock` to `time`.

        What fired after that is due at once, or it would swallow what is yet to be read. Any other
        has as long left as it had.
        """
        for entry in self._open.values():
            if entry.alert.time > time:
                entry.alert, entry.deadline = replace(entry.alert, time=time), time
            else:
                entry.deadline -= clock - time
        self.earlier = EarlierAlerts()
        self._by_deadline.rebuild()
        self._by_severity.rebuild()
        self._settle()

    def take_changes(self) -> list[Alert]:
        """What has fired or resolved since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def take_updates(self) -> tuple[tuple[Alert, ...], tuple[Evidence, ...]]:
        """The open alerts that changed without firing since the last call, and the evidence."""
        if not (self._updated or self._evidence):
            return (), ()
        entries = map(self._open.get, self._updated)
        alerts = tuple(entry.shown for entry in entries if entry and not entry.quiet)
        evidence, self._updated, self._evidence = tuple(self._evidence), {}, []
        return alerts, evidence

    def _announce(self, entry: OpenAlert, cooldown: float) -> None:
        """Give it an id and report it, unless that was done before."""
        self._ids.discard(entry.alert.id)
        alert = replace(entry.alert, raised_from=None, raised_time=None)
        taken = self._ids, self.resolved_ids
        alert = replace(alert, id=alert_id(alert, entry.subject, cooldown, *taken))
        held = entry.quiet.evidence if entry.quiet else []
        entry.quiet, entry.first_name, entry.earned, is_news = None, "", None, True
        if returned := self.earlier.taken_back(alert):
            entry.first_name, is_news = returned.name, self._reinstate(returned)
            again = max(alert.time, math.nextafter(returned.latest_time, math.inf))
            alert = _continuing(returned, alert)
            alert = replace(alert, raised_time=again) if is_news else alert
            is_news = is_news or alert.severity != returned.severity
        elif (same := self.earlier.told_already(alert)) and same.is_orphan:
            same.claimed, entry.first_name, entry.earned = True, same.alert.name, alert.severity
            alert = _continuing(same.alert, alert)
            if topic_of(alert) == PATTERN:  # only a part of its case may have been found again yet
                members = sorted({*alert.members, *same.alert.members})[:MAX_MEMBERS]
                alert = replace(alert, members=tuple(members))
        else:
            if alert.id in self.earlier.entries:
                identity = alert_id(alert, entry.subject, cooldown, *taken, self.earlier.entries)
                alert = replace(alert, id=identity)
            if same:
                severity = max(same.alert.severity, alert.severity, key=rank)
                entry.quiet = Quiet(same.told_until, severity, held)
                # Of alerts that merge the oldest goes on, and that must be the one people know.
                later = math.nextafter(same.alert.time, math.inf)
                alert = replace(alert, time=max(alert.time, later))
        entry.alert = alert
        self._ids.add(alert.id)
        if not entry.quiet:
            if is_news:
                self._tell(entry.shown)
            else:
                self._update(entry)
            self._evidence += [replace(change, finding=alert.id) for change in held]

    def _reinstate(self, ended: Alert) -> bool:
        """Undo the end of an alert that was taken back. Returns whether anyone has heard of it."""
        self.earlier.remove(ended.id)
        self.resolved_ids.pop(ended.id, None)
        self._evidence.append(Evidence(ended.id, (), ended.evidence))
        unheard = [it for it in self._changes if it.id == ended.id and it.taken_back]
        self._changes = [it for it in self._changes if it not in unheard]
        return not unheard

    def _tell(self, alert: Alert) -> None:
        self._changes.append(alert)
        self._cases.note(alert)

    def _update(self, entry: OpenAlert) -> None:
        self._updated[entry.alert.name, entry.subject] = None
        self._cases.note(entry.shown)

    def _end(self, alert: Alert, time: float, reason: str, **about: Any) -> None:
        about = {"status": "resolved", "resolved_time": float(time), "resolution": reason} | about
        self._tell(ended := replace(alert, **about))
        if ended.taken_back:
            self.earlier.add(EarlierAlert(ended, time + _RETURN_SECONDS, claimed=True))

    def _remember(self, id: str) -> None:
        self.resolved_ids[id] = None
        if len(self.resolved_ids) > _REMEMBERED_IDS:
            del self.resolved_ids[next(iter(self.resolved_ids))]

    def _follow_merge(self, absorbed: str, heir: str) -> None:
        self.earlier.follow_merge(absorbed, heir)
        for entry in sorted(self._by_case.pop(absorbed, ()), key=lambda it: it.alert.id):
            self._by_case.setdefault(heir, set()).add(entry)
            entry.alert = replace(entry.alert, case=heir)
            self._updated[entry.alert.name, entry.subject] = None

    def _leave_case(self, entry: OpenAlert, case: str | None) -> None:
        self._by_case[case].remove(entry)
        if not self._by_case[case]:
            del self._by_case[case]

    def _rank(self, entry: OpenAlert) -> None:
        """For an alert that is new, due earlier than it was, or less severe."""
        self._by_deadline.note((entry.alert.name, entry.subject))
        self._by_severity.note((entry.alert.name, entry.subject))
        self._settle()

    def _settle(self) -> None:
        """Keep `next_deadline` exact."""
        first = self._by_deadline.first()
        self.next_deadline = min(first.deadline if first else math.inf, self.earlier.next_deadline)


def merged_into(heir: str) -> dict[str, Any]:
    """The fields of an alert that has ended in favour of another."""
    reason = f"It is part of a wider case, which goes on as alert {heir}."
    return {"merged_into": heir, "resolution": reason}


def _continuing(told: Alert, alert: Alert) -> Alert:
    """An alert with the identity of one that was reported, and no less severe."""
    kept = {name: getattr(told, name) for name in ("id", "time", *_LABELS)}
    if rank(alert.severity) > rank(told.severity):
        return replace(alert, raised_from=told.severity, raised_time=alert.latest_time, **kept)
    rise = {name: getattr(told, name) for name in ("severity", "raised_from", "raised_time")}
    return replace(alert, **rise, **kept)
