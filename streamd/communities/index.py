"""Communities by their members."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable

_NESTED = 0.8  # share of the smaller set that lies in the larger


class Index:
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
