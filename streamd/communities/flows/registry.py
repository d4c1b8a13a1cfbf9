"""The active flows: joining the patterns that connect, growing them, and reporting each."""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
from msgspec.structs import replace

from streamd.communities.flows.description import describe
from streamd.communities.flows.flow import Flow, FlowState
from streamd.communities.flows.growth import is_settled, onward
from streamd.communities.flows.resting import Place, RestingMoney
from streamd.communities.lifecycle import EndedGroups, extended, new_id
from streamd.compute.kernels import Array
from streamd.detectors.detector import Pattern
from streamd.detectors.screen import Screen
from streamd.findings.records import Change, Community, Evidence, Shape, Status, Transfer
from streamd.graph.reading import Role
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.proceeds import swaps_among
from streamd.walker.settings import WalkerSettings

_VISITS = 1000  # members that growth looks at in one tick; the others wait for the next
_AT_ONCE = 16  # transfers up to which a record follows every change; see `_lag_seconds`
_LAG_SHARE = 1 / 8
_LAG_SECONDS_EACH, _LONGEST_AGE_LAG_SECONDS = 10.0, 12 * 3600.0
_RETIRED = 10_000  # centres that are remembered to have been services
_HELD_TRANSFERS = 2_000_000  # in all flows
_DISPLACED_SHARE = 0.02


