"""Invented transactions between numbered addresses, and how they get their names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from connectors.events import RELAY_PREFIX, EventBatch, Kind

Array = NDArray[Any]

# Addresses are numbers: the hubs, the regulars who reuse an address, then one-time addresses.
HUBS = 200
REGULARS = 500_000
RELAY = -1  # in a row, stands for the relay node of the row's own transaction
SATOSHI = 1e-8

_BECH32 = bytes(b"qpzry9x8gf2tvdw0s3jn54khce6mua7l"[byte % 32] for byte in range(256))


class Transactions(NamedTuple):
    """`n` transactions that hold `m` rows, in any order."""

    number: Array  # (n,) int64, unique in the stream
    time: Array  # (n,)
    kind: Array  # (n,)
    size: Array  # (n,) rows
    source: Array  # (m,) int64
    target: Array  # (m,) int64
    weight: Array  # (m,) BTC

    @classmethod
    def concat(cls, parts: Sequence[Transactions]) -> Transactions:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, records: Array) -> Transactions:
        size = self.size[records]
        shift = (np.cumsum(self.size) - self.size)[records] - (np.cumsum(size) - size)
        rows = np.repeat(shift, size) + np.arange(size.sum())
        return Transactions(*(column[records] for column in self[:4]), *(c[rows] for c in self[4:]))

    def batch(self, seed: int) -> EventBatch:
        count, rows = len(self.time), len(self.weight)
        ids = np.frombuffer(_noise(seed, ~self.number, 4).tobytes().hex().encode(), np.uint8)
        ids = ids.reshape(count, 64)
        ends = np.concatenate([self.source, self.target])
        addresses, index = np.unique(ends, return_inverse=True)
        relayed = self.kind == Kind.COINJOIN
        relay_index = np.repeat(len(addresses) + np.cumsum(relayed) - 1, self.size)
        index = np.where(ends == RELAY, np.tile(relay_index, 2), index)
        names = pa.concat_arrays([names_of(seed, addresses), _column(RELAY_PREFIX, ids[relayed])])
        named = names.take(pa.Array.from_buffers(pa.int64(), 2 * rows, [None, pa.py_buffer(index)]))
        return EventBatch(
            kind=self.kind.astype(np.uint8),
            time=self.time,
            id=_column("", ids),
            height=np.full(count, -1, np.int64),
            block=np.zeros(count, np.uint64),
            first_row=np.append(0, np.cumsum(self.size)),
            source=named[:rows],
            target=named[rows:],
            weight=np.maximum(np.round(self.weight, 8), SATOSHI),
            unit="BTC",
        )


def names_of(seed: int, addresses: Array) -> pa.LargeStringArray:
    """Names that look like native SegWit addresses. Their checksums are noise."""
    letters = _noise(seed, addresses, 5).tobytes().translate(_BECH32)
    return _column("bc1q", np.frombuffer(letters, np.uint8).reshape(-1, 40)[:, :38])


def some_hubs(random: np.random.Generator, count: int) -> Array:
    """Zipf's law: the hub of rank r is drawn in proportion to about 1 / r."""
    return ((HUBS + 1.0) ** random.random(count)).astype(np.int64) - 1


def some_regulars(random: np.random.Generator, count: int) -> Array:
    """A milder tail: rank r in proportion to 1 / sqrt(r)."""
    return HUBS + (REGULARS * random.random(count) ** 2).astype(np.int64)


def _noise(seed: int, numbers: Array, words: int) -> Array:
    """(len(numbers), words) of SplitMix64. No two numbers share a word."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    counter = numbers.astype(np.uint64)[:, None] * np.uint64(8) + np.arange(words, dtype=np.uint64)
    word = counter * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        word ^= word >> np.uint64(shift)
        word *= np.uint64(factor)
    return (word ^ (word >> np.uint64(31))).astype("<u8", copy=False)


def _column(prefix: str, letters: Array) -> pa.LargeStringArray:
    text = np.empty((len(letters), len(prefix) + letters.shape[1]), np.uint8)
    text[:, : len(prefix)] = np.frombuffer(prefix.encode(), np.uint8)
    text[:, len(prefix) :] = letters
    offsets = np.arange(len(text) + 1, dtype=np.int64) * text.shape[1]
    return pa.LargeStringArray.from_buffers(
        len(text), pa.py_buffer(offsets), pa.py_buffer(text.ravel())
    )
