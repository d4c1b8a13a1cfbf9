"""The part of the archive that one question has pulled in so far."""

from __future__ import annotations

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.archive.layout import GROUP_NUMBERS, PART_GROUPS
from connectors.archive.rows import Rows, as_batch, together
from connectors.arrays import picked
from connectors.events import EventBatch, transaction_in
from streamd.archive import index
from streamd.archive.recent import RecentGroups, Tables
from streamd.archive.searching import SPENT, Searchable, hashed
from streamd.archive.view import View
from streamd.compute.kernels import Array

_CACHED_GROUPS = 128  # about a megabyte each
_SAMPLE_GROUPS = 32  # of a busy address; one with up to twice as many is read whole at once
_GROWTH = 3  # of a sample, each time that it does not show a service
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly between whole numbers
_MATTERS = 0.25  # of an answer
_LOOK_UPS = 256  # addresses at a time
_ROUND_SHARE, _ROUND_GROUPS = 1 / 8, 100  # of the reads that are left, and at least
_RECENT_PIECES = 32
_NO_PLACES = np.zeros(0, np.int64)


class Bounds(NamedTuple):
    """What one question may pull in."""

    groups: int  # read from the files, at a few milliseconds each
    rows: int  # in the scratch graph, at about 500 bytes each
    rounds: int  # of loading and asking again: one for each hop, or more
    whole_rows: int = 50_000  # an archive of up to so many rows is simply loaded whole


class _History:
    """Where an address's rows may lie, and how far they have been read."""

    def __init__(self, groups: list[int]) -> None:
        self.unread, self.is_sampled, self._sample = groups, False, _SAMPLE_GROUPS

    @property
    def is_long(self) -> bool:
        """Whether the next step takes only a sample of it."""
        return len(self.unread) > 2 * self._sample

    def next_groups(self) -> list[int]:
        """All that are unread, or a sample from all over its life.

        Every sample prefers the same groups, so that one read serves many busy addresses.
        """
        if not self.is_long:
            return self.unread
        groups = np.array(self.unread)
        return groups[np.argsort(groups * _GOLDEN_RATIO % 1)[: self._sample]].tolist()

    def mark_read(self, groups: Collection[int]) -> None:
        self.unread, self.is_sampled = sorted({*self.unread} - {*groups}), True
        self._sample *= _GROWTH


