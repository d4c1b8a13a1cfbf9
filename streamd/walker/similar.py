"""Finding the stored sets that resemble a new one, with MinHash and locality-sensitive hashing."""

from __future__ import annotations

from collections.abc import Iterable, Set
from functools import cache, cached_property, lru_cache
from hashlib import blake2b, shake_128
from typing import Any

import numpy as np

_PERMUTATIONS = 64


def key_of(names: Iterable[str]) -> int:
    """64 bits that identify a set of names. Checkpoints hold counts under these keys."""
    text = "\0".join(sorted(names)).encode()
    return int.from_bytes(blake2b(text, digest_size=8).digest(), "little")


def jaccard(a: Set[Any], b: Set[Any]) -> float:
    shared = len(a & b)
    return shared / (len(a) + len(b) - shared)


def signature_of(names: Iterable[str]) -> bytes:
    """A set's MinHash: 64 values of 32 bits. Checkpoints hold these."""
    hashes = np.frombuffer(b"".join(map(_hashes, names)), "<u4")
    return hashes.reshape(-1, _PERMUTATIONS).min(axis=0).tobytes()


class Signatures:
    """Sets that are known only by their MinHash signatures, so each takes the same room."""

    def __init__(self, threshold: float) -> None:
        self.by_label: dict[str, bytes] = {}
        self._threshold = threshold

    def add(self, label: str, signature: bytes) -> None:
        self.by_label[label] = signature
        self._index.insert(label, _min_hash(signature), check_duplication=False)

    def remove(self, label: str) -> None:
        del self.by_label[label]
        self._index.remove(label)

    def candidates(self, signature: bytes) -> list[str]:
        """The labels of nearly all the similar sets, and of some others, sorted."""
        return sorted(self._index.query(_min_hash(signature))) if self.by_label else []

    def most_like(self, signature: bytes) -> str | None:
        """The label whose estimated Jaccard similarity is highest, if it reaches the threshold."""
        values = np.frombuffer(signature, "<u4")
        estimates = (
            (np.mean(np.frombuffer(self.by_label[label], "<u4") == values), label)
            for label in self.candidates(signature)
        )
        estimate, label = max(estimates, default=(0.0, None))
        return label if estimate >= self._threshold else None

    @cached_property
    def _index(self) -> Any:
        from datasketch import MinHashLSH

        return MinHashLSH(num_perm=_PERMUTATIONS, params=bands_and_rows(self._threshold))


class SimilarSets:
    """Sets that are kept whole, so that their similarity is exact."""

    def __init__(self, threshold: float) -> None:
        self._threshold, self._signatures = threshold, Signatures(threshold)
        self._sets: dict[str, frozenset[str]] = {}

    def add(self, label: str, names: frozenset[str]) -> None:
        self._sets[label] = names
        self._signatures.add(label, signature_of(names))

    def like(self, names: frozenset[str]) -> list[str]:
        """The labels of the sets whose Jaccard similarity reaches the threshold, sorted."""
        candidates = self._signatures.candidates(signature_of(names))
        return [c for c in candidates if jaccard(self._sets[c], names) >= self._threshold]


@cache
def bands_and_rows(threshold: float) -> tuple[int, int]:
    """The shape of the LSH index. A false candidate is cheap, and a missed one is not."""
    from datasketch import MinHashLSH

    index = MinHashLSH(threshold, _PERMUTATIONS, weights=(0.02, 0.98))
    return index.b, index.r


def _min_hash(signature: bytes) -> Any:
    from datasketch import LeanMinHash

    return LeanMinHash(seed=0, hashvalues=np.frombuffer(signature, "<u4"), scheme="affine32")


@lru_cache(maxsize=4096)
def _hashes(name: str) -> bytes:
    """An extendable hash gives all of a name's hash values at once."""
    return shake_128(name.encode()).digest(4 * _PERMUTATIONS)
