"""Finding the stored sets that resemble a new one, with MinHash and locality-sensitive hashing."""

from __future__ import annotations

from collections.abc import Iterable, Set
from functools import cached_property, lru_cache
from hashlib import blake2b, shake_128
from typing import Any

import numpy as np

_PERMUTATIONS = 32


def key_of(names: Iterable[str]) -> int:
    """64 bits that identify a set of names. Checkpoints hold counts under these keys."""
    text = "\0".join(sorted(names)).encode()
    return int.from_bytes(blake2b(text, digest_size=8).digest(), "little")


def jaccard(a: Set[Any], b: Set[Any]) -> float:
    shared = len(a & b)
    return shared / (len(a) + len(b) - shared)


class SimilarSets:
    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._sets: dict[str, frozenset[str]] = {}

    def add(self, label: str, names: frozenset[str]) -> None:
        self._sets[label] = names
        self._index.insert(label, _signature(names), check_duplication=False)

    def remove(self, label: str) -> None:
        del self._sets[label]
        self._index.remove(label)

    def like(self, names: frozenset[str]) -> list[str]:
        """The labels of the sets whose Jaccard similarity reaches the threshold, sorted."""
        if not self._sets:
            return []
        candidates = sorted(self._index.query(_signature(names)))
        return [c for c in candidates if jaccard(self._sets[c], names) >= self._threshold]

    @cached_property
    def _index(self) -> Any:
        from datasketch import MinHashLSH

        # Candidates are checked exactly, so a false one is cheap and a missed one is not.
        return MinHashLSH(self._threshold, _PERMUTATIONS, weights=(0.02, 0.98))


@lru_cache(maxsize=4)  # a set is looked up, then added
def _signature(names: frozenset[str]) -> Any:
    from datasketch import LeanMinHash

    values = (
        np.frombuffer(b"".join(map(_hashes, names)), "<u4").reshape(-1, _PERMUTATIONS).min(axis=0)
    )
    return LeanMinHash(seed=0, hashvalues=values, scheme="affine32")


@lru_cache(maxsize=4096)
def _hashes(name: str) -> bytes:
    """An extendable hash gives all of a name's hash values at once."""
    return shake_128(name.encode()).digest(4 * _PERMUTATIONS)
