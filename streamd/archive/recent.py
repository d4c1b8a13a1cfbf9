"""The groups that screenings have lately read, for an archive that is too large for a `Mirror`.

Decoding a group is most of what a row costs, and screenings come back to the same groups: the
latest ones, and those from which every busy address is sampled.
"""

from __future__ import annotations

import heapq
import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

from streamd.archive.searching import Searchable
from streamd.archive.view import View

Tables = dict[str, Searchable]  # of one group, by name


class _Held(NamedTuple):
    version: object  # see `View.versions_of`
    tables: Tables
    rows: int


class RecentGroups:
    """Any thread may read through it. The groups that were used the longest ago go first."""

    def __init__(self, most_rows: int = 0) -> None:
        self._most_rows, self._rows = most_rows, 0
        self._held: OrderedDict[int, _Held] = OrderedDict()
        self._lock = threading.Lock()

    def read(self, view: View, groups: Iterable[int]) -> Iterator[tuple[int, Tables]]:
        """As `View.read`, ready to be searched."""
        groups = sorted(groups)
        versions = view.versions_of(groups) if self._most_rows else {}
        found: dict[int, Tables] = {}
        with self._lock:
            for group, version in versions.items():
                if (held := self._held.get(group)) and held.version == version:
                    found[group] = held.tables
                    self._held.move_to_end(group)

        def decoded() -> Iterator[tuple[int, Tables]]:
            for group, rows in view.read(it for it in groups if it not in found):
                tables = {name: Searchable(it, view.manifest.assets) for name, it in rows.items()}
                if group in versions:
                    self._keep(group, _Held(versions[group], tables, sum(map(len, rows.values()))))
                yield group, tables

        return heapq.merge(found.items(), decoded(), key=itemgetter(0))

    def clear(self) -> None:
        """Give back its memory."""
        with self._lock:
            self._held.clear()
            self._rows = 0

    def _keep(self, group: int, held: _Held) -> None:
        with self._lock:
            if former := self._held.pop(group, None):
                self._rows -= former.rows
            self._held[group] = held
            self._rows += held.rows
            while self._rows > self._most_rows:
                self._rows -= self._held.popitem(last=False)[1].rows
