"""Invented transactions between numbered addresses, and how they get their names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, offsets_of, ranges, string_column
from connectors.checksums import BASE32
from connectors.coins import SATOSHI_PER_BITCOIN, CoinColumns, Inputs, Outputs
from connectors.events import UNNAMED_BLOCK, EventBatch
from connectors.formats.bitcoin.edges import with_edges

# Addresses are numbers: the hubs, the regulars who reuse an address, then one-time addresses.
HUBS = 200
REGULARS = 500_000
OUTSIDE = 1 << 58  # added to a number, it gives that of a transaction that is not in the stream

_BECH32 = BASE32.encode() * 8  # a letter for each value of a byte


# A coin is output `vout` of the transaction numbered `parent`, and `value` is in BTC.
COIN = np.dtype([("owner", "i8"), ("value", "f8"), ("parent", "i8"), ("vout", "i8")])


class Transactions(NamedTuple):
    """`n` transactions, in any order."""

    number: Array  # (n,) int64, unique in the stream
    time: Array  # (n,)
    kind: Array  # (n,)
    input_count: Array  # (n,)
    output_count: Array  # (n,)
    inputs: Array  # COIN, end to end
    outputs: Array  # COIN, end to end

    @classmethod
    def concat(cls, parts: Sequence[Transactions]) -> Transactions:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, records: Array) -> Transactions:
        inputs = self.inputs.take(ranges(offsets_of(self.input_count), records)[1])
        outputs = self.outputs.take(ranges(offsets_of(self.output_count), records)[1])
        return Transactions._make((*(column[records] for column in self[:5]), inputs, outputs))

    def batch(self, seed: int) -> EventBatch:
        """With names and ids. They are confirmed, in blocks that are not named."""
        count, spent, paid = len(self.time), self.inputs, self.outputs
        inputs = Inputs(
            offsets_of(self.input_count),
            names_of(seed, spent["owner"]),
            _satoshi(spent),
            _ids(seed, spent["parent"]),
            spent["vout"].copy(),
            np.zeros(len(spent), np.bool_),
        )
        outputs = Outputs(
            offsets_of(self.output_count), names_of(seed, paid["owner"]), _satoshi(paid)
        )
        coins = CoinColumns(inputs, outputs, np.zeros(count, np.int64))
        records = self.kind, self.time, _ids(seed, self.number), -1, UNNAMED_BLOCK
        return with_edges(EventBatch.without_rows(*records, coins=coins, unit="BTC"))


def coins_of(owner: Array, value: Array, parent: Array, vout: Array | int = 0) -> Array:
    """COIN records in the shape of `owner`."""
    coins = np.zeros(owner.shape, COIN)
    coins["owner"], coins["value"], coins["parent"], coins["vout"] = owner, value, parent, vout
    return coins


def _satoshi(coins: Array) -> Array:
    return np.maximum(coins["value"] * SATOSHI_PER_BITCOIN, 1).astype(np.int64)


def _ids(seed: int, numbers: Array) -> pa.LargeStringArray:
    digits = np.frombuffer(_noise(seed, ~numbers, 4).tobytes().hex().encode(), np.uint8)
    return _column("", digits.reshape(-1, 64))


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
    return string_column(offsets, text.ravel())
