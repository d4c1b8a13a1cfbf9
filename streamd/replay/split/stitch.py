"""Joining the findings of consecutive spans, so that what crosses a join is listed once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from msgspec.structs import replace

from streamd.findings.records import Alert, Community, Findings
from streamd.state.history import dissolved

T = TypeVar("T", Community, Alert)

_LEAST_JACCARD = 0.5


class Stitched:
    """A finding takes its id and last state from the later span, its past from the earlier.

    The last span's ids so stay those of the engine that a daemon can go on from.
    """

    def __init__(self) -> None:
        self._communities: dict[str, Community] = {}
        self._alerts: dict[str, Alert] = {}

    def findings(self) -> Findings:
        return Findings(tuple(self._communities.values()), tuple(self._alerts.values()))

    def add(
        self, communities: Mapping[str, Community], alerts: Mapping[str, Alert], join: float
    ) -> None:
        """Take the next span, which begins at `join`."""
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

        earlier = {
            id: replace(old, community=successors.get(old.community or "", old.community))
            for id, old in self._alerts.items()
        }
        successors = _pair(earlier, alerts, lambda old, new: _same_alert(old, new, join))
        fired = {successors[id]: old.time for id, old in earlier.items() if id in successors}
        self._alerts = {
            id: replace(old, status="resolved", resolved_time=join)
            if old.status == "firing"
            else old
            for id, old in earlier.items()
            if id not in successors
        } | {
            id: replace(new, time=min(new.time, fired.get(id, new.time)))
            for id, new in alerts.items()
        }


def _pair(
    earlier: Mapping[str, T], later: Mapping[str, T], fits: Callable[[T, T], bool]
) -> dict[str, str]:
    """Each earlier id's later id, one to one: equal ids first, then the most alike in nodes."""
    successors = {id: id for id in earlier if id in later}
    taken = set(successors)
    candidates = [
        (-likeness, old.id, new.id)
        for likeness, old, new in _overlaps(earlier.values(), later.values())
        if likeness >= _LEAST_JACCARD and fits(old, new)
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
    if old.name != new.name:
        return False
    if old.resolved_time is not None:
        return new.time < min(old.resolved_time, join)
    return new.time < join or (new.community is not None and new.community == old.community)


def _joined(old: Community, new: Community, join: float) -> Community:
    before = [c for c in old.history if old.status == "active" or c is not old.history[-1]]
    since = [c for c in new.history if c.time >= join and c.what != "formed"]
    first_seen, hits = min(old.first_seen, new.first_seen), max(old.hits, new.hits)
    return replace(new, first_seen=first_seen, hits=hits, history=(*before, *since))


def _renamed(community: Community, successors: Mapping[str, str]) -> Community:
    history = tuple(replace(c, other=successors.get(c.other, c.other)) for c in community.history)
    return replace(community, history=history)
