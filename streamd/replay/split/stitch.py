"""Joining the findings of consecutive spans, so that what crosses a join is listed once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import TypeVar

from msgspec.structs import replace

from streamd.alerts.identity import topic_of
from streamd.alerts.open_alerts import merged_into
from streamd.cases.casebook import Casebook
from streamd.cases.file import MAX_MEMBERS
from streamd.findings.records import Alert, Case, Community, Evidence, Findings, rank
from streamd.state.history import dissolved

T = TypeVar("T", Alert, Case)

_LEAST_JACCARD = 0.5
_AT_A_JOIN = "The replay was split here, and the next span did not raise it."


class Stitched:
    """A finding takes its id and last state from the later span, its past from the earlier.

    The last span's ids so stay those of the engine that a daemon can go on from.
    """

    def __init__(self) -> None:
        self._communities: dict[str, Community] = {}
        self._alerts: dict[str, Alert] = {}
        self._cases: list[Case] = []  # as each span knew them
        self._evidence: dict[str, list[Evidence]] = {}  # by the finding's latest id

    def findings(self) -> Findings:
        evidence = tuple(
            replace(change, finding=id)
            for id in (*self._communities, *self._alerts)
            for change in self._evidence.get(id, ())
        )
        casebook = Casebook()
        alerts = tuple(casebook.adopt(self._alerts.values(), self._cases))
        communities, cases = tuple(self._communities.values()), casebook.take_changed()
        return Findings(communities, alerts, evidence=evidence, cases=cases)

    def add(
        self,
        communities: Mapping[str, Community],
        alerts: Mapping[str, Alert],
        evidence: Iterable[Evidence],
        join: float,
        cases: Iterable[Case] = (),
    ) -> None:
        """Take the next span, which begins at `join`."""
        successors = self._add_communities(communities, join)
        self._cases = [_referring(case, successors) for case in self._cases] + list(cases)
        successors |= self._add_alerts(alerts, successors, join)
        self._evidence = {successors.get(id, id): each for id, each in self._evidence.items()}
        for change in evidence:
            self._evidence.setdefault(change.finding, []).append(change)

    def _add_communities(self, communities: Mapping[str, Community], join: float) -> dict[str, str]:
        candidates = _alike(self._communities.values(), communities.values(), join)
        successors = _pair(self._communities, communities, candidates)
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
        filed = Casebook().adopt([*earlier.values(), *alerts.values()], self._cases)
        candidates = _on_one_topic(filed[: len(earlier)], filed[len(earlier) :], join)
        successors = _pair(earlier, alerts, candidates)
        past = {successors[id]: old for id, old in earlier.items() if id in successors}
        self._alerts = {
            id: _ended(old, successors, join) for id, old in earlier.items() if id not in successors
        } | {id: _grown(past[id], new) if id in past else new for id, new in alerts.items()}
        return successors


def _pair(
    earlier: Iterable[str], later: Container[str], candidates: Iterable[tuple[float, str, str]]
) -> dict[str, str]:
    """Each earlier id's later id, one to one: equal ids first, then the closest candidates."""
    successors = {id: id for id in earlier if id in later}
    taken = set(successors)
    for _, old_id, new_id in sorted(candidates):
        if old_id not in successors and new_id not in taken:
            successors[old_id] = new_id
            taken.add(new_id)
    return successors


def _alike(
    earlier: Iterable[Community], later: Iterable[Community], join: float
) -> Iterator[tuple[float, str, str]]:
    """The pairs that may be one community, each after the Jaccard distance of their members."""
    holders: dict[str, list[Community]] = defaultdict(list)
    for new in later:
        for node in new.members:
            holders[node].append(new)
    for old in earlier:
        nodes = set(old.members)
        for new in {new.id: new for node in nodes for new in holders.get(node, ())}.values():
            likeness = len(nodes.intersection(new.members)) / len(nodes.union(new.members))
            if likeness >= _LEAST_JACCARD and _carries_on(old, new, join):
                yield 1 - likeness, old.id, new.id


def _on_one_topic(
    earlier: Iterable[Alert], later: Iterable[Alert], join: float
) -> Iterator[tuple[float, str, str]]:
    """The pairs that may be one alert: the later span raised it while the earlier one was open."""
    by_topic: dict[tuple[str | None, str], list[Alert]] = defaultdict(list)
    for new in later:
        by_topic[new.case, topic_of(new)].append(new)
    for old in earlier:
        for new in by_topic.get((old.case, topic_of(old)), ()):
            if old.resolved_time is not None:
                overlaps = new.time < min(old.resolved_time, join)
            else:  # a group that is on record may be found again only after the join
                overlaps = new.time < join or not set(old.communities).isdisjoint(new.communities)
            if overlaps:
                yield float(old.status != "firing"), old.id, new.id


def _carries_on(old: Community, new: Community, join: float) -> bool:
    """A group that forms again from wholly new transfers is another community."""
    began = min([new.first_seen, *(transfer.time for transfer in new.evidence)])
    return began < join if old.status == "active" else began <= old.last_seen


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
        merged_into=new.merged_into,
        taken_back=new.taken_back,
        figures=lead.figures | {"addresses": float(len(members))},
        members=tuple(members[:MAX_MEMBERS]),
        communities=communities,
    )


def _ended(alert: Alert, successors: Mapping[str, str], join: float) -> Alert:
    """One that the later span does not have."""
    if alert.status == "firing":
        return replace(alert, status="resolved", resolved_time=join, resolution=_AT_A_JOIN)
    if heir := successors.get(alert.merged_into or ""):
        return replace(alert, **merged_into(heir))
    return alert


def _referring(record: T, successors: Mapping[str, str]) -> T:
    """An alert or a case, with the later ids of its communities."""
    record = replace(record, communities=tuple(successors.get(id, id) for id in record.communities))
    if isinstance(record, Alert):
        return replace(record, community=successors.get(record.community or "", record.community))
    return record


def _joined(old: Community, new: Community, join: float) -> Community:
    before = [c for c in old.history if old.status == "active" or c is not old.history[-1]]
    since = [c for c in new.history if c.time >= join and c.what != "formed"]
    first_seen, hits = min(old.first_seen, new.first_seen), max(old.hits, new.hits)
    return replace(new, first_seen=first_seen, hits=hits, history=(*before, *since))


def _renamed(community: Community, successors: Mapping[str, str]) -> Community:
    history = tuple(replace(c, other=successors.get(c.other, c.other)) for c in community.history)
    previous = successors.get(community.previous or "", community.previous)
    return replace(community, history=history, previous=previous)
