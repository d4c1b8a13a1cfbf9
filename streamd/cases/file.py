"""One case: what has been filed in it, its alerts, and the record that people see of it."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from streamd.cases.finding import SUBJECT_PREFIX, Stake
from streamd.findings.records import Alert, Case, CaseStatus, Severity, rank

MAX_MEMBERS = 20_000  # of a case or an alert: more are counted, but not listed
MAX_COMMUNITIES = 1000  # the latest
_MAX_ALERTS = 10_000  # the latest


class _Headline(msgspec.Struct, frozen=True, order=True, array_like=True):
    """An alert's sentence. The greatest of these speaks for the case."""

    stands: bool
    has_paged: bool
    addresses: int
    amount: float
    time: float
    summary: str

    @classmethod
    def of(cls, alert: Alert) -> _Headline:
        stands, has_paged = not alert.taken_back, alert.severity != "info"
        # A shared alert names the addresses of many findings, but its sentence is of one of them.
        addresses = int(alert.figures.get("size", len(alert.members)))
        return cls(stands, has_paged, addresses, alert.money, alert.time, alert.summary)


def headline_of(alerts: Iterable[Alert]) -> str:
    """The sentence that speaks for a case with these alerts."""
    return max(map(_Headline.of, alerts)).summary


class _Past(msgspec.Struct):
    """What is left of a case's alerts that have ended. Dictionaries are sets that keep an order."""

    alerts: dict[str, None] = {}
    members: dict[str, None] = {}
    severity: Severity = "info"
    headline: _Headline | None = None

    def add(self, other: _Past) -> None:
        self.alerts |= other.alerts
        self.members |= other.members
        self.severity = max(self.severity, other.severity, key=rank)
        self.headline = max(filter(None, (self.headline, other.headline)), default=None)
        _keep_latest(self.alerts, _MAX_ALERTS)
        _keep_latest(self.members, MAX_MEMBERS)


class CaseFile(msgspec.Struct, eq=False):
    """This is what a checkpoint holds of a case."""

    id: str
    time: float  # when it was opened
    latest_time: float  # when one of its alerts last fired or rose
    communities: dict[str, bool] = {}  # by id: whether it was filed as a serious finding
    watched: dict[str, None] = {}
    stakes: dict[str, Stake] = {}
    open_alerts: dict[str, Alert] = {}  # by id, without their evidence
    past: _Past = msgspec.field(default_factory=_Past)

    @property
    def is_serious(self) -> bool:
        return bool(self.watched or self.stakes)

    @property
    def has_alerts(self) -> bool:
        """Until it has, nobody has heard of it."""
        return bool(self.open_alerts or self.past.alerts)

    @property
    def severity(self) -> Severity:
        severities = (alert.severity for alert in self.open_alerts.values())
        return max([self.past.severity, *severities], key=rank)

    def members(self) -> set[str]:
        """The addresses that its alerts name, except those that were taken back."""
        return set(self.past.members).union(*(it.addresses for it in self.open_alerts.values()))

    def add_communities(self, communities: Iterable[tuple[str, bool]]) -> list[str]:
        """Returns the ids that no longer fit."""
        for id, is_serious in communities:
            self.communities[id] = self.communities.pop(id, False) or is_serious
        return _keep_latest(self.communities, MAX_COMMUNITIES)

    def add_stakes(self, stakes: Iterable[tuple[str, Stake]]) -> list[str]:
        """An address keeps its largest stake. Returns the addresses that no longer fit."""
        for name, new in stakes:
            self.stakes[name] = self.stakes.get(name, new).joined(new)
        return _keep_latest(self.stakes, MAX_MEMBERS)

    def absorb(self, other: CaseFile) -> None:
        """Take in all of another case but its communities, which the casebook moves."""
        self.time = min(self.time, other.time)
        self.latest_time = max(self.latest_time, other.latest_time)
        self.watched |= other.watched
        self.open_alerts |= other.open_alerts
        self.add_stakes(other.stakes.items())
        self.past.add(other.past)

    def note(self, alert: Alert) -> bool:
        """Take an alert's latest state. Returns whether the case's record may have changed."""
        before = self.open_alerts.get(alert.id)
        self.time = min(self.time, alert.time)
        self.latest_time = max(self.latest_time, alert.latest_time)
        if alert.status == "resolved":
            self.open_alerts.pop(alert.id, None)
            past = _Past({alert.id: None}, headline=_Headline.of(alert))
            if not alert.taken_back:
                past.members, past.severity = dict.fromkeys(alert.addresses), alert.severity
            self.past.add(past)
            return True
        self.open_alerts[alert.id] = replace(alert, evidence=())
        self.past.alerts.pop(alert.id, None)
        if before is None or (before.severity, before.members) != (alert.severity, alert.members):
            return True
        return max(_Headline.of(before), _Headline.of(alert)) >= self._headline()

    def record(self) -> Case:
        headline, members = self._headline(), sorted(self.members())
        ended: CaseStatus = "dormant" if headline.stands else "taken_back"
        return Case(
            id=self.id,
            status="active" if self.open_alerts else ended,
            severity=self.severity,
            summary=headline.summary,
            time=self.time,
            latest_time=self.latest_time,
            members=tuple(members[:MAX_MEMBERS]),
            addresses=len(members),
            alerts=(*self.past.alerts, *self.open_alerts),
            communities=tuple(id for id in self.communities if not id.startswith(SUBJECT_PREFIX)),
            watched=tuple(sorted(self.watched)),
        )

    def _headline(self) -> _Headline:
        return max(
            filter(None, [self.past.headline, *map(_Headline.of, self.open_alerts.values())])
        )


def _keep_latest(
    entries: dict[str, bool] | dict[str, None] | dict[str, Stake], most: int
) -> list[str]:
    """Remove the earliest entries until `most` are left, and return their keys."""
    dropped = list(entries)[:-most] if len(entries) > most else []
    for key in dropped:
        del entries[key]
    return dropped