class FlowRegistry:
    """Two patterns are one flow if they have a centre or most addresses of one in common, and two
    layering flows if they have a transfer in common. A cash-out that they share joins nothing.
    """

    def __init__(
        self,
        graph: Graph,
        settings: WalkerSettings,
        screen: Screen,
        ended: EndedGroups,
    ) -> None:
        self.flows: dict[str, Flow] = {}
        self.evidence: list[Evidence] = []  # for the history, with the next changes
        self.retired: dict[str, float] = {}  # when centres turned out to be services, oldest first
        self.resting = RestingMoney(graph, screen)
        self._graph, self._settings, self._screen, self._ended = graph, settings, screen, ended
        self._flows_of: dict[str, set[Flow]] = {}  # by address, services and relays aside
        self._centres: dict[str, Flow] = {}
        self._unvisited: dict[str, Flow] = {}  # by id
        self._wakes: list[tuple[float, str]] = []  # a heap of when a flow may be due, or expire
        self._changed: dict[str, Community] = {}
        self._held = 0

    @property
    def is_growing(self) -> bool:
        """Whether `grow` has members left to look at."""
        return bool(self._unvisited)

    @property
    def next_wake(self) -> float:
        """The event time at which `take_changed` may next have anything to do."""
        return self._wakes[0][0] if self._wakes else math.inf

    def records(self) -> list[Community]:
        return [flow.state.record for flow in list(self.flows.values()) if flow.state.record]

    def holding_most_of(self, names: Collection[str]) -> Flow | None:
        """A flow that has four in five of these addresses."""
        shared = self._shared_with(names)
        return min(
            (f for f in shared if shared[f] >= 0.8 * len(names)), key=_seniority, default=None
        )

    def offer(self, pattern: Pattern) -> None:
        """Start a flow with a pattern, or add it to those that it is part of."""
        if self._is_retired(pattern.centre):
            return
        if len(pattern.transfers) > _AT_ONCE and self._extends_its_flow(pattern):
            return
        transfers, joints, ends = self._named(pattern.transfers)
        shared = self._shared_with(joints)
        related = {f for f, count in shared.items() if 2 * count > min(len(joints), f.joint_count)}
        if pattern.shape == "layering":
            related |= {f for f in shared if f.grows and _shares_money(f, transfers)}
        elif not transfers or any(flow.grows for flow in related):
            return  # following the money takes in as much of it as belongs there
        related |= {self._centres[pattern.centre]} if pattern.centre in self._centres else set()
        alike = [flow for flow in related if flow.grows or pattern.shape != "layering"]
        flow = self._joined(alike) or self._started(pattern.shape, joints)
        flow.take_shape(pattern.shape)
        flow.state.hits += 1
        flow = self._add(flow, transfers, ends)
        if pattern.centre and pattern.centre not in self._centres:
            flow.state.centres.append(pattern.centre)
            self._centre_on(flow, [pattern.centre])

    def _is_retired(self, name: str) -> bool:
        """Whether it was a service within the window, and no list has since said otherwise.

        That test reads a sample, so near its limit it says yes and no by turns.
        """
        graph = self._graph
        if self.retired.get(name, -math.inf) <= graph.clock - graph.window_seconds:
            return False
        no_service = Role.WATCHED | Role.NO_SERVICE | Role.OWN
        return not graph.has_role(graph.find_all([name]), no_service)[0]

    def _extends_its_flow(self, pattern: Pattern) -> bool:
        """Add only the latest of a large fan to the flow that has the rest, if there is one."""
        flow, rows = self._centres.get(pattern.centre), pattern.transfers
        if flow is None or flow.grows:
            return False
        node, is_new = self._graph.find(pattern.centre), np.ones(len(rows), np.bool_)
        for end, known in ((rows.source, flow.payments), (rows.target, flow.receipts)):
            if held := known.get(pattern.centre):
                older = (end == node) & (rows.time < held[-1].time)
                older &= rows.index < self._graph.tick_start
                if np.count_nonzero(older) <= len(held):
                    is_new &= ~older
        if 2 * np.count_nonzero(is_new) > len(rows):
            return False
        transfers, _, ends = self._named(rows[is_new])
        flow.take_shape(pattern.shape)
        flow.state.hits += 1
        self._add(flow, transfers, ends)
        return True

    def grow(self, touched: Array, first_new_row: int) -> None:
        """Follow the money of layering flows, given their nodes that have new transfers."""
        for name in dict.fromkeys(self._graph.names(touched)) if len(touched) else ():
            if name in self.resting.places:
                self._resume(name)
            for flow in self._flows_of.get(name, ()):
                if flow.grows:
                    self._visit_later(flow, [name])
        visits = 0
        while self._unvisited and visits < _VISITS:
            flow = self._unvisited[min(self._unvisited)]
            names = list(dict.fromkeys(flow.state.unvisited))
            names, flow.state.unvisited = names[:_VISITS], names[_VISITS:]
            if not flow.state.unvisited:
                del self._unvisited[flow.state.id]
            nodes, visits = self._graph.find_all(names), visits + len(names)
            services = are_services(self._graph, nodes)
            if ends := [name for name, is_one in zip(names, services, strict=True) if is_one]:
                flow.add((), ends)
                self._unlist(flow, ends)
            waiting = set(names)
            for name, node in zip(names, nodes.tolist(), strict=True):
                if node >= 0 and name in flow.paid and name not in flow.ends:
                    flow = self._visit(flow, name, node, first_new_row, waiting)
                waiting.discard(name)

    def _visit(self, flow: Flow, name: str, node: int, new_row: int, waiting: set[str]) -> Flow:
        """Take in a member's transfers. It is among `waiting`, whose turn is yet to come."""
        was_settled = is_settled(flow, name)
        rows = onward(self._graph, flow, name, node, new_row, self._screen)
        if rows is None:
            return self._add(flow, (), [name])
        if not len(rows):
            return flow
        transfers, _, ends = self._named(rows)
        paid = rows[rows.source == node]
        if not (was_settled and len(paid) == len(rows)):
            waiting.remove(name)  # what it has gained may call for another look
        return self._add(flow, transfers, ends + self._follow_swaps(flow, paid), waiting)

    def _resume(self, name: str) -> None:
        """If the money that rests at this address has moved, start a flow that goes on with it."""
        if moved := self.resting.take_moved(name):
            place, rows = moved
            transfers, joints, ends = self._named(rows)
            flow = self._started("layering", joints)
            flow.state.resumes, flow.state.rested = [place.flow], {name: place.amount}
            self._add(flow, transfers, ends + self._follow_swaps(flow, rows))
        self._unmark([name])

    def _follow_swaps(self, flow: Flow, payments: Transfers) -> list[str]:
        """Put what these payments were swapped for in flows of its own. Returns who swapped it."""
        graph, pools = self._graph, []
        for row, payouts in swaps_among(graph, payments):
            pools += graph.names([graph.log.target[row]])
            for at in range(len(payouts)):
                transfers, joints, ends = self._named(payouts[at : at + 1])
                for payout in transfers:
                    asset = graph.asset_of(payout.target)
                    later = self.flows.get(flow.state.swapped_into.get(asset, ""))
                    holding = (it for it in self._flows_of.get(payout.target, ()) if it.grows)
                    later = later or min(holding, key=_seniority, default=None)
                    later = later or self._started("layering", [payout.source, *joints])
                    if flow.state.id not in later.state.swapped_from:
                        later.state.swapped_from.append(flow.state.id)
                        self._note_change(later)
                    later = self._add(later, [payout], [payout.source, *ends])
                    flow.state.swapped_into[asset] = later.state.id
        return pools

    def take_back(self, transfers: Iterable[Transfer]) -> None:
        """Transfers that a reorganisation or a replacement has undone."""
        undone = list(transfers) if self.flows else []
        names = [name for each in undone for name in (each.source, each.target)]
        for flow in sorted(self._shared_with(names), key=_seniority) if undone else ():
            joints, before = flow.joints(), len(flow)
            if not (removed := flow.remove(undone)):
                continue
            self._held -= len(removed)
            self._unlist(flow, [name for name in joints if name not in flow.paid])
            self.evidence.append(Evidence(flow.state.id, (), tuple(removed)))
            if 2 * len(flow) <= before:
                self.end(flow, "dissolved")
            else:
                self._wake(flow, -math.inf)

    def take_changed(self, thorough: bool = False) -> list[Community]:
        """Bring up to date the records that are due, or with `thorough` all, and return changes."""
        now, window = self._graph.clock, self._graph.window_seconds
        if thorough:
            for flow in [each for each in self.flows.values() if each.state.due < math.inf]:
                self._wake(flow, -math.inf)
        woken = set()
        while self._wakes and self._wakes[0][0] <= now:
            woken.add(heapq.heappop(self._wakes)[1])
        for label in sorted(woken):
            if label not in self.flows:
                continue
            if (flow := self.flows[label]).state.due <= now:
                self._publish(flow)
            if flow.latest + window <= now:
                self.end(flow, "dissolved")
        if len(self.flows) > self._settings.top_n or self._held > _HELD_TRANSFERS:
            self._displace()
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def end(self, flow: Flow, status: Status, into: str = "") -> None:
        state = flow.state
        if status != "merged" and state.due < math.inf and len(flow):
            self._publish(flow)
        del self.flows[state.id]
        self._unvisited.pop(state.id, None)
        self._held -= len(flow)
        forgotten = self.resting.remember(flow) if flow.grows and status != "merged" else []
        self._unlist(flow, list(flow.paid))
        self._unmark(forgotten)
        self._drop_centres(state.centres)
        if record := state.record:
            change = Change(status, self._graph.clock, len(record.members), into)  # type: ignore[arg-type]
            history = extended(record.history, change)
            self._changed[state.id] = replace(record, status=status, history=history)
            if status == "dissolved":
                self._ended.remember(record)

    def check_centres(self, services: Array) -> None:
        """End the patterns whose centres are these nodes, which have turned out to be services."""
        for name in sorted(set(self._graph.names(services))) if len(services) else ():
            if flow := self._centres.get(name):
                flow.state.centres.remove(name)
                self._drop_centres([name])
                self.retired.pop(name, None)
                self.retired[name] = self._graph.clock
                if len(self.retired) > _RETIRED:
                    del self.retired[next(iter(self.retired))]
                if not flow.grows:
                    self.end(flow, "dissolved")

    def saved(self) -> list[FlowState]:
        """Copies, which later ticks leave alone."""
        lists: tuple[str, ...] = (
            "transfers",
            "ends",
            "centres",
            "followed",
            "unvisited",
            "absorbed",
        )
        lists += ("swapped_into", "swapped_from", "resumes", "rested")
        states = (flow.state for flow in self.flows.values())
        return [replace(s, **{name: getattr(s, name).copy() for name in lists}) for s in states]

    def load(self, states: Iterable[FlowState], resting: dict[str, Place]) -> None:
        self.resting.places = resting
        if resting:
            self._screen.layered.add(resting)
        for state in states:
            self.flows[state.id] = flow = Flow(state)
            self._held += len(flow)
            self._list(flow, flow.joints())
            self._centre_on(flow, state.centres)
            if state.unvisited:
                self._unvisited[state.id] = flow
            self._schedule(flow)

    def _shared_with(self, names: Iterable[str]) -> Counter[Flow]:
        return Counter(flow for name in names for flow in self._flows_of.get(name, ()))

    def _named(self, rows: Transfers) -> tuple[tuple[Transfer, ...], list[str], list[str]]:
        """The payments among these rows, the addresses that may pass money on, and the others."""
        graph, rows = self._graph, rows[(rows.weight > 0) & (rows.source != rows.target)]
        nodes = np.fromiter(dict.fromkeys([*rows.source.tolist(), *rows.target.tolist()]), np.int32)
        is_end = are_services(graph, nodes) | graph.has_role(nodes, Role.RELAY)
        return graph.describe(rows), graph.names(nodes[~is_end]), graph.names(nodes[is_end])

    def _add(
        self,
        flow: Flow,
        transfers: Iterable[Transfer],
        ends: list[str],
        waiting: Collection[str] = (),
    ) -> Flow:
        """Returns the flow, or the one that it has become part of.

        Growth then looks at the payers and payees, unless they are `waiting` for that already.
        """
        was_cut, added = flow.state.is_cut, flow.add(transfers, ends)
        if flow.state.is_cut > was_cut:
            self._note_change(flow)
        self._unlist(flow, ends)
        if not added:
            return flow
        self._held += len(added)
        names = dict.fromkeys(name for each in added for name in (each.source, each.target))
        joints = [name for name in names if name not in flow.ends]
        self._list(flow, joints)
        self._note_change(flow)
        if not flow.grows:
            return flow
        if due := [name for name in joints if name not in waiting]:
            self._visit_later(flow, due)
        others = sorted(self._shared_with(joints).keys() - {flow}, key=_seniority)
        for other in others:
            if not other.grows and 2 * sum(n in flow.paid for n in other.paid) > len(other.paid):
                self._merge(other, flow)
        alike = [other for other in others if other.grows and _shares_money(other, added)]
        return self._joined([flow, *alike]) or flow

    def _started(self, shape: Shape, names: list[str]) -> Flow:
        now = self._graph.clock
        label = new_id(sorted(names), now, self._graph.changes, shape)
        self.flows[label] = flow = Flow(FlowState(label, shape, now))
        return flow

    def _joined(self, flows: list[Flow]) -> Flow | None:
        """The largest takes in the others."""
        if not flows:
            return None
        heir, *others = sorted(flows, key=_seniority)
        for other in others:
            state = other.state
            self._merge(other, heir)
            heir.take_shape(state.shape)
            self._held += len(heir.add(state.transfers, state.ends))
            self._unlist(heir, state.ends)
            joints = [n for n in other.joints() if n in heir.paid and n not in heir.ends]
            self._list(heir, joints)
            self._centre_on(heir, state.centres)
            heir.state.centres += state.centres
            if heir.grows:
                self._visit_later(heir, joints)
        return heir

    def _merge(self, flow: Flow, heir: Flow) -> None:
        state = flow.state
        self.end(flow, "merged", into=heir.state.id)
        heir.state.hits += state.hits
        heir.state.swapped_into = state.swapped_into | heir.state.swapped_into
        heir.state.swapped_from = sorted({*heir.state.swapped_from, *state.swapped_from})
        heir.state.resumes = sorted({*heir.state.resumes, *state.resumes})
        heir.state.rested = state.rested | heir.state.rested
        heir.state.first_seen = min(heir.state.first_seen, state.first_seen)
        heir.state.absorbed += [*state.absorbed, *([state.id] if state.record else [])]
        self._note_change(heir)

    def _centre_on(self, flow: Flow, names: list[str]) -> None:
        if names:
            self._centres |= dict.fromkeys(names, flow)
            self._screen.centres.add(names)

    def _drop_centres(self, names: list[str]) -> None:
        if names := [name for name in names if self._centres.pop(name, None) is not None]:
            self._screen.centres.remove(names)

    def _list(self, flow: Flow, names: list[str]) -> None:
        for name in names:
            self._flows_of.setdefault(name, set()).add(flow)
        if flow.grows and names:
            self._screen.layered.add(names)

    def _unlist(self, flow: Flow, names: list[str]) -> None:
        left = [name for name in names if flow in self._flows_of.get(name, ())]
        for name in dict.fromkeys(left):
            self._flows_of[name].remove(flow)
            if not self._flows_of[name]:
                del self._flows_of[name]
        self._unmark(left if flow.grows else [])

    def _unmark(self, names: list[str]) -> None:
        """Stop looking at the transfers of those that hold no money of any layering."""
        names = [name for name in names if name not in self.resting.places]
        if names := [n for n in names if not any(it.grows for it in self._flows_of.get(n, ()))]:
            self._screen.layered.remove(names)

    def _visit_later(self, flow: Flow, names: list[str]) -> None:
        flow.state.unvisited += names
        self._unvisited[flow.state.id] = flow

    def _note_change(self, flow: Flow) -> None:
        now = self._graph.clock
        self._wake(flow, now + _lag_seconds(flow, now))

    def _wake(self, flow: Flow, time: float) -> None:
        if time < flow.state.due:
            flow.state.due = time
            heapq.heappush(self._wakes, (time, flow.state.id))

    def _schedule(self, flow: Flow) -> None:
        for time in (flow.state.due, flow.latest + self._graph.window_seconds):
            if time < math.inf:
                heapq.heappush(self._wakes, (time, flow.state.id))

    def _publish(self, flow: Flow) -> None:
        state, now, old = flow.state, self._graph.clock, flow.state.record
        typical = self._screen.typical(state.transfers[0].source)
        found = describe(self._graph, flow, typical, self._settings.evidence)
        size, history = len(found.members), old.history if old else ()
        changes = [Change("merged", now, size, other) for other in state.absorbed]
        if old is None:
            changes.insert(0, Change("formed", now, size))
        elif size != len(old.members) and not changes:
            changes.append(Change("grew" if size > len(old.members) else "shrank", now, size))
        for change in changes:
            history = extended(history, change)
        previous = self._previous(old, found.members)
        state.record = self._changed[state.id] = replace(found, history=history, previous=previous)
        self.evidence.append(Evidence(state.id, tuple(state.transfers[state.published :])))
        state.published, state.due, state.absorbed = len(flow), math.inf, []
        self._schedule(flow)

    def _previous(self, old: Community | None, members: tuple[str, ...]) -> str | None:
        """The ended group that it resembles. A flow asks again when it has grown a fifth."""
        if old and (old.previous or _size_class(len(old.members)) == _size_class(len(members))):
            return old.previous
        return self._ended.like(members)

    def _displace(self) -> None:
        """Make room, a little more than is needed, so that the ranking is seldom sorted."""
        kept, is_forgeable = 1 - _DISPLACED_SHARE, self._graph.is_forgeable
        for record in sorted(
            self.records(), key=lambda it: (not is_forgeable(it.members[0]), it.score, it.id)
        ):
            fits = len(self.flows) <= math.ceil(kept * self._settings.top_n)
            if fits and self._held <= kept * _HELD_TRANSFERS:
                break
            self.end(self.flows[record.id], "displaced")


def _lag_seconds(flow: Flow, now: float) -> float:
    """How long a change may wait for the flow's record.

    A record is described, judged and stored whole. So it waits until the flow's transfers, money
    or age have grown by a share: all its records together then cost a few times the last one.
    """
    state, size = flow.state, len(flow)
    if size <= _AT_ONCE or state.record is None or state.record.shape != state.shape:
        return 0.0
    if size >= (1 + _LAG_SHARE) * state.published:
        return 0.0
    if flow.volume >= (1 + _LAG_SHARE) * state.record.volume:
        return 0.0
    by_age = min(_LAG_SHARE * (now - state.first_seen), _LONGEST_AGE_LAG_SECONDS)
    return max(by_age, _LAG_SECONDS_EACH * size)


def _shares_money(flow: Flow, transfers: Iterable[Transfer]) -> bool:
    """Whether it has one of these, other than a cash-out's payment to a service."""
    return any(flow.holds(each) and each.target not in flow.ends for each in transfers)


def _seniority(flow: Flow) -> tuple[int, str]:
    return -len(flow), flow.state.id


def _size_class(size: int) -> int:
    return int(4 * math.log2(max(size, 1)))
