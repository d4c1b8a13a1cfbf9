"""The latest changes of the roles that lists give, for another graph to make them too."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

_KEPT, _MOST_NAMES = 1024, 100_000  # changes; and names in them all


class RoleChange(NamedTuple):
    """The arguments of `Graph.mark`."""

    names: Iterable[str]
    flag: int
    on: bool


class RoleChanges:
    """Any thread may use it."""

    def __init__(self) -> None:
        self.count = 0  # ever made
        self._latest: deque[tuple[RoleChange, int]] = deque()  # each with its number of names
        self._names, self._lock = 0, threading.Lock()

    def add(self, names: Collection[str], flag: int, on: bool) -> None:
        with self._lock:
            self._latest.append((RoleChange(names, flag, on), len(names)))
            self.count, self._names = self.count + 1, self._names + len(names)
            while len(self._latest) > _KEPT or self._names > _MOST_NAMES:
                self._names -= self._latest.popleft()[1]

    def since(self, count: int) -> list[RoleChange] | None:
        """Those after the first `count`, in order. None if some of them are forgotten."""
        with self._lock:
            if (new := self.count - count) > len(self._latest):
                return None
            return [self._latest[at][0] for at in range(-new, 0)]
