"""Nodes and records as compiled code can know them beyond the window: by hash, and by text.

A node's number is used again once it expires, and changes at a restart. Its keys do neither.
They are never 0.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.randomness import draw
from streamd.graph.name_text import hash_name
from streamd.graph.text import encoded, hashes_of


class Keys(NamedTuple):
    """`graph.keys`. It holds until the graph next changes."""

    spans: Array  # of each node's name in `text`: see name_text.py
    text: Array
    assets: Array  # for each node, the hash of its asset; 0 in the main one
    addresses: Array  # likewise, of its address
    id_spans: Array  # of each record's id in `id_text`, in the form that `ids.read_id` reads
    id_text: Array
    serials: Array  # of each record


@step
def address_key(keys: Keys, number: int) -> Any:
    """The same for an address's nodes in all assets."""
    if keys.assets[number]:
        return keys.addresses[number] | np.uint64(1)
    return hash_name(keys.text, keys.spans[number]) | np.uint64(1)


@step
def asset_key(keys: Keys, number: int) -> Any:
    """The same for all nodes of an asset."""
    return keys.assets[number] | np.uint64(1)


@step
def node_key(keys: Keys, number: int) -> Any:
    return draw(address_key(keys, number), asset_key(keys, number)) | np.uint64(1)


@lean_kernel
def _fill(keys: Keys, nodes: Array, found: Array) -> None:
    for at, number in enumerate(nodes):
        found[0, at], found[1, at] = node_key(keys, number), asset_key(keys, number)


def node_and_asset_keys(keys: Keys, nodes: Array) -> Array:
    """`node_key` and `asset_key` of each node number: (2, n) uint64."""
    found = np.empty((2, len(nodes)), np.uint64)
    _fill(keys, nodes.astype(np.int64), found)
    return found


def keys_of(addresses: Iterable[str]) -> Array:
    """The `address_key` of each address: (n,) uint64."""
    return hashes_of(*encoded(addresses)) | np.uint64(1)
