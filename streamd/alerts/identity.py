"""An alert's id, and how it keeps that id when its finding is made a second time.

The id comes from the evidence. That is not enough: a live tick may close by the wall clock, so
after a crash the engine can find the same thing with other members or under another rule. And a
payment that left the chain can come back. In both events the earlier alert is known by its case
and its topic.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import count

import msgspec
from msgspec.structs import replace

from connectors.events import RELAY_PREFIX
from streamd.findings.records import Alert, Transfer, rank

PATTERN = "pattern"  # the topic of the rules that share one alert in each case
_PATTERN_RULES = ("community_formed", "round_trip", "laundering")
_HALF = 8  # hex digits


def topic_of(alert: Alert) -> str:
    """What an alert says about its case. A later alert with the same topic says it again."""
    if alert.name == "watchlist" and alert.node:
        pays = any(transfer.source == alert.node for transfer in alert.evidence)
        return f"{'paid' if pays else 'received'} {alert.node}"
    if alert.name in _PATTERN_RULES:
        return PATTERN
    if alert.transaction is not None:  # each payment is judged, and dismissed, by itself
        return f"{alert.name} {alert.node} {alert.transaction or latest_activity(alert)}"
    if alert.case and alert.node and alert.name != "exposure":  # a case may have several of these
        return f"{alert.name} {alert.customer or ' '.join(alert.addresses)}"
    return alert.name if alert.case else f"{alert.name} {alert.node or alert.community or ''}"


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
    first = _digest(alert.name, about)
    ids = (first + _digest(first, start, attempt) for attempt in count())
    return next(id for id in ids if not any(id in each for each in taken))


def latest_activity(alert: Alert) -> float:
    """The time of its latest evidence, or else its own."""
    return max((transfer.time for transfer in alert.evidence), default=alert.time)


class EarlierAlert(msgspec.Struct):
    """One that a run whose state was lost has reported, or that was taken back."""

    alert: Alert
    deadline: float  # from this event time on it is not expected again
    claimed: bool = False  # an open alert has had its id
    is_checked: bool = False  # its payments were found again, after the crash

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
        """Whether an alert on the same finding would tell nothing later or graver.

        How grave a payment was does not matter once it is known to have left the chain.
        """
        is_graver = rank(alert.severity) > rank(self.alert.severity) and not self.alert.taken_back
        return latest_activity(alert) <= self.told_until and not is_graver


class EarlierAlerts:
    """Those that the engine may raise again."""

    def __init__(self, entries: Iterable[EarlierAlert] = ()) -> None:
        self.entries: dict[str, EarlierAlert] = {}
        self.next_deadline = math.inf
        self._by_topic: dict[str, dict[str, EarlierAlert]] = {}
        for entry in entries:
            self.add(entry)

    def add(self, entry: EarlierAlert) -> None:
        self.remove(entry.alert.id)
        self.entries[entry.alert.id] = entry
        self._by_topic.setdefault(topic_of(entry.alert), {})[entry.alert.id] = entry
        self.next_deadline = min(self.next_deadline, entry.deadline)

    def remove(self, id: str) -> None:
        if entry := self.entries.pop(id, None):
            del self._by_topic[topic := topic_of(entry.alert)][id]
            if not self._by_topic[topic]:
                del self._by_topic[topic]

    def follow_merge(self, absorbed: str, heir: str) -> None:
        for entry in self.entries.values():
            if entry.alert.case == absorbed:
                entry.alert = replace(entry.alert, case=heir)

    def told_already(self, alert: Alert) -> EarlierAlert | None:
        """The one that reported the same before a crash: an orphan, or one that covers `alert`."""
        began = min((transfer.time for transfer in alert.evidence), default=alert.time)
        evidence, ranked = set(alert.evidence), []
        for entry in self._like(alert):
            old = entry.alert
            had_ended = old.resolved_time is not None and old.resolved_time < began
            shared = len(evidence.intersection(old.evidence))
            # What replaces a payment that was taken back is news, though it is no later.
            is_apart = had_ended or old.merged_into or (old.taken_back and not shared)
            # So are other payments that meet a custom rule, together with some of the old ones.
            is_apart = is_apart or (old.taken_back and entry.claimed and "payments" in old.figures)
            if not is_apart and (entry.is_orphan or entry.covers(alert)):
                ranked.append((old.id == alert.id, shared, -old.time, old.id))
        return self.entries[max(ranked)[-1]] if ranked else None

    def taken_back(self, alert: Alert) -> Alert | None:
        """The one whose payments have come back: mined again, or sent again with a higher fee."""
        # A fork that is read again after a crash brings payments that are yet to be taken back.
        ended = (it.alert for it in self._like(alert) if it.claimed and it.alert.taken_back)
        return next((old for old in ended if pays_the_same(old.evidence, alert.evidence)), None)

    def expire(self, now: float) -> list[EarlierAlert]:
        """Forget those that are overdue, and return the orphans among them."""
        if now < self.next_deadline:
            return []
        overdue = [entry for entry in self.entries.values() if entry.deadline <= now]
        for entry in overdue:
            self.remove(entry.alert.id)
        self.next_deadline = min((it.deadline for it in self.entries.values()), default=math.inf)
        return [entry for entry in overdue if entry.is_orphan]

    def _like(self, alert: Alert) -> list[EarlierAlert]:
        entries = self._by_topic.get(topic_of(alert), {}).values()
        return [entry for entry in entries if entry.alert.case == alert.case]


def pays_the_same(old: Sequence[Transfer], new: Sequence[Transfer]) -> bool:
    """Whether most of the new money goes from the same payers to the same payees, as much."""

    def by_ends(transfers: Sequence[Transfer]) -> Counter[tuple[str, ...]]:
        paid = Counter[tuple[str, ...]]()
        for it in transfers:  # a relay is named after its transaction, and so changes with it
            ends = (
                "" if name.startswith(RELAY_PREFIX) else name for name in (it.source, it.target)
            )
            paid[tuple(ends)] += it.weight  # type: ignore[assignment]
        return Counter({ends: amount for ends, amount in paid.items() if ends[1]} or paid)

    before, now = by_ends(old), by_ends(new)
    return 2 * (before & now).total() > now.total()


def _digest(*parts: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(parts), digest_size=_HALF // 2).hexdigest()
