"""An alert's id, and how a finding keeps it through a crash.

The id comes from the evidence. That is not enough: a live tick may close by the wall clock, so on
reading the same records again the engine can find the same thing with other members, under
another rule, or in two parts. It is therefore told what was reported since its checkpoint, and
looks there before it announces anything.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator
from itertools import count
from typing import get_args

import msgspec
from msgspec.structs import astuple

from streamd.findings.records import Alert, Severity

_HALF = 8  # hex digits

rank = get_args(Severity).index  # of a severity, from 0 for the least


def alert_id(alert: Alert, subject: str, cooldown: float, *taken: Container[str]) -> str:
    """16 hex digits that are not `taken`: half for what it is about, half for what began it.

    That is its earliest transfer within the cooldown, since older ones may have begun an earlier
    alert; or else its latest. Only an alert without evidence goes by its time.
    """
    transfers = sorted((it.time, it.source, it.target, it.weight, it.id) for it in alert.evidence)
    recent = [transfer for transfer in transfers if transfer[0] > alert.time - cooldown]
    start = recent[:1] or transfers[-1:] or alert.time
    # A group's subject is a name that the engine gave it, at some tick.
    about = sorted(alert.members) if alert.members and alert.node is None else subject
    topic = _digest(alert.name, about)
    ids = (topic + _digest(topic, start, attempt) for attempt in count())
    return next(id for id in ids if not any(id in each for each in taken))


def latest_activity(alert: Alert) -> float:
    """The time of its latest evidence, or else its own."""
    return max((transfer.time for transfer in alert.evidence), default=alert.time)


class EarlierAlert(msgspec.Struct):
    """One that was reported by a run whose state was lost."""

    alert: Alert
    deadline: float  # from this event time on it is not expected again
    claimed: bool = False  # an open alert has had its id

    @property
    def is_orphan(self) -> bool:
        """It fires, and no rule knows of it."""
        return self.alert.status == "firing" and not self.claimed

    @property
    def told_until(self) -> float:
        """The event time up to which it has reported its finding."""
        alert = self.alert
        return max(alert.time, latest_activity(alert), alert.resolved_time or -math.inf)

    def covers(self, alert: Alert) -> bool:
        """Whether an alert on the same finding would tell nothing later or graver."""
        is_graver = rank(alert.severity) > rank(self.alert.severity)
        return latest_activity(alert) <= self.told_until and not is_graver


class EarlierAlerts:
    """Those that the engine may raise again, by everything that could identify them."""

    def __init__(self, entries: Iterable[EarlierAlert] = ()) -> None:
        self.entries = {entry.alert.id: entry for entry in entries}
        self._by_mark: dict[object, list[str]] = {}
        for id, entry in self.entries.items():
            for _, mark in _marks(entry.alert):
                self._by_mark.setdefault(mark, []).append(id)
        self._schedule()

    def same_as(self, alert: Alert, akin: Collection[str]) -> EarlierAlert | None:
        """The one that best describes the same finding, under the same rule or one of `akin`.

        It is an orphan, or else it covers the alert.
        """
        if not self.entries:
            return None
        shared = Counter(
            (id, kind) for kind, mark in _marks(alert) for id in self._by_mark.get(mark, ())
        )
        began = min((transfer.time for transfer in alert.evidence), default=alert.time)
        ranked = []
        for id in {id for id, _ in shared}:
            entry, old = self.entries[id], self.entries[id].alert
            transfers, members = shared[id, "transfer"], shared[id, "member"]
            groups = min(len(old.members), len(alert.members))
            is_alike = (
                shared[id, "topic"]
                or (transfers and (groups or old.node == alert.node))
                or 2 * members > groups > 0
            )
            had_ended = old.resolved_time is not None and old.resolved_time < began
            is_apart = had_ended or old.name not in (alert.name, *akin)
            if is_alike and not is_apart and (entry.is_orphan or entry.covers(alert)):
                closeness = id == alert.id, shared[id, "topic"], transfers, members
                ranked.append((*closeness, -old.time, id))
        return self.entries[max(ranked)[-1]] if ranked else None

    def expire(self, now: float) -> list[EarlierAlert]:
        """Forget those that are overdue, and return the orphans among them."""
        if now < self.next_deadline:
            return []
        overdue = [entry for entry in self.entries.values() if entry.deadline <= now]
        for entry in overdue:
            del self.entries[entry.alert.id]
            for _, mark in _marks(entry.alert):
                self._by_mark[mark].remove(entry.alert.id)
                if not self._by_mark[mark]:
                    del self._by_mark[mark]
        self._schedule()
        return [entry for entry in overdue if entry.is_orphan]

    def _schedule(self) -> None:
        self.next_deadline = min((it.deadline for it in self.entries.values()), default=math.inf)


def _marks(alert: Alert) -> Iterator[tuple[str, object]]:
    yield "topic", (alert.id[:_HALF],)
    yield from (("member", name) for name in alert.members)
    yield from (("transfer", it) for it in set(map(astuple, alert.evidence)))


def _digest(*parts: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(parts), digest_size=_HALF // 2).hexdigest()