class Excerpt:
    """Whole transactions, in their order of arrival. It only grows."""

    def __init__(self, view: View, bounds: Bounds, shared: RecentGroups) -> None:
        """A group that `shared` holds counts as read too, so no answer depends on what it holds."""
        self._shared = shared
        self.row_count, self.is_whole = 0, False
        self._view, self._bounds, self._reads = view, bounds, 0
        self._optional_reads = _CACHED_GROUPS  # so an archive that fits there gets all it needs
        self._pieces: list[Rows] = []
        self._recent: list[Rows] = []  # pieces that may keep their whole groups in memory
        self._taken: dict[int, Array] = {}  # by group: the places of the records in the pieces
        self._histories: dict[str, _History] = {}
        self._cache: OrderedDict[int, Tables] = OrderedDict()
        if view.manifest.rows <= bounds.whole_rows:
            self._pieces = [rows for _, rows in view.read(view.groups_of(view.manifest.parts))]
            self.is_whole = True

    def batch(self) -> EventBatch:
        """All its records."""
        self._pieces, self._recent = [together([*self._pieces, *self._recent])], []
        return as_batch(self._pieces[0], self._view.manifest)

    def lacks(self, address: str, *, only_a_sample: bool = False) -> bool:
        """Whether more of an address's history is needed."""
        if (history := self._histories.get(address)) is None:
            return not self.is_whole
        return bool(history.unread) and not (only_a_sample and history.is_sampled)

    def add_origins(self, addresses: Sequence[str], since: float, until: float) -> None:
        """Load those that a question is about, with up to half of what it may read.

        Where that is too little, the latest rows between the two times come first.
        """
        parts = self._view.manifest.parts
        in_span = {it.number for it in parts if it.last_time >= since and it.first_time <= until}
        self._look_up(addresses := [it for it in addresses if self.lacks(it)])
        groups = {group for it in addresses for group in self._histories[it].unread}
        best = sorted(groups, key=lambda it: (it // PART_GROUPS in in_span, it), reverse=True)
        for first in range(0, min(len(best), self._bounds.groups // 2), _SAMPLE_GROUPS):
            if self.row_count >= self._bounds.rows // 2:
                break
            some = {*best[first : first + _SAMPLE_GROUPS]}
            self._add({it: [*some.intersection(self._histories[it].unread)] for it in addresses})

    def add_more(self, shares: Mapping[str, float], *, optional: bool) -> bool:
        """Load more of some of these addresses. False if the bounds allow nothing more.

        Each has the share of the answer that rests on it, and the largest come first. A round
        spends only a part of what is left, so that the main trail is followed to its end before
        the small branches near its start. Busy addresses wait until one matters or only they are
        left, since it takes little more to sample them all together than to sample one.

        What is `optional` gets only a few reads in all; groups that are in memory cost none.
        """
        left = self._bounds.groups - self._reads
        left = min(left, self._optional_reads) if optional else left
        reads = self._reads
        allowed = min(left, max(left * _ROUND_SHARE, _ROUND_GROUPS))
        addresses = list(shares) if self.row_count < self._bounds.rows else []
        plan: dict[str, list[int]] = {}
        to_read: set[int] = set()

        def fits(address: str, most: float) -> bool:
            groups = self._histories[address].next_groups()
            if len(to_read) + len(new := {*groups} - self._cache.keys() - to_read) > most:
                return False
            plan[address] = groups
            to_read.update(new)
            return True

        busy = []
        for at, address in enumerate(addresses):
            if address not in self._histories:
                self._look_up(addresses[at : at + _LOOK_UPS])
            if self._histories[address].is_long:
                busy.append(address)
            elif not fits(address, allowed if plan else left) and (plan or at >= _LOOK_UPS):
                break
        if busy and (not plan or shares[busy[0]] >= _MATTERS):
            for address in busy:
                fits(address, max(allowed, left / 2) if plan else left)
        self._add(plan)
        if optional:
            self._optional_reads = max(0, self._optional_reads - (self._reads - reads))
        return bool(plan)

    def add_transactions(self, ids: Iterable[str]) -> None:
        """Load these transactions, those that they spend from, and those that spend from them."""
        names = sorted({name for id in ids for name in (id, transaction_in(id)) if name})
        if self.is_whole or not names:
            return
        wanted, parents = hashed(names), set[str]()

        def choose(table: Searchable) -> Array:
            found = table.naming(wanted, "tx", "other_id")
            if table.has_coins:
                spent, owners = index.coin_field(table.rows, "inputs", "txid")
                parents.update(picked(spent, np.flatnonzero(found[owners])).to_pylist())
                found |= table.naming(wanted, SPENT)
            return found

        for group, tables in self._read(set().union(*self._view.groups_with(names))):
            self._take(group, tables, choose)
        spent = sorted(parents - {""})
        self._add_whole(set().union(*self._view.groups_with(spent)), hashed(spent))

    def _look_up(self, addresses: Sequence[str]) -> None:
        new = [it for it in addresses if it not in self._histories]
        self._histories |= zip(new, map(_History, self._view.groups_with(new)), strict=True)

    def _add(self, plan: Mapping[str, list[int]]) -> None:
        """Take the rows of these addresses in these groups, and the rest of their transactions."""
        by_group: dict[int, list[str]] = defaultdict(list)
        for address, groups in plan.items():
            self._histories[address].mark_read(groups)
            for group in groups:
                by_group[group].append(address)
        loose: dict[int, tuple[pa.Array, Array]] = {}
        for group, tables in self._read(by_group):
            names = by_group[group]
            new = self._take(group, tables, partial(Searchable.touching, addresses=hashed(names)))
            # A sample serves only to recognise a service, which needs no whole transactions.
            if not all(self._histories[it].unread for it in names):
                for name, rows in new.items():
                    if len(rows := rows[tables[name].may_share[rows]]):
                        loose[group] = tables[name].transactions_at(rows)
        self._complete(loose)

    def _complete(self, loose: Mapping[int, tuple[pa.Array, Array]]) -> None:
        """Take the rows that these groups' transactions have in other groups."""
        if not loose:
            return
        names, times = zip(*loose.values(), strict=True)
        ids = pa.concat_arrays(names)
        keys = index.keys_of(ids)
        own = keys | np.repeat(np.array([*loose], np.uint64), [*map(len, names)])
        found = self._view.entries_with(keys, np.concatenate(times))
        if others := index.groups_by_key(np.setdiff1d(found, own)):
            wanted = picked(ids, np.flatnonzero(np.isin(keys, np.array([*others], np.uint64))))
            self._add_whole(set().union(*others.values()), hashed(wanted))

    def _add_whole(self, groups: Collection[int], transactions: Array) -> None:
        """Take the rows that the transactions with these hashes have in these groups."""
        for group, tables in self._read(groups):
            self._take(group, tables, lambda table: table.naming(transactions, "tx"))

    def _take(
        self, group: int, tables: Tables, choose: Callable[[Searchable], Array]
    ) -> dict[str, Array]:
        """Add the chosen rows of a group with their records and transactions.

        Returns the places of the new ones in each table.
        """
        is_new = np.zeros(GROUP_NUMBERS, np.bool_)  # by the record's place in the group
        for table in tables.values():
            is_new[table.records[table.with_transactions(choose(table))]] = True
        taken = self._taken.get(group, _NO_PLACES)
        is_new[taken] = False
        self._taken[group] = np.concatenate([taken, is_new.nonzero()[0]])
        places = {name: is_new.take(it.records).nonzero()[0] for name, it in tables.items()}
        new = {name: rows for name, rows in places.items() if len(rows)}
        self._recent.append({name: tables[name].rows_at(rows) for name, rows in new.items()})
        self.row_count += sum(map(len, new.values()))
        if len(self._recent) >= _RECENT_PIECES:
            self._pieces.append(together(self._recent))
            self._recent = []
        return new

    def _read(self, groups: Collection[int]) -> Iterator[tuple[int, Tables]]:
        cached = {group: self._cache[group] for group in sorted(groups) if group in self._cache}
        yield from cached.items()
        self._reads += len(groups) - len(cached)
        for group, tables in self._shared.read(self._view, {*groups} - cached.keys()):
            self._cache[group] = tables
            if len(self._cache) > _CACHED_GROUPS:
                self._cache.popitem(last=False)
            yield group, tables
