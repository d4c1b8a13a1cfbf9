"""A bounded memory of who has received which token, which outlasts the window."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays

GENERATION = 2_000_000  # new keys, after which the generation before them is forgotten
_LATEST = 16_384  # keys that wait in a small array, so that a tick does not copy a large one
_PARTS = ("older", "newer", "latest")


class Receipts:
    """An exact set of 64-bit keys, as sorted arrays that are replaced and never changed.

    A filter with false positives would not do: a forger can try until one comes.
    """

    def __init__(self, saved: StateArrays | None = None) -> None:
        parts = (np.array((saved or {}).get(name, ()), np.uint64) for name in _PARTS)
        self._older, self._newer, self._latest = parts

    @property
    def is_full(self) -> bool:
        """Whether it is time to call `forget_oldest`."""
        return len(self._newer) + len(self._latest) >= GENERATION

    def has(self, keys: Array) -> Array:
        """For each of (n,) uint64 keys, whether it is remembered."""
        return _among(keys, self._older) | _among(keys, self._newer) | _among(keys, self._latest)

    def add(self, keys: Array) -> None:
        """Remember these (n,) uint64 keys, or remember them for longer."""
        new = np.unique(keys[~(_among(keys, self._newer) | _among(keys, self._latest))])
        self._latest = _merged(self._latest, new)
        if len(self._latest) >= _LATEST:
            self._newer, self._latest = _merged(self._newer, self._latest), new[:0]

    def forget_oldest(self, but: Array) -> None:
        """Forget the older generation, except for these keys."""
        self._older = np.unique(np.concatenate([self._newer, self._latest, but]))
        self._newer = self._latest = np.zeros(0, np.uint64)

    def saved(self) -> StateArrays:
        """What a new one takes to go on from here."""
        return dict(zip(_PARTS, (self._older, self._newer, self._latest), strict=True))


def _among(keys: Array, ordered: Array) -> Array:
    if not len(ordered):
        return np.zeros(len(keys), np.bool_)
    return ordered.take(ordered.searchsorted(keys), mode="clip") == keys


def _merged(ordered: Array, others: Array) -> Array:
    return np.insert(ordered, ordered.searchsorted(others), others)
