"""Finds nodes by name, and the same node in two snapshots, without a dictionary of names."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamd.compiled import Array
from streamd.graph.text import hash_column
from streamd.saved import string_buffers


def name_keys(names: pa.LargeStringArray) -> Array:
    """A 64-bit hash of each name."""
    keys = np.empty(len(names), np.uint64)
    hash_column(*string_buffers(names), keys)
    return keys


class NameIndex(NamedTuple):
    keys: Array  # uint64, ascending
    nodes: Array  # the node of each key

    @classmethod
    def of(cls, keys: Array) -> NameIndex:
        nodes = np.argsort(keys)
        ordered = keys[nodes]
        if (ordered[1:] == ordered[:-1]).any():  # only a stable sort is the same on every machine
            nodes = np.argsort(keys, kind="stable")
        return cls(ordered, nodes.astype(np.int32))

    def find(self, keys: Array) -> Array:
        """The node of each key, or -1."""
        if len(self.keys) == 0:
            return np.full(len(keys), -1, np.int64)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.nodes[places], np.int64(-1))

    def positions_in(self, other: NameIndex) -> Array:
        """For each node, its number in `other`, or -1."""
        positions = np.empty(len(self.keys), np.int64)
        positions[self.nodes] = other.find(self.keys)
        return positions
