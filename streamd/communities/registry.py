"""The active communities: which of them a new set is, and what became of each."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import msgspec
from msgspec.structs import replace

from streamd.communities.assessment import Assessment, reason, shape_of
from streamd.communities.circulation import circulation_of
from streamd.communities.interior import Interior
from streamd.communities.lifecycle import EndedGroups, Index, extended, new_id
from streamd.communities.scores import score
from streamd.findings.records import Change, Community, Evidence, Happening, Shape, Status
from streamd.graph.services import are_services
from streamd.graph.window import Graph
from streamd.thresholds import TELLING_BONUS
from streamd.walker.settings import WalkerSettings
from streamd.walker.similar import jaccard

_AGED = 0.75  # a record stands until expiry has left less than this share of its transfers
_TELLING: frozenset[Shape] = frozenset(("ring", "cycle", "dense"))


class Entry(msgspec.Struct, frozen=True):
    record: Community
    round_trip: bool  # the cycle search found it
    # As it was before its transfers began to expire. A community that ends is reported so, since
    # the triangle that is left last says nothing of what it was.
    fullest: Community | None = None


class Registry:
    """Reads the graph and never changes it.

    `typical` gives the median transfer in an address's asset, and `on_members` hears who joins and
    who leaves. A set for which `is_told` holds is part of a flow: news only if it circulates.
    """

    def __init__(
        self,
        graph: Graph,
        settings: WalkerSettings,
        typical: Callable[[str], float],
        ended: EndedGroups | None = None,
        on_members: Callable[[list[str], bool], None] = lambda names, joined: None,
        is_told: Callable[[frozenset[str]], bool] = lambda names: False,
    ) -> None:
        self.entries: dict[str, Entry] = {}
        self.index = Index(settings.similarity, on_members)
        self.settings = settings
        self._graph = graph
        self._changed: dict[str, Community] = {}
        self._typical, self._ended, self._is_told = typical, ended, is_told
        self.evidence: list[Evidence] = []  # for the history, with the next changes

    def ranked(self) -> list[Community]:
        records = [entry.record for entry in list(self.entries.values())]
        return sorted(records, key=lambda record: (-record.score, record.id))

    def take_changed(self) -> list[Community]:
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def put(self, entry: Entry) -> None:
        self.entries[entry.record.id] = entry
        self.index.place(entry.record.id, frozenset(entry.record.members))

    def count_hits(self, names: frozenset[str], hits: int) -> bool:
        """Credit the community that has exactly these members, if there is one."""
        known = self.index.exactly(names)
        if known:
            self._credit(known, hits)
        return known is not None

    def offer(self, names: frozenset[str], hits: int, round_trip: bool = False) -> None:
        """A confirmed set forms a community, takes the place of worse ones, or credits a better."""
        known = self.index.exactly(names)
        if known and (self.entries[known].round_trip or not round_trip):
            return self._credit(known, hits)
        interior = Interior.of(self._graph, names)
        if interior.has_zeros and (held := interior.pieces(cut_bridges=False)[0]) != names:
            # Only zero transfers tie the others to these.
            return self.offer(held, hits) if len(held) >= self.settings.min_size else None
        new = self._assess(names, round_trip, interior)
        if new is None or (not new.circulation.circulates and self._is_told(names)):
            return None
        rivals = self._rivals(names, new)
        if round_trip and rivals and all(self._is_round_trip(rival) for rival in rivals):
            new = self._joined(names, rivals) or new
        for rival in rivals:
            if self._is_better(rival, new):
                return self._credit(rival, hits)
        if rivals:
            return self._succeed(rivals, new, hits, round_trip)
        return self._form(new, hits, round_trip)

    def enter(self, names: frozenset[str], hits: int) -> None:
        """Make a set a community of its own, whatever it overlaps."""
        new = None if self.count_hits(names, hits) else self._assess(names, False)
        if new:
            self._form(new, hits, False)

    def _form(self, new: Assessment, hits: int, round_trip: bool, parent: str = "") -> None:
        now, names = self._graph.clock, new.interior.names
        label = new_id(names, now, self._graph.changes)
        history = (Change("split" if parent else "formed", now, len(names), parent),)
        self._hand_over(label, new.interior, None)
        previous = self._ended.like(names) if self._ended and not parent else None
        record = self._record(label, new, hits, now, history)
        self._publish(Entry(replace(record, previous=previous), round_trip))

    def review(self, label: str, thorough: bool = False) -> None:
        """Look at a community again after its transfers changed."""
        entry = self.entries[label]
        record, names = entry.record, frozenset(entry.record.members)
        whole = Interior.of(self._graph, names)
        cut_bridges = self.settings.algorithm == "refined" and self.settings.two_core
        pieces = whole.pieces(cut_bridges or entry.round_trip)
        if len(pieces) == 1 and not thorough and self._has_only_aged(record, whole):
            return None
        least = min(self.settings.min_size, len(names))
        assessed = (
            self._assess(piece, entry.round_trip, whole if piece == names else None)
            for piece in pieces
            if len(piece) >= least and self.index.exactly(piece) in (None, label)
        )
        kept = [piece for piece in assessed if piece is not None]
        if not kept:
            return self.end(label, "dissolved")
        for piece in kept[1:]:
            self._form(piece, record.hits, entry.round_trip, parent=label)
            child = self.index.exactly(frozenset(piece.interior.names)) or ""
            record = self._after(record, "split", len(kept[0].interior.names), child)
        return self._update(replace(entry, record=record), kept[0], shrank=len(kept) == 1)

    def end(self, label: str, status: Status, into: str = "") -> None:
        entry = self.entries.pop(label)
        self.index.place(label, frozenset())
        last = self._after(entry.record, status, len(entry.record.members), into)  # type: ignore[arg-type]
        self._changed[label] = replace(
            entry.fullest or last,
            status=status,
            hits=last.hits,
            last_seen=last.last_seen,
            history=last.history,
        )
        if self._ended and status == "dissolved" and self._changed[label].circulates:
            self._ended.remember(self._changed[label])

    def _has_only_aged(self, record: Community, now: Interior) -> bool:
        """Whether a few of its oldest transfers expired, and nothing else happened."""
        return (
            _AGED * record.transfers < len(now.transfers) < record.transfers
            and record.evidence[0].time <= self._graph.clock - self._graph.window_seconds
            and record.evidence[-1].time == now.transfers[-1]["time"]
            and record.parts.watchlist == now.watchlist
        )

    def _assess(
        self, names: frozenset[str], round_trip: bool, interior: Interior | None = None
    ) -> Assessment | None:
        interior = interior or Interior.of(self._graph, names)
        services = are_services(self._graph, interior.nodes)
        if not len(interior.transfers) or 2 * services.sum() > len(services):
            return None
        circulation = circulation_of(self._graph, interior, services)
        new = Assessment(interior, circulation, shape_of(interior, circulation, round_trip))
        one_payment = circulation.largest_payment_share > 0.5 and len(interior.transfers) > 1
        return None if one_payment and self.settings.algorithm == "refined" else new

    def _rivals(self, names: frozenset[str], new: Assessment) -> list[str]:
        """The communities that tell the same story, oldest first.

        A ring within a much larger and shapeless group is a story of its own.
        """
        rivals = []
        for label in self.index.related(names):
            record = self.entries[label].record
            small, large = record.shape, new.shape
            if len(record.members) > len(names):
                small, large = large, small
            similar = jaccard(names, set(record.members)) >= self.settings.similarity
            if similar or large in _TELLING or small not in _TELLING:
                rivals.append(label)
        return sorted(rivals, key=lambda label: (self.entries[label].record.first_seen, label))

    def _is_round_trip(self, label: str) -> bool:
        return self.entries[label].round_trip and self.entries[label].record.shape != "dense"

    def _joined(self, names: frozenset[str], labels: Iterable[str]) -> Assessment | None:
        """Round trips that share most of their way are one community, with all their evidence."""
        union = names.union(*(self.entries[label].record.members for label in labels))
        fits = len(names) < len(union) <= self.settings.max_size
        return self._assess(union, True) if fits else None

    def _is_better(self, label: str, new: Assessment) -> bool:
        record = self.entries[label].record
        names = frozenset(record.members)
        if names == frozenset(new.interior.names):
            return False
        if new.shape == "cycle" and self._is_round_trip(label) and names < set(new.interior.names):
            return False
        lead = TELLING_BONUS * ((record.shape in _TELLING) - (new.shape in _TELLING))
        return Interior.of(self._graph, names).cohesion + lead >= new.interior.cohesion

    def _succeed(self, rivals: list[str], new: Assessment, hits: int, round_trip: bool) -> None:
        """The oldest rival takes the new members, and the others merge into it."""
        heir = self.entries[rivals[0]]
        record = replace(heir.record, last_seen=self._graph.clock)
        for label in rivals[1:]:
            hits += self.entries[label].record.hits
            self.end(label, "merged", into=record.id)
            record = self._after(record, "merged", len(new.interior.names), label)
        record = replace(record, hits=record.hits + hits)
        self._update(Entry(record, round_trip, heir.fullest), new, shrank=True)

    def _update(self, entry: Entry, new: Assessment, shrank: bool) -> None:
        old, size = entry.record, len(new.interior.names)
        if size > len(old.members) or (shrank and size < len(old.members)):
            old = self._after(old, "grew" if size > len(old.members) else "shrank", size)
        record = self._record(old.id, new, old.hits, old.first_seen, old.history)
        last_seen = max(old.last_seen, record.evidence[-1].time)
        record = replace(record, last_seen=last_seen, previous=old.previous)
        fullest = max(
            record, entry.fullest or old, key=lambda r: (r.shape in _TELLING, r.transfers)
        )
        self._hand_over(old.id, new.interior, old)
        self._publish(Entry(record, entry.round_trip, None if fullest is record else fullest))

    def _hand_over(self, label: str, interior: Interior, old: Community | None) -> None:
        """Pass on the transfers that are new since `old`, unless the record will hold them all."""
        times, rows = interior.transfers["time"], interior.transfers["row"]
        count = len(times)
        if count <= self.settings.evidence:
            return
        if old and old.transfers > len(old.evidence) and set(old.members) >= set(interior.names):
            since = times[rows >= self._graph.tick_start].min(initial=old.evidence[-1].time)
            count -= int(times.searchsorted(since))
        if count:
            self.evidence.append(Evidence(label, interior.evidence(self._graph, count)))

    def _publish(self, entry: Entry) -> None:
        self.put(entry)
        self._changed[entry.record.id] = entry.record

    def _credit(self, label: str, hits: int) -> None:
        entry = self.entries[label]
        record = replace(entry.record, hits=entry.record.hits + hits, last_seen=self._graph.clock)
        self.entries[label] = replace(entry, record=record)
        if label in self._changed:
            self._changed[label] = record

    def _after(self, record: Community, what: Happening, size: int, other: str = "") -> Community:
        change = Change(what, self._graph.clock, size, other)
        return replace(record, history=extended(record.history, change))

    def _record(
        self, label: str, new: Assessment, hits: int, first_seen: float, history: tuple[Change, ...]
    ) -> Community:
        graph, transfers = self._graph, new.interior.transfers
        parts = new.parts(self._typical(new.interior.names[0]))
        return Community(
            id=label,
            members=new.interior.names,
            shape=new.shape,
            score=score(parts, new.shape),
            parts=parts,
            reason=reason(graph, new),
            circulates=new.circulation.circulates,
            volume=new.circulation.volume,
            transfers=len(transfers),
            hits=hits,
            status="active",
            first_seen=first_seen,
            last_seen=graph.clock,
            evidence=new.interior.evidence(graph, self.settings.evidence),
            history=history,
            principal=new.circulation.principal,
        )
