"""Our addresses: those of the files, and those that were added one at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from connectors.addresses import same_owner
from connectors.assets import split
from connectors.own import MOST_WITH_TWINS, NO_ADDRESSES, OwnAddresses, names_assets
from streamd.compute.kernels import Array
from streamd.graph.reading import Role
from streamd.graph.spellings import FormerNames, column_as_stored, possible_names
from streamd.graph.text import encoded, hashes_of

if TYPE_CHECKING:
    from streamd.graph.window import Graph


class NewAddresses(NamedTuple):
    """Files that were read again, and how they differ from those in force."""

    listed: OwnAddresses
    gained: pa.LargeStringArray
    lost: pa.LargeStringArray


class Ours:
    """Any thread may ask and `note`. Only the thread that drives the graph calls the rest."""

    def __init__(self, listed: OwnAddresses, added: OwnAddresses, former: FormerNames) -> None:
        self.listed, self._added, self._former = listed, added, former
        self._since: dict[str, str | None] = {}  # changes to `_added`; None for a removal
        self._since_in_one_asset: set[str] = set()  # those of them that are `ADDRESS@ASSET`
        self._nodes_since: set[str] = set()  # the names that their nodes may have
        self._hashed: tuple[OwnAddresses, Array] | None = None  # see `_hashes`
        self.revision = 0  # rises with each change that the graph is told of
        self._graph: Graph | None = None
        self._address_of: Callable[[str], str] = lambda name: split(name, {})[0]

    @property
    def is_empty(self) -> bool:
        """Whether no address has been ours since the start."""
        return not (len(self.listed) or len(self._added) or self._since)

    def count(self) -> int:
        change = sum(
            (customer is not None) - (self._added.customer_of(address) is not None)
            for address, customer in self._since.copy().items()
            if self.listed.customer_of(address) is None
        )
        return len(self.listed) + len(self._added.not_in(self.listed)) + change

    def customer_of(self, name: str) -> str | None:
        """None if the node is not ours, and "" if it has no customer."""
        for address in dict.fromkeys((*same_owner(name), *same_owner(self._address_of(name)))):
            is_changed = address in self._since
            added = self._since[address] if is_changed else self._added.customer_of(address)
            listed = None if added else self.listed.customer_of(address)
            if added is not None or listed is not None:
                return added or listed or ""
        return None

    def among(self, names: Sequence[str]) -> list[str]:
        """Those of these nodes that `mark` would name. Hashes rule out nearly all others."""
        hashes, known = hashes_of(*encoded(names)), self._hashes()
        is_known = known[known.searchsorted(hashes)] == hashes
        likely = {*compress(names, is_known.tolist()), *self._nodes_since.intersection(names)}
        return sorted(name for name in likely if self.customer_of(name) is not None)

    def note(self, address: str, customer: str | None) -> None:
        """Add an address, or with None remove one that was added. `mark_noted` tells the graph."""
        self._since[address] = customer
        self._nodes_since.update(possible_names(address, self._former))
        if "@" in address:
            self._since_in_one_asset.add(address)

    def mark(self, graph: Graph) -> None:
        """Give them all their role in the graph, which later changes then reach too."""
        self._graph, self._address_of = graph, graph.address_of
        for each in (self.listed, self._added):
            graph.mark(self._nodes(each.addresses), Role.OWN)
        self.mark_noted(self._since.copy())

    def mark_noted(self, addresses: Iterable[str]) -> None:
        """Bring the graph up to date with what is now known of these addresses."""
        if self._graph is None:
            return
        self.revision += 1
        is_ours = {address: self.customer_of(address) is not None for address in addresses}
        if lost := [address for address in is_ours if not is_ours[address]]:
            # Unmarking an address covers every asset, in one of which it may still be ours.
            named = [*self._since_in_one_asset]
            named += [
                n for it in lost for own in (self.listed, self._added) for n in own.in_one_asset(it)
            ]
            is_ours |= {name: True for name in named if self.customer_of(name) is not None}
        for on in (False, True):
            names = [
                n for it in is_ours if is_ours[it] == on for n in possible_names(it, self._former)
            ]
            self._graph.mark(names, Role.OWN, on)

    def prepare(self, listed: OwnAddresses) -> NewAddresses:
        """The slow part of a reload, for any thread. `replace` takes the result."""
        new, old = (NO_ADDRESSES,) * 2 if listed is self.listed else (listed, self.listed)
        return NewAddresses(listed, new.not_in(old), old.not_in(new))

    def replace(self, new: NewAddresses) -> None:
        self.listed, self.revision = new.listed, self.revision + 1
        if self._graph is None:
            return
        self._graph.mark(self._nodes(new.gained), Role.OWN)
        is_simple = not (len(self._added) or self._since or self.listed.names_assets)
        if len(new.lost) <= MOST_WITH_TWINS or not is_simple or names_assets(new.lost):
            self.mark_noted(new.lost.to_pylist())  # some may still be ours, for another reason
        else:
            self._graph.mark(column_as_stored(new.lost, self._former), Role.OWN, on=False)

    def _hashes(self) -> Array:
        """Those of the nodes of `listed` and `_added`, sorted, and then the largest number."""
        if (hashed := self._hashed) is None or hashed[0] is not self.listed:
            listed, last = self.listed, np.array([np.iinfo(np.uint64).max], np.uint64)
            each = [hashes_of(*encoded(self._nodes(it.addresses))) for it in (listed, self._added)]
            hashed = self._hashed = listed, np.sort(np.concatenate([*each, last]))
        return hashed[1]

    def _nodes(self, addresses: pa.LargeStringArray) -> Iterable[str]:
        if len(addresses) > MOST_WITH_TWINS:
            return column_as_stored(addresses, self._former)
        return [name for it in addresses.to_pylist() for name in possible_names(it, self._former)]
