"""The flags that a node named `ADDRESS@ASSET` gets from its name."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers, strings, to_numpy
from connectors.assets import ZERO_ADDRESSES, is_asset
from streamd.compute.kernels import Array
from streamd.graph.layout import EDGE, NO_SERVICE, OTHER_ASSET, SERVICE, WATCHED
from streamd.graph.names import NUMBERS, look_up
from streamd.graph.storage import Storage
from streamd.graph.text import LENGTH_BITS, as_column, encoded

INHERITED = WATCHED | SERVICE | NO_SERVICE  # an address has these in every asset
_ZERO_ADDRESSES = encoded(ZERO_ADDRESSES)


def flag_assets(storage: Storage, names: pa.LargeStringArray, nodes: Array) -> None:
    """Flag these (n,) nodes, which must be done before any of them gets a row."""
    offsets, text = string_buffers(names)
    qualified = storage.has_qualified_names and (text[offsets[0] : offsets[-1]] == ord("@")).any()
    if qualified:
        storage.intern(strings(ZERO_ADDRESSES))
    flags = storage.arrays.adjacency.nodes["flags"]
    zero, _ = look_up(storage.names, *_ZERO_ADDRESSES, create=False)
    flags[zero[zero >= 0]] |= SERVICE
    if qualified:
        nodes, owners, _ = _parts(storage, nodes[flags[nodes] & OTHER_ASSET == 0])
        addresses, _ = look_up(storage.names, *string_buffers(owners), create=False)
        inherited = np.where(addresses >= 0, flags[addresses] & INHERITED, 0)
        flags[nodes] |= (inherited | OTHER_ASSET).astype(flags.dtype)


def in_other_assets(storage: Storage, addresses: list[str]) -> Array:
    """The nodes `ADDRESS@ASSET` of these addresses. It looks at every node of another asset."""
    flags = storage.arrays.adjacency.nodes["flags"][: storage.names.used[NUMBERS]]
    # A node that only a mark keeps has lost its other flags.
    candidates = np.flatnonzero(flags & (OTHER_ASSET | INHERITED))
    nodes, owners, _ = _parts(storage, candidates)
    if not len(nodes):
        return nodes
    import pyarrow.compute as pc

    return nodes[to_numpy(pc.is_in(owners, strings(addresses)), np.bool_)]


def totals(storage: Storage) -> dict[str, float]:
    """The sum of the transfers in each asset other than the main one."""
    flags, log = storage.arrays.adjacency.nodes["flags"], storage.arrays.log
    if not (flags & OTHER_ASSET).any():
        return {}
    source, weight, state = (
        c[: storage.scalars["end"]] for c in (log.source, log.weight, log.state)
    )
    other = (state >= EDGE) & (flags[source] & OTHER_ASSET != 0)
    nodes, _, suffixes = _parts(storage, np.unique(source[other]))
    if not len(nodes):
        return {}
    encoded_assets = suffixes.dictionary_encode()
    codes = to_numpy(encoded_assets.indices, np.int32)[np.searchsorted(nodes, source[other])]
    sums = np.bincount(codes, weight[other]).tolist()
    return dict(sorted(zip(encoded_assets.dictionary.to_pylist(), sums, strict=True)))


def _parts(
    storage: Storage, nodes: Array
) -> tuple[Array, pa.LargeStringArray, pa.LargeStringArray]:
    """Those of the nodes whose names end in an asset, with their addresses and their assets."""
    offsets, text = string_buffers(as_column(storage.names.spans[nodes], storage.names.text))
    signs = np.append(-1, np.flatnonzero(text[: offsets[-1]] == ord("@")))
    last = signs[np.searchsorted(signs, offsets[1:]) - 1]
    rows = np.flatnonzero(last > offsets[:-1])
    start, sign, stop = offsets[rows], last[rows], offsets[rows + 1]
    suffixes = ((sign + 1) << LENGTH_BITS) | (stop - sign - 1)
    known = np.zeros(0, np.bool_)
    if len(rows):
        distinct = as_column(suffixes, text).dictionary_encode()
        verdicts = np.array(
            [is_asset(each, storage.assets) for each in distinct.dictionary.to_pylist()]
        )
        known = verdicts[to_numpy(distinct.indices, np.int32)]
    addresses = (start << LENGTH_BITS) | (sign - start)
    return nodes[rows[known]], as_column(addresses[known], text), as_column(suffixes[known], text)
