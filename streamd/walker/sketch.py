"""How often each set was found lately, in fixed memory.

After Cormode and Muthukrishnan, "An Improved Data Stream Summary: The Count-Min Sketch and its
Applications", with conservative updates. Counts halve as event time passes, and also whenever the
sketch has taken so many sets that collisions would start to confirm some by chance.
"""

import math

import numpy as np

from streamd.compute.serialization import StateArrays

_DEPTH = 4
_WIDTH_BITS = 16
_WIDTH = 1 << _WIDTH_BITS
_MOST = 65_535


class CountMin:
    def __init__(self) -> None:
        self._counts = np.zeros(_DEPTH * _WIDTH, np.uint16)
        self._cells = self._counts.data  # far quicker than NumPy for one cell
        self._added = 0
        self._period = -math.inf

    def estimate(self, key: int) -> int:
        """Never less than the decayed count of this 64-bit key."""
        return min(self._cells[cell] for cell in _cells_of(key))

    def add(self, key: int, hits: int) -> int:
        """Count the key, and return its new estimate."""
        if self._added == _WIDTH // 4:
            self._halve(1)
        self._added += 1
        count = min(self.estimate(key) + hits, _MOST)
        for cell in _cells_of(key):
            self._cells[cell] = max(self._cells[cell], count)
        return count

    def age(self, now: float, half_life: float) -> None:
        period = math.floor(now / half_life)
        if period > self._period:
            self._halve(int(min(period - self._period, 16)))
            self._period = period

    def saved(self) -> StateArrays:
        cells = np.flatnonzero(self._counts).astype(np.int32)
        clock = np.array([self._added, self._period], np.float64)
        return {"cells": cells, "counts": self._counts[cells], "clock": clock}

    def load(self, saved: StateArrays) -> None:
        self._counts[saved["cells"]] = saved["counts"]
        self._added, self._period = int(saved["clock"][0]), float(saved["clock"][1])

    def _halve(self, times: int) -> None:
        self._counts >>= times
        self._added = 0


def _cells_of(key: int) -> list[int]:
    return [row * _WIDTH + (key >> row * _WIDTH_BITS) % _WIDTH for row in range(_DEPTH)]
