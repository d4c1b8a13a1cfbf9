"""Finding the first of a mapping's items, in an order that keeps changing, without sorting."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Ranking(Generic[K, V]):
    """The items with the least `place` come first, and of those the ones with the least key.

    The owner calls `note` for an item that is new or has moved forward. One that has left or moved
    back costs nothing until its old place comes to the top of the heap.
    """

    def __init__(self, items: Mapping[K, V], place: Callable[[V], Any]) -> None:
        self._items, self._place = items, place
        self.rebuild()

    def note(self, key: K) -> None:
        heapq.heappush(self._heap, (self._place(self._items[key]), key))
        if len(self._heap) > 4 * len(self._items) + 16:
            self.rebuild()

    def rebuild(self) -> None:
        self._heap = sorted((self._place(item), key) for key, item in self._items.items())

    def first(self) -> V | None:
        while self._heap:
            noted, key = self._heap[0]
            if (item := self._items.get(key)) is None:
                heapq.heappop(self._heap)
            elif (place := self._place(item)) != noted:
                heapq.heapreplace(self._heap, (place, key))
            else:
                return item
        return None
