"""The assets of the window: a record for each, and which nodes are in it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from msgspec.structs import replace

from connectors.arrays import string_buffers, to_numpy
from connectors.assets import ZERO_ADDRESSES, AssetRecord, is_asset, unit_without_symbol
from connectors.known_tokens import KNOWN_TOKENS, known_token
from streamd.compute.kernels import Array
from streamd.graph.layout import EDGE, INHERITED, OTHER_ASSET, Log
from streamd.graph.memory import grown
from streamd.graph.name_text import NameList
from streamd.graph.names import Names, look_up
from streamd.graph.text import LENGTH_BITS, as_column, encoded, hashes_of

# Alerts outlive the window and still need their units, so a few unused assets are remembered.
MOST_UNUSED = 200


class Forgeable(NamedTuple):
    """For each of some nodes, what kind of token it is in: (n,) bool each."""

    is_forgeable: Array  # one that nobody vouches for
    is_counterfeit: Array  # and which imitates a known one


class Assets:
    """An asset is entered with its first node, and goes some time after its last."""

    def __init__(self) -> None:
        # By what follows the @ in its nodes' names, or "" for the main asset.
        self.records: dict[str, AssetRecord] = {}
        # For each node in another asset than the main one, else 0: two hashes of its name's parts.
        self._asset, self._address = np.zeros(16, np.uint64), np.zeros(16, np.uint64)
        self._names: dict[int, str] = {}  # of the assets in use, by hash
        self._nodes: Counter[int] = Counter()  # how many each of them has
        self._unused: dict[str, None] = {}  # longest unused first
        self.listed: frozenset[str] = frozenset()  # contracts that the user vouches for

    @property
    def hashes(self) -> tuple[Array, Array, Array]:
        """Those of each node's address and asset, 0 in the main asset; and the zero address's."""
        return self._address, self._asset, _zero_address()

    def grow(self, used: int, capacity: int) -> None:
        """Follow the node table to a larger capacity."""
        self._asset, self._address = (
            grown(a, used, capacity) for a in (self._asset, self._address)
        )

    def update(self, declared: Mapping[str, AssetRecord]) -> None:
        """Take what a batch says of assets that are known already. A unit, once given, stays."""
        for name, record in declared.items():
            known = self.records.get(name)
            if known is None and not name:
                self.records[name] = record
            elif known and known != record and not record.is_bare and not _is_raw(known):
                takes_unit = known.is_bare or "counterfeit" in (known.standing, record.standing)
                self.records[name] = record if takes_unit else replace(record, unit=known.unit)

    def note_raw_units(self, main_unit: str) -> None:
        """Mark the known tokens that an earlier release has counted in their smallest unit."""
        for token in KNOWN_TOKENS:
            raw = (unit_without_symbol(token.contract), f"smallest units of {token.symbol}")
            stored = self.records.get(token.contract, AssetRecord()).unit
            for name, unit in (("", main_unit), (token.contract, stored)):
                if unit.startswith(raw):
                    self.records[name] = AssetRecord(unit, "", token.contract, "", 0, "known")

    def in_stored_units(
        self, weight: Array, nodes: Array, declared: Mapping[str, AssetRecord]
    ) -> Array:
        """The (m,) amounts that these nodes pay, each in the unit that its asset has here."""
        for name, record in declared.items():
            if record.scaled and _is_raw(self.records.get(name, record)):
                token = known_token(record.contract)
                own = self._asset[nodes] == (hashes_of(*encoded([name]))[0] if name else 0)
                raw = np.round(weight * 10.0 ** (token.decimals if token else 0))
                weight = np.where(own, raw, weight)
        return weight

    def is_forgeable(self, asset: str) -> bool:
        """Whether it is a token that nobody vouches for. To read one alone is to vouch for it."""
        record = self.records.get(asset) or AssetRecord.from_name(asset)
        is_chosen = not asset and record.standing != "counterfeit"
        return record.is_forgeable and not is_chosen and record.contract not in self.listed

    def of_nodes(self, nodes: Array) -> tuple[list[str], Array]:
        """The distinct assets of these (n,) nodes, and the place of each node's among them."""
        keys, codes = np.unique(self._asset[nodes], return_inverse=True)
        return [self._names.get(key, "") for key in keys.tolist()], codes

    def forgeable(self, nodes: Array) -> Forgeable:
        """For (n,) node numbers."""
        names, codes = self.of_nodes(nodes)
        is_forgeable = np.array([*map(self.is_forgeable, names)], np.bool_)
        fake = [it in self.records and self.records[it].standing == "counterfeit" for it in names]
        return Forgeable(is_forgeable[codes], (is_forgeable & np.array(fake, np.bool_))[codes])

    def address_hashes(self, nodes: Array) -> Array:
        """For (n,) node numbers, the hash of each one's address; 0 in the main asset."""
        return self._address[nodes]

    def enter(
        self, names: Names, flags: Array, nodes: Array, declared: Mapping[str, AssetRecord]
    ) -> None:
        """Give their asset, and their address's roles, to those of these nodes that name one.

        It must be done before a node gets its first row.
        """
        nodes = np.unique(nodes[flags[nodes] & OTHER_ASSET == 0])
        named, addresses, suffixes = _parts(NameList(names.spans[nodes], names.text).column())
        distinct = suffixes.dictionary_encode()
        candidates, codes = distinct.dictionary.to_pylist(), to_numpy(distinct.indices, np.int32)
        are_assets = [name in declared or is_asset(name, self.records) for name in candidates]
        real = np.array(are_assets, np.bool_)[codes]
        nodes, codes, hashes = nodes[named][real], codes[real], hashes_of(*encoded(candidates))
        for code, count in Counter(codes.tolist()).items():
            name, key = candidates[code], int(hashes[code])
            self.records.setdefault(name, declared.get(name) or AssetRecord.from_name(name))
            self._unused.pop(name, None)
            self._names[key] = name
            self._nodes[key] += count
        owners, owner_hashes = look_up(names, *string_buffers(addresses), create=False)
        self._asset[nodes], self._address[nodes] = hashes[codes], owner_hashes[real]
        inherited = np.where(owners >= 0, flags[owners] & INHERITED, 0)[real]
        flags[nodes] |= (inherited | OTHER_ASSET).astype(flags.dtype)

    def leave(self, nodes: Array) -> None:
        """These nodes have been freed."""
        if not self._nodes:
            return
        nodes = nodes[self._asset[nodes] != 0]
        for key in self._asset[nodes].tolist():
            self._nodes[key] -= 1
            if not self._nodes[key]:
                del self._nodes[key]
                self._unused[self._names.pop(key)] = None
        self._asset[nodes] = self._address[nodes] = 0
        self._forget_unused()

    def saved(self) -> dict[str, AssetRecord]:
        """The records, with the unused ones last and in their order."""
        used = sorted(self.records.keys() - self._unused.keys())
        return {name: self.records[name] for name in (*used, *self._unused)}

    def load(self, records: Mapping[str, AssetRecord]) -> None:
        """Take up what `saved` gave, once the saved nodes have been entered."""
        self._unused = {name: None for name in records if name and name not in self.records}
        self.records |= records
        self._forget_unused()

    def nodes_of(self, addresses: Iterable[str], count: int) -> Array:
        """Among the first `count` nodes, those that these addresses have in other assets."""
        if not self._nodes:
            return np.zeros(0, np.int64)
        return np.flatnonzero(np.isin(self._address[:count], hashes_of(*encoded(addresses))))

    def totals(self, log: Log, end: int) -> dict[str, float]:
        """The sum of the transfers in each asset other than the main one."""
        if not self._nodes:
            return {}
        rows = np.flatnonzero(log.state[:end] >= EDGE)
        keys, codes = np.unique(self._asset[log.source[rows]], return_inverse=True)
        sums = zip(keys.tolist(), np.bincount(codes, log.weight[rows]).tolist(), strict=True)
        return dict(sorted((self._names[key], total) for key, total in sums if key))

    def _forget_unused(self) -> None:
        """Anyone can make a token, so those of unknown standing go before any other."""
        if (surplus := len(self._unused) - MOST_UNUSED) > 0:
            doubtful = ("unknown", "counterfeit")
            order = sorted(self._unused, key=lambda it: self.records[it].standing not in doubtful)
            for name in order[:surplus]:
                del self._unused[name], self.records[name]


def _is_raw(record: AssetRecord) -> bool:
    """Whether `note_raw_units` marked it. Its new amounts must then be in that unit too."""
    return record.standing == "known" and record.decimals == 0


@cache
def _zero_address() -> Array:
    return hashes_of(*encoded(ZERO_ADDRESSES[:1]))


def _parts(names: pa.LargeStringArray) -> tuple[Array, pa.LargeStringArray, pa.LargeStringArray]:
    """Which names have an @ after their start, and what stands before and after their last one."""
    offsets, text = string_buffers(names)
    signs = np.append(-1, np.flatnonzero(text[: offsets[-1]] == ord("@")))
    last = signs[np.searchsorted(signs, offsets[1:]) - 1]
    named = np.flatnonzero((last > offsets[:-1]) & (last + 1 < offsets[1:]))
    start, sign, stop = offsets[named], last[named], offsets[named + 1]
    before, after = (
        (start << LENGTH_BITS) | (sign - start),
        ((sign + 1) << LENGTH_BITS) | (stop - sign - 1),
    )
    return named, as_column(before, text), as_column(after, text)
