"""The open alerts. Each fires once, stays open while its activity goes on, and then resolves."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from streamd.alerts.identity import EarlierAlert, EarlierAlerts, alert_id, latest_activity, rank
from streamd.findings.records import Alert, Evidence, Severity, Transfer

MAX_OPEN = 10_000  # beyond this, the alert that would resolve first does so at once


_LABELS = ("watched", "category")
_REMEMBERED_IDS = 10_000  # of resolved alerts, so that a new one gets another
_LEAST_WAIT_SECONDS = 3600.0  # of event time, for an earlier alert to be raised again
_NOT_RAISED_AGAIN = "It was raised before a restart, and has had no activity of its own since."


class Quiet(msgspec.Struct):
    """Why an open alert is not announced: an earlier one has told all that it could."""

    told_until: float
    severity: Severity
    evidence: list[Evidence] = []  # held back meanwhile


class OpenAlert(msgspec.Struct):
    subject: str  # what it is about, within its rule
    alert: Alert  # in its latest state
    deadline: float
    quiet: Quiet | None = None
    first_name: str = ""  # the rule under which it was announced before a crash

    @property
    def shown(self) -> Alert:
        """As receivers know it."""
        return replace(self.alert, name=self.first_name) if self.first_name else self.alert


class OpenAlerts:
    """Rules report here. Times are event times, and cooldowns are seconds."""

    def __init__(
        self,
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
        self._by_member: dict[str, set[tuple[str, str]]] = {}
        for key in self._open:
            self._index(key, present=True)
        self._reschedule()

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

    def sharing(self, members: Iterable[str]) -> list[tuple[OpenAlert, int]]:
        """The alerts that have some of these members, and how many; the most first."""
        shared = Counter(key for name in members for key in self._by_member.get(name, ()))
        ranked = sorted(shared, key=lambda key: (-shared[key], key))
        return [(self._open[key], shared[key]) for key in ranked]

    def report(
        self,
        rule: str,
        subject: str,
        severity: Severity,
        now: float,
        cooldown: float,
        akin: Collection[str] = (),
        **about: Any,
    ) -> None:
        """Open an alert, or bring an open one up to date. `about` is its fields.

        An open one is reported again only if `severity` is above its own. `akin` names other rules
        whose alerts can be the same finding.
        """
        key = rule, subject
        if (entry := self._open.get(key)) is None:
            if len(self._open) >= MAX_OPEN:
                self.resolve(*self._deadlines[0][1:], now, f"Over {MAX_OPEN:,} alerts were open.")
            alert = Alert(id="", name=rule, severity=severity, time=float(now), **about)
            self._open[key] = entry = OpenAlert(subject, self._label(alert), float(now + cooldown))
            self._index(key, present=True)
            self._schedule(rule, subject)
            return self._announce(entry, cooldown, akin)
        before, about = entry.alert, {k: v for k, v in about.items() if k not in _LABELS}
        if is_raised := rank(severity) > rank(before.severity):
            about |= {"severity": severity, "raised_from": before.severity}
        self._change(key, replace(before, **about))
        self.extend(rule, subject, now + cooldown)
        if quiet := entry.quiet:
            activity = latest_activity(replace(entry.alert, time=now))
            if activity > quiet.told_until or rank(severity) > rank(quiet.severity):
                entry.alert = replace(entry.alert, time=float(now))
                self._announce(entry, cooldown, akin)
        elif is_raised:
            self._changes.append(entry.shown)
        elif about:
            self._updated[key] = None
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
        if deadline != entry.deadline:
            entry.deadline = float(deadline)
            self._schedule(rule, subject)

    def resolve(self, rule: str, subject: str, time: float, reason: str = "") -> None:
        """End an alert, if it is open. `reason` is a sentence for its `resolution`."""
        if (rule, subject) not in self._open:
            return
        self._index((rule, subject), present=False)
        entry = self._open.pop((rule, subject))
        self._ids.discard(entry.alert.id)
        self.resolved_ids[entry.alert.id] = None
        if len(self.resolved_ids) > _REMEMBERED_IDS:
            del self.resolved_ids[next(iter(self.resolved_ids))]
        if not entry.quiet:
            self._end(entry.shown, time, reason)
        self._settle()

    def expire(self, now: float) -> None:
        """Resolve those whose deadline has come."""
        while self._deadlines and self._deadlines[0][0] <= now:
            deadline, rule, subject = self._deadlines[0]
            self.resolve(rule, subject, deadline)
        for orphan in self.earlier.expire(now):
            self._end(orphan.alert, orphan.deadline, _NOT_RAISED_AGAIN)
        self._settle()

    def recall(self, stored: Iterable[Alert], cooldowns: Mapping[str, float]) -> None:
        """Take note of alerts as they were last reported, which may be later than this state."""
        by_id, earlier = {it.alert.id: it for it in self.all()}, dict(self.earlier.entries)
        for alert in stored:
            entry = by_id.get(alert.id)
            if entry and entry.shown == alert:
                continue
            if alert.id in self.resolved_ids and alert.status == "resolved":
                continue
            # The slow sweep may find a group again much later. A payment is seen as it is read.
            is_brief = alert.status == "resolved" and not alert.members
            wait = max(0.0 if is_brief else cooldowns.get(alert.name, 0.0), _LEAST_WAIT_SECONDS)
            earlier[alert.id] = told = EarlierAlert(alert, 0.0, claimed=entry is not None)
            told.deadline = told.told_until + wait
            if entry and alert.status == "resolved":
                entry.quiet = entry.quiet or Quiet(told.told_until, alert.severity)
            elif entry:
                entry.alert = _continuing(alert, entry.alert)
        self.earlier = EarlierAlerts(earlier.values())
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
        self._reschedule()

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

    def _announce(self, entry: OpenAlert, cooldown: float, akin: Collection[str]) -> None:
        """Give it an id and report it, unless that was done before a crash."""
        self._ids.discard(entry.alert.id)
        taken, alert = (self._ids, self.resolved_ids), replace(entry.alert, raised_from=None)
        alert = replace(alert, id=alert_id(alert, entry.subject, cooldown, *taken))
        same, held = self.earlier.same_as(alert, akin), entry.quiet.evidence if entry.quiet else []
        entry.quiet, entry.first_name = None, ""
        if same and same.is_orphan:
            same.claimed, entry.first_name = True, same.alert.name
            alert = _continuing(same.alert, alert)
        else:
            if alert.id in self.earlier.entries:
                identity = alert_id(alert, entry.subject, cooldown, *taken, self.earlier.entries)
                alert = replace(alert, id=identity)
            if same:
                entry.quiet = Quiet(same.told_until, same.alert.severity, held)
                # Of alerts that merge the oldest goes on, and that must be the one people know.
                later = math.nextafter(same.alert.time, math.inf)
                alert = replace(alert, time=max(alert.time, later))
        entry.alert = alert
        self._ids.add(alert.id)
        if not entry.quiet:
            self._changes.append(entry.shown)
            self._evidence += [replace(change, finding=alert.id) for change in held]

    def _end(self, alert: Alert, time: float, reason: str) -> None:
        ended = replace(alert, status="resolved", resolved_time=float(time), resolution=reason)
        self._changes.append(ended)

    def _change(self, key: tuple[str, str], alert: Alert) -> None:
        entry = self._open[key]
        if alert.members != entry.alert.members:
            old, new = set(entry.alert.members), set(alert.members)
            self._index_names(key, old - new, present=False)
            self._index_names(key, new - old, present=True)
        entry.alert = alert

    def _index(self, key: tuple[str, str], present: bool) -> None:
        self._index_names(key, self._open[key].alert.members, present)

    def _index_names(self, key: tuple[str, str], names: Iterable[str], present: bool) -> None:
        for name in names:
            keys = self._by_member.setdefault(name, set())
            (keys.add if present else keys.discard)(key)
            if not keys:
                del self._by_member[name]

    def _schedule(self, rule: str, subject: str) -> None:
        heapq.heappush(self._deadlines, (self._open[rule, subject].deadline, rule, subject))
        if len(self._deadlines) > 4 * len(self._open) + 16:
            self._reschedule()
        self._settle()

    def _reschedule(self) -> None:
        self._deadlines = sorted((entry.deadline, *key) for key, entry in self._open.items())
        self._settle()

    def _settle(self) -> None:
        """Drop outdated deadlines from the top, so that `next_deadline` is exact."""
        while self._deadlines:
            deadline, rule, subject = self._deadlines[0]
            entry = self._open.get((rule, subject))
            if entry and entry.deadline == deadline:
                break
            heapq.heappop(self._deadlines)
        first = self._deadlines[0][0] if self._deadlines else math.inf
        self.next_deadline = min(first, self.earlier.next_deadline)


def _continuing(told: Alert, alert: Alert) -> Alert:
    """An alert with the identity of one that was reported, and no less severe."""
    kept = {name: getattr(told, name) for name in ("id", "time", *_LABELS)}
    if rank(alert.severity) > rank(told.severity):
        return replace(alert, raised_from=told.severity, **kept)
    return replace(alert, severity=told.severity, raised_from=told.raised_from, **kept)
