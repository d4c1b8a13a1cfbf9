"""Telling a known community from a new one: ids, histories, and finding either by its members."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from hashlib import blake2b

import msgspec

from streamd.findings.records import Change, Community
from streamd.walker.similar import Signatures, signature_of

_HISTORY = 100  # changes kept: the first and the latest
_REMEMBERED = 50_000  # ended communities
_NESTED = 0.8  # share of the smaller set that lies in the larger


def new_id(names: Sequence[str], now: float, changes: int, *more: str) -> str:
    """The same for the same members at the same point of the same stream."""
    return blake2b(msgspec.json.encode([names, now, changes, *more]), digest_size=6).hexdigest()


def extended(history: tuple[Change, ...], change: Change) -> tuple[Change, ...]:
    return history[:1] + (*history[1:], change)[1 - _HISTORY :] if history else (change,)


class EndedGroups:
    """Communities that have dissolved, each as a MinHash signature of 256 bytes."""

    def __init__(self, similarity: float, enabled: bool = True) -> None:
        self._sets, self._enabled = Signatures(similarity), enabled

    def remember(self, community: Community) -> None:
        if self._enabled:
            self._sets.add(community.id, signature_of(community.members))
            if len(self._sets.by_label) > _REMEMBERED:
                self._sets.remove(next(iter(self._sets.by_label)))

    def like(self, members: Sequence[str]) -> str | None:
        """The id of the one that had most nearly these members, if any is similar enough."""
        return self._sets.most_like(signature_of(members)) if self._sets.by_label else None

    def saved(self) -> dict[str, bytes]:
        return dict(self._sets.by_label)

    def load(self, signatures: dict[str, bytes]) -> None:
        for label, signature in signatures.items():
            self._sets.add(label, signature)


class Index:
    """The active groups. `on_members` hears of names that join their first or leave their last."""

    def __init__(self, similarity: float, on_members: Callable[[list[str], bool], None]) -> None:
        self._on_members = on_members
        self._similarity = similarity
        self._members: dict[str, frozenset[str]] = {}
        self._exact: dict[frozenset[str], str] = {}
        self._holding: dict[str, set[str]] = {}

    def place(self, label: str, names: frozenset[str]) -> None:
        """Set a community's members; with none, forget it."""
        old = self._members.get(label, frozenset())
        if old == names:
            return
        if old:
            del self._members[label], self._exact[old]
        if names:
            self._members[label], self._exact[names] = names, label
        joined = sorted(name for name in names - old if name not in self._holding)
        left = sorted(name for name in old - names if len(self._holding[name]) == 1)
        for name in names - old:
            self._holding.setdefault(name, set()).add(label)
        for name in old - names:
            self._holding[name].remove(label)
        for name in left:
            del self._holding[name]
        for changed, on in ((joined, True), (left, False)):
            if changed:
                self._on_members(changed, on)

    def exactly(self, names: frozenset[str]) -> str | None:
        return self._exact.get(names)

    def shared_with(self, names: Iterable[str]) -> Counter[str]:
        """How many of the names each community holds."""
        return Counter(label for name in names for label in self._holding.get(name, ()))

    def related(self, names: frozenset[str]) -> set[str]:
        """Communities that resemble the set, hold most of it, or lie mostly in it."""
        related = set()
        for label, shared in self.shared_with(names).items():
            size = len(self._members[label])
            is_similar = shared >= self._similarity * (len(names) + size - shared)
            if is_similar or shared >= _NESTED * min(len(names), size):
                related.add(label)
        return related
