"""Joining the findings of consecutive spans, so that what crosses a join is listed once."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from msgspec.structs import replace

from streamd.alerts.identity import rank
from streamd.alerts.rules.case import MAX_MEMBERS, case_summary
from streamd.findings.records import Alert, Community, Evidence, Findings
from streamd.state.history import dissolved

T = TypeVar("T", Community, Alert)

_LEAST_JACCARD = 0.5
_ALERT_ID = re.compile(r"\b[0-9a-f]{16}\b")
_AT_A_JOIN = "The replay was split here, and the next span did not raise it."


class Stitched:
    """A finding takes its id and last state from the later span, its past from the earlier.

    The last span's ids so stay those of the engine that a daemon can go on from.
    """

    def __init__(self) -> None:
        self._communities: dict[str, Community] = {}
        self._alerts: dict[str, Alert] = {}
        self._evidence: dict[str, list[Evidence]] = {}  # by the finding's latest id

    def findings(self) -> Findings:
        evidence = tuple(
            replace(change, finding=id)
            for id in (*self._communities, *self._alerts)
            for change in self._evidence.get(id, ())
        )
        communities, alerts = tuple(self._communities.values()), tuple(self._alerts.values())
        return Findings(communities, alerts, evidence=evidence)

    def add(
        self,
        communities: Mapping[str, Community],
        alerts: Mapping[str, Alert],
        evidence: Iterable[Evidence],
        join: float,
    ) -> None:
        """Take the next span, which begins at `join`."""
        successors = self._add_communities(communities, join)
        successors |= self._add_alerts(alerts, successors, join)
        self._evidence = {successors.get(id, id): each for id, each in self._evidence.items()}
        for change in evidence:
            self._evidence.setdefault(change.finding, []).append(change)

    def _add_communities(self, communities: Mapping[str, Community], join: float) -> dict[str, str]:
        successors = _pair(
            self._communities, communities, lambda old, new: _carries_on(old, new, join)
        )
        past = {successors[id]: old for id, old in self._communities.items() if id in successors}
        self._communities = {
            id: _renamed(dissolved(old) if old.status == "active" else old, successors)
            for id, old in self._communities.items()
            if id not in successors
        } | {
            id: _joined(_renamed(past[id], successors), new, join) if id in past else new
            for id, new in communities.items()
        }
        return successors

    def _add_alerts(
        self, alerts: Mapping[str, Alert], communities: Mapping[str, str], join: float
    ) -> dict[str, str]:
        earlier = {id: _referring(old, communities) for id, old in self._alerts.items()}
        successors = _pair(earlier, alerts, lambda old, new: _same_alert(old, new, join))
        past = {successors[id]: old for id, old in earlier.items() if id in successors}
        self._alerts = {
            id: _ended(old, successors, join) for id, old in earlier.items() if id not in successors
        } | {id: _grown(past[id], new) if id in past else new for id, new in alerts.items()}
        return successors


def _pair(
    earlier: Mapping[str, T], later: Mapping[str, T], fits: Callable[[T, T], bool]
) -> dict[str, str]:
    """Each earlier id's later id, one to one: equal ids first, then the most alike in nodes."""
    successors = {id: id for id in earlier if id in later}
    taken = set(successors)
    candidates = [
        (-likeness, old.id, new.id)
        for likeness, old, new in _overlaps(earlier.values(), later.values())
        if (likeness >= _LEAST_JACCARD or _share_a_community(old, new)) and fits(old, new)
    ]
    for _, old_id, new_id in sorted(candidates):
        if old_id not in successors and new_id not in taken:
            successors[old_id] = new_id
            taken.add(new_id)
    return successors


def _overlaps(earlier: Iterable[T], later: Iterable[T]) -> Iterator[tuple[float, T, T]]:
    holders: dict[str, list[T]] = defaultdict(list)
    for new in later:
        for node in _nodes(new):
            holders[node].append(new)
    for old in earlier:
        nodes = _nodes(old)
        for new in {new.id: new for node in nodes for new in holders.get(node, ())}.values():
            yield len(nodes & _nodes(new)) / len(nodes | _nodes(new)), old, new


def _nodes(finding: Community | Alert) -> frozenset[str]:
    """Alerts about no node at all, as on centralization, share the empty name."""
    if isinstance(finding, Alert) and finding.node is not None:
        return frozenset([finding.node])
    return frozenset(finding.members or [""])


def _carries_on(old: Community, new: Community, join: float) -> bool:
    """A group that forms again from wholly new transfers is another community."""
    began = min([new.first_seen, *(transfer.time for transfer in new.evidence)])
    return began < join if old.status == "active" else began <= old.last_seen


def _same_alert(old: Alert, new: Alert, join: float) -> bool:
    """The later span raised it while warming up, or later for a community that is on record."""
    if old.name != new.name and not (old.communities and new.communities):
        return False  # only the rules about cases have these, and they share their alerts
    if old.resolved_time is not None:
        return new.time < min(old.resolved_time, join)
    return new.time < join or _share_a_community(old, new)


def _share_a_community(old: T, new: T) -> bool:
    if isinstance(old, Community):
        return False
    return bool({old.community, *old.communities} & {new.community, *new.communities} - {None})


def _grown(old: Alert, new: Alert) -> Alert:
    """A case keeps the findings and addresses that only the earlier span knew, and its severity."""
    time = min(old.time, new.time)
    if not old.communities:
        return replace(new, time=time)
    communities = tuple(dict.fromkeys((*old.communities, *new.communities)))
    members = sorted({*old.members, *new.members})
    lead = old if rank(old.severity) > rank(new.severity) else new
    return replace(
        lead,
        id=new.id,
        time=time,
        status=new.status,
        resolved_time=new.resolved_time,
        resolution=new.resolution,
        summary=case_summary(lead.summary, len(communities), len(members), lead.figures["size"]),
        members=tuple(members[:MAX_MEMBERS]),
        communities=communities,
    )


def _ended(alert: Alert, successors: Mapping[str, str], join: float) -> Alert:
    """One that the later span does not have."""
    if alert.status == "firing":
        return replace(alert, status="resolved", resolved_time=join, resolution=_AT_A_JOIN)
    named = _ALERT_ID.sub(lambda id: successors.get(id[0], id[0]), alert.resolution)
    return replace(alert, resolution=named)


def _referring(alert: Alert, successors: Mapping[str, str]) -> Alert:
    return replace(
        alert,
        community=successors.get(alert.community or "", alert.community),
        communities=tuple(successors.get(id, id) for id in alert.communities),
    )


def _joined(old: Community, new: Community, join: float) -> Community:
    before = [c for c in old.history if old.status == "active" or c is not old.history[-1]]
    since = [c for c in new.history if c.time >= join and c.what != "formed"]
    first_seen, hits = min(old.first_seen, new.first_seen), max(old.hits, new.hits)
    return replace(new, first_seen=first_seen, hits=hits, history=(*before, *since))


def _renamed(community: Community, successors: Mapping[str, str]) -> Community:
    history = tuple(replace(c, other=successors.get(c.other, c.other)) for c in community.history)
    previous = successors.get(community.previous or "", community.previous)
    return replace(community, history=history, previous=previous)
