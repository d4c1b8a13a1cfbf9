"""The open alerts. A matter alerts once, stays open while it goes on, and then resolves."""

from __future__ import annotations

import hashlib
import heapq
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec.structs import replace

from streamd.findings.records import Alert, Severity

MAX_OPEN = 10_000  # beyond this, the matter that would resolve first does so at once


class OpenAlert(msgspec.Struct):
    subject: str  # what it is about, within its rule
    alert: Alert  # in its latest state
    deadline: float


class OpenAlerts:
    def __init__(self, matters: Iterable[OpenAlert] = ()) -> None:
        self._open = {(matter.alert.name, matter.subject): matter for matter in matters}
        self._news: list[Alert] = []
        self._by_member: dict[str, set[tuple[str, str]]] = {}
        for key in self._open:
            self._index(key, present=True)
        self._reschedule()

    def all(self) -> list[OpenAlert]:
        """Oldest first."""
        return list(self._open.values())

    def get(self, rule: str, subject: str) -> Alert | None:
        matter = self._open.get((rule, subject))
        return matter.alert if matter else None

    def sharing(self, members: Iterable[str]) -> list[tuple[OpenAlert, int]]:
        """The matters that have some of these members, and how many; the most first."""
        shared = Counter(key for name in members for key in self._by_member.get(name, ()))
        ranked = sorted(shared, key=lambda key: (-shared[key], key))
        return [(self._open[key], shared[key]) for key in ranked]

    def report(
        self, rule: str, subject: str, severity: Severity, now: float, cooldown: float, **about: Any
    ) -> None:
        """Open a matter, or bring an open one up to date without a word. `about` is its fields."""
        matter = self._open.get((rule, subject))
        if matter:
            self._index((rule, subject), present=False)
            matter.alert = replace(matter.alert, **about)
            self._index((rule, subject), present=True)
            self.prolong(rule, subject, now + cooldown)
            return
        if len(self._open) >= MAX_OPEN:
            self.resolve(*self._deadlines[0][1:], now)
        content = msgspec.json.encode([rule, subject, float(now)])
        identity = hashlib.blake2b(content, digest_size=8).hexdigest()
        alert = Alert(id=identity, name=rule, severity=severity, time=float(now), **about)
        self._open[rule, subject] = OpenAlert(subject, alert, float(now + cooldown))
        self._index((rule, subject), present=True)
        self._news.append(alert)
        self._schedule(rule, subject)

    def prolong(self, rule: str, subject: str, deadline: float) -> None:
        matter = self._open[rule, subject]
        if deadline != matter.deadline:
            matter.deadline = float(deadline)
            self._schedule(rule, subject)

    def resolve(self, rule: str, subject: str, time: float) -> None:
        if (rule, subject) in self._open:
            self._index((rule, subject), present=False)
            matter = self._open.pop((rule, subject))
            self._news.append(replace(matter.alert, status="resolved", resolved_time=float(time)))
            self._settle()

    def expire(self, now: float) -> None:
        while self._deadlines and self.next_deadline <= now:
            deadline, rule, subject = self._deadlines[0]
            self.resolve(rule, subject, deadline)

    def take_news(self) -> list[Alert]:
        """What has fired or resolved since the last call."""
        news, self._news = self._news, []
        return news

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
        self._deadlines = sorted((matter.deadline, *key) for key, matter in self._open.items())
        self._settle()

    def _settle(self) -> None:
        """Drop outdated deadlines from the top, so that `next_deadline` is exact."""
        while self._deadlines:
            deadline, rule, subject = self._deadlines[0]
            matter = self._open.get((rule, subject))
            if matter and matter.deadline == deadline:
                break
            heapq.heappop(self._deadlines)
        self.next_deadline = self._deadlines[0][0] if self._deadlines else math.inf
