"""The open alerts. Each fires once, stays open while its activity goes on, and then resolves."""

from __future__ import annotations

import hashlib
import heapq
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec.structs import replace

from streamd.findings.records import Alert, Evidence, Severity, Transfer

MAX_OPEN = 10_000  # beyond this, the alert that would resolve first does so at once


class OpenAlert(msgspec.Struct):
    subject: str  # what it is about, within its rule
    alert: Alert  # in its latest state
    deadline: float


class OpenAlerts:
    def __init__(self, open_alerts: Iterable[OpenAlert] = ()) -> None:
        self._open = {(entry.alert.name, entry.subject): entry for entry in open_alerts}
        self._changes: list[Alert] = []
        self._updated: dict[tuple[str, str], None] = {}
        self._evidence: list[Evidence] = []
        self._by_member: dict[str, set[tuple[str, str]]] = {}
        for key in self._open:
            self._index(key, present=True)
        self._reschedule()

    def all(self) -> list[OpenAlert]:
        """Oldest first."""
        return list(self._open.values())

    def get(self, rule: str, subject: str) -> Alert | None:
        entry = self._open.get((rule, subject))
        return entry.alert if entry else None

    def sharing(self, members: Iterable[str]) -> list[tuple[OpenAlert, int]]:
        """The alerts that have some of these members, and how many; the most first."""
        shared = Counter(key for name in members for key in self._by_member.get(name, ()))
        ranked = sorted(shared, key=lambda key: (-shared[key], key))
        return [(self._open[key], shared[key]) for key in ranked]

    def report(
        self, rule: str, subject: str, severity: Severity, now: float, cooldown: float, **about: Any
    ) -> None:
        """Open an alert, or bring an open one up to date without a word. `about` is its fields."""
        entry = self._open.get((rule, subject))
        if entry:
            self._index((rule, subject), present=False)
            entry.alert = replace(entry.alert, **about)
            if about:
                self._updated[rule, subject] = None
            self._index((rule, subject), present=True)
            self.extend(rule, subject, now + cooldown)
            return
        if len(self._open) >= MAX_OPEN:
            self.resolve(*self._deadlines[0][1:], now)
        content = msgspec.json.encode([rule, subject, float(now)])
        identity = hashlib.blake2b(content, digest_size=8).hexdigest()
        alert = Alert(id=identity, name=rule, severity=severity, time=float(now), **about)
        self._open[rule, subject] = OpenAlert(subject, alert, float(now + cooldown))
        self._index((rule, subject), present=True)
        self._changes.append(alert)
        self._schedule(rule, subject)

    def add_evidence(
        self,
        rule: str,
        subject: str,
        transfers: Iterable[Transfer],
        withdrawn: Iterable[Transfer] = (),
    ) -> None:
        """Change the whole evidence of an open alert: see `Evidence`."""
        identity = self._open[rule, subject].alert.id
        self._evidence.append(Evidence(identity, tuple(transfers), tuple(withdrawn)))

    def extend(self, rule: str, subject: str, deadline: float) -> None:
        entry = self._open[rule, subject]
        if deadline != entry.deadline:
            entry.deadline = float(deadline)
            self._schedule(rule, subject)

    def resolve(self, rule: str, subject: str, time: float) -> None:
        if (rule, subject) in self._open:
            self._index((rule, subject), present=False)
            entry = self._open.pop((rule, subject))
            self._changes.append(replace(entry.alert, status="resolved", resolved_time=float(time)))
            self._settle()

    def expire(self, now: float) -> None:
        while self._deadlines and self.next_deadline <= now:
            deadline, rule, subject = self._deadlines[0]
            self.resolve(rule, subject, deadline)

    def take_changes(self) -> list[Alert]:
        """What has fired or resolved since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def take_updates(self) -> tuple[tuple[Alert, ...], tuple[Evidence, ...]]:
        """The open alerts that changed without firing since the last call, and the evidence."""
        if not (self._updated or self._evidence):
            return (), ()
        alerts = tuple(self._open[key].alert for key in self._updated if key in self._open)
        evidence, self._updated, self._evidence = tuple(self._evidence), {}, []
        return alerts, evidence

    def _index(self, key: tuple[str, str], present: bool) -> None:
        for name in self._open[key].alert.members:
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
        self.next_deadline = self._deadlines[0][0] if self._deadlines else math.inf
