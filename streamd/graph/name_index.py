"""Finds nodes by name, and the same node in two snapshots, without a dictionary of names."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers
from streamd.compute.kernels import Array
from streamd.graph.memory import pieces
from streamd.graph.text import hashes_of

_STRETCH = 1 << 16  # keys


def name_keys(names: pa.LargeStringArray) -> Array:
    """A 64-bit hash of each name."""
    return hashes_of(*string_buffers(names))


def stable_order(keys: Array) -> Array:
    """A stable argsort of uint64 keys, several times as fast as NumPy's.

    A plain sort of each key's high bits, with its place below them, leaves little out of order.
    """
    places = np.uint64((1 << len(keys).bit_length()) - 1)
    packed = keys << np.uint64(64 - max(int(keys.max(initial=0)).bit_length(), 1))
    packed &= ~places
    for part in pieces(len(keys)):
        packed[part] |= np.arange(part.start, part.stop, dtype=np.uint64)
    packed.sort()
    # What is out of order has equal high bits, so it can be put right a stretch at a time.
    highs = packed[::_STRETCH] & ~places
    bounds = np.append(np.searchsorted(packed, highs), len(keys)).tolist()
    packed &= places
    order = packed.view(np.int64)
    for start, stop in pairwise(bounds):
        stretch = order[start:stop]
        ordered = keys[stretch]
        if (ordered[1:] < ordered[:-1]).any():
            stretch[:] = stretch[np.argsort(ordered, kind="stable")]
    return order


def rising_order(scores: Array) -> Array:
    """A stable argsort of floats that leaves NaN out."""
    bits = (scores + 0.0).view(np.uint64)
    for part in pieces(len(bits)):
        bits[part] ^= (bits[part].view(np.int64) >> 63).view(np.uint64) | np.uint64(1 << 63)
    missing = np.isnan(scores)
    bits[missing] = np.iinfo(np.uint64).max
    return stable_order(bits)[: len(scores) - np.count_nonzero(missing)]


def highest_places(values: Array, count: int) -> Array:
    """The places of the `count` highest values, ascending; of equal values, the first."""
    if not 0 < count < len(values):
        return np.arange(len(values) if count else 0)
    least = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > least)
    return np.sort(np.append(above, np.flatnonzero(values == least)[: count - len(above)]))


class NameIndex(NamedTuple):
    keys: Array  # uint64, ascending
    nodes: Array  # the node of each key

    @classmethod
    def of(cls, keys: Array) -> NameIndex:
        nodes = stable_order(keys)
        return cls(keys[nodes], nodes.astype(np.int32))

    def find(self, keys: Array) -> Array:
        """The node of each key, or -1."""
        if len(self.keys) == 0:
            return np.full(len(keys), -1, np.int64)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.nodes[places], np.int64(-1))

    def positions_in(self, other: NameIndex) -> Array:
        """For each node, its number in `other`, or -1."""
        positions = np.empty(len(self.keys), np.int32)
        for part in pieces(len(positions)):
            positions[self.nodes[part]] = other.find(self.keys[part])
        return positions

    def keys_by_node(self) -> Array:
        """What the index was made of."""
        keys = np.empty_like(self.keys)
        keys[self.nodes] = self.keys
        return keys
