"""A small archive as one graph in memory, for questions that come many times a second.

Such a question reads dozens of row groups for a row or two each. An archive that fits is therefore
loaded, a piece before each question, and from then on only its new rows are. Of a larger one, the
same number of rows is kept as `RecentGroups`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

from connectors.archive.layout import GROUP_NUMBERS
from connectors.assets import AssetRecord
from streamd.archive.recent import RecentGroups
from streamd.archive.view import View
from streamd.graph.spam import ForgeryJudge
from streamd.graph.window import Graph

_FREE_GROUPS = 16  # so many are loaded at once, if they are all that it lacks
_READS_FOR_A_GROUP = 4  # so that a question that also loads takes two or three times as long


class _Loaded:
    """The archive's rows before `next_row`, and what they are valid for."""

    def __init__(self, window: Graph, view: View) -> None:
        self.graph, self.next_row = window.empty_like(), 0
        self.judge = ForgeryJudge(self.graph)
        self.revision, self.role_changes = view.revision, window.role_changes.count
        self.assets: dict[str, AssetRecord] = view.manifest.assets


class Mirror:
    """Hold its `lock` from taking a view until the graph for that view is no longer used."""

    def __init__(self, window: Graph, prepare: Callable[[Graph], None], most_rows: int) -> None:
        """`prepare` gives the nodes of a graph's open tick their roles."""
        self.lock = threading.Lock()
        self.reads = 0  # of groups, by the questions that it could not serve; they pay for loading
        self._window, self._prepare, self._most_rows = window, prepare, most_rows
        self._loaded: _Loaded | None = None
        self._recent = RecentGroups(most_rows)

    def reader_for(self, view: View) -> RecentGroups:
        """What to read through when there is no graph. It keeps nothing while one is loading."""
        view.may_keep_index = is_too_large = view.manifest.rows > self._most_rows > 0
        return self._recent if is_too_large else RecentGroups()

    def graph_for(self, view: View) -> Graph | None:
        """All that the view holds, with the roles of now. None if that is not loaded yet."""
        manifest, (paid, self.reads) = view.manifest, divmod(self.reads, _READS_FOR_A_GROUP)
        loaded, self._loaded = self._loaded, None  # so that a failure leaves nothing half done
        if manifest.rows > self._most_rows or not self._most_rows:
            return None
        self._recent.clear()
        if loaded and not self._brought_up_to_date(loaded, view):
            loaded, paid = None, 0  # where each question meets a change, loading is a waste
        loaded = loaded or _Loaded(self._window, view)
        if loaded.next_row < manifest.next_row:
            first = loaded.next_row // GROUP_NUMBERS
            groups = [it for it in view.groups_of(manifest.parts) if it >= first]
            self._load(loaded, view, groups, len(groups) if len(groups) <= _FREE_GROUPS else paid)
        if view.damage:
            return None
        self._loaded, loaded.graph.bridges = loaded, self._window.bridges
        return loaded.graph if loaded.next_row >= manifest.next_row else None

    def _brought_up_to_date(self, loaded: _Loaded, view: View) -> bool:
        """Follow the lists. False if rows or assets have changed, or the lists by too much."""
        assets, graph = view.manifest.assets, loaded.graph
        has_its_assets = assets is loaded.assets or loaded.assets.items() <= assets.items()
        is_valid = loaded.revision == view.revision and graph.vouched == self._window.vouched
        changes = self._window.role_changes.since(loaded.role_changes)
        if changes is None or not (is_valid and has_its_assets):
            return False
        for change in changes:
            graph.mark(*change)
        loaded.assets, loaded.role_changes = assets, loaded.role_changes + len(changes)
        return True

    def _load(self, loaded: _Loaded, view: View, groups: list[int], count: int) -> None:
        """Add what it lacks of the first `count` of these groups."""
        if count:
            graph = loaded.graph
            for batch in view.batches(groups[:count], loaded.next_row):
                graph.apply(batch)
            loaded.judge.judge(graph.tick_start)
            self._prepare(graph)
            graph.close_tick()
        is_all = count >= len(groups)
        stop = view.manifest.next_row if is_all else groups[count] * GROUP_NUMBERS
        loaded.next_row = max(loaded.next_row, stop)
