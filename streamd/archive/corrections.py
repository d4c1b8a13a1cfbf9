"""Records that change what the archive holds: forks, deletes, upserts, and possible duplicates.

The window applies these to its own transfers. They may reach further back, so the archive applies
them again to all of its own. It looks up many at a time, and then takes them in their order.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.archive.layout import COINS, GROUP_NUMBERS
from connectors.archive.rows import Rows, chosen, ids_of, nodes_of, numbers
from connectors.arrays import strings
from connectors.events import UNNAMED_BLOCK, Kind, transaction_in
from streamd.archive.view import Confirmation, Edits, View, naming
from streamd.compute.kernels import Array
from streamd.graph.journal import Undone


class Change(NamedTuple):
    """A record that needs a look at earlier ones.

    Its `kind` is that of a delete, a retraction or an erasure; or else it has been added, and may
    repeat or replace an earlier record. With a `confirmation` it was not added.
    """

    before: int  # the row number from which on rows are later than it, or its own
    kind: int
    id: str
    source: str  # of its first row; "" if it has none
    target: str
    weight: float
    time: float
    confirmation: Confirmation | None = None


@dataclass(slots=True)
class _Record:
    """A record of the archive, as the changes so far have left it."""

    number: int
    kind: int
    id: str
    time: float
    height: int
    block: int
    rows: dict[int, tuple[str, str, float]]  # by row number: source, target, weight
    stands: bool = True

    @property
    def is_transaction(self) -> bool:
        return Kind.TRANSACTION <= self.kind <= Kind.COINJOIN

    @property
    def is_unconfirmed(self) -> bool:
        return self.is_transaction and self.height < 0 and not self.block


_BY_ENDS = (Kind.DELETE, Kind.DELETE_NODE, Kind.RETRACT)


def corrections(view: View, changes: Sequence[Change | Undone], reread: int) -> dict[int, Edits]:
    """The edits, by group, that these changes call for. An `Undone.before` is a row number.

    Rows before the number `reread` may come again, as the source has begun anew. Only those are
    compared with a record that has no id; otherwise two such records are two payments.
    """
    book = _Book(_concerned(view, changes), reread)
    for change in changes:
        if isinstance(change, Undone):
            book.undo(change)
        elif change.kind in _BY_ENDS:
            book.delete(change)
        else:
            book.compare(change)
    return book.edits


def _concerned(view: View, changes: Sequence[Change | Undone]) -> Iterator[Rows]:
    """All the rows that the changes may touch, and a few more."""
    records = [it for it in changes if isinstance(it, Change)]
    forks = [it for it in changes if isinstance(it, Undone)]
    ids = {it.id for it in records if it.id and it.kind not in _BY_ENDS}
    ids = ids.union(*(it.ids for it in forks))
    ends = sorted({_ends(it) for it in records if not it.id or it.kind in _BY_ENDS})
    # An id is found by the transaction that it begins with, or else as it stands.
    groups = set().union(*view.groups_with([*{*ids, *map(transaction_in, ids)}]))
    sources, targets = (view.groups_with([it[side] for it in ends]) for side in (0, 1))
    for of_source, of_target in zip(sources, targets, strict=True):
        groups |= set(of_source) & set(of_target)
    heights = [it.height for it in forks if it.block]
    if heights:
        groups.update(
            view.groups_of(
                part
                for part in view.manifest.parts
                if part.heights and any(part.heights[0] <= it <= part.heights[1] for it in heights)
            )
        )
    wanted_ids, payers = strings(ids), strings([source for source, _ in ends])
    payees = strings([target for _, target in ends])
    deleted = strings([it.source for it in records if it.kind == Kind.DELETE_NODE])
    blocks = np.array([it.block for it in forks if it.block], np.uint64)

    def is_concerned(table: pa.Table) -> Array:
        columns = {"id": ids_of(table)}
        if "source" in table.schema.names and ends:
            columns |= {side: nodes_of(table, side) for side in ("source", "target")}
        named = pa.Table.from_arrays(list(columns.values()), list(columns))
        found = naming(named, ["source"], payers) & naming(named, ["target"], payees)
        found |= naming(named, ["id"], wanted_ids) | naming(named, ["source", "target"], deleted)
        return found | np.isin(_block_keys(table), blocks)

    return (chosen(rows, is_concerned) for _, rows in view.read(groups))


def _ends(change: Change) -> tuple[str, str]:
    return change.source, change.source if change.kind == Kind.DELETE_NODE else change.target


def _block_keys(table: pa.Table) -> Array:
    """As in `graph.blocks`, a block that is known only by its height has a key made from that."""
    block, height = numbers(table, "block"), numbers(table, "height")
    return np.where((block == 0) & (height >= 0), (~height).view(np.uint64), block)


class _Book:
    """The records that some changes concern, and the edits that they have led to so far."""

    def __init__(self, pieces: Iterable[Rows], reread: int) -> None:
        self.edits: dict[int, Edits] = defaultdict(dict)
        self._reread = reread
        self._records: dict[int, _Record] = {}
        for rows in pieces:
            for name, table in rows.items():
                self._enter(table, has_ends=name != COINS)
        # By id, by block key, by node and by pair of nodes; each list in order of arrival.
        self._by: dict[object, list[_Record]] = defaultdict(list)
        for _, record in sorted(self._records.items()):
            pairs = {row[:2] for row in record.rows.values()}
            nodes = {(node,) for pair in pairs for node in pair}
            for key in (record.id, record.block, *pairs, *nodes):
                self._by[key].append(record)

    def _enter(self, table: pa.Table, *, has_ends: bool) -> None:
        heads = zip(
            *(numbers(table, name).tolist() for name in ("record", "kind")),
            ids_of(table).to_pylist(),
            *(numbers(table, name).tolist() for name in ("seconds", "height")),
            _block_keys(table).tolist(),
            strict=True,
        )
        owners = [self._records.setdefault(it[0], _Record(*it, {})) for it in heads]  # type: ignore[call-arg]
        if has_ends:
            ends = (nodes_of(table, side).to_pylist() for side in ("source", "target"))
            rows = zip(*ends, numbers(table, "amount").tolist(), strict=True)
            for owner, row, values in zip(
                owners, numbers(table, "row").tolist(), rows, strict=True
            ):
                owner.rows[row] = values

    def _earlier(self, key: object, before: int) -> list[_Record]:
        """The standing records under a key, from before a row number, the latest first."""
        return [it for it in reversed(self._by.get(key, ())) if it.stands and it.number < before]

    def _remove(self, record: _Record, rows: Iterable[int] | None = None) -> None:
        """Take back a record or some of its rows. Its coins, if any, go either way."""
        edits = self.edits[record.number // GROUP_NUMBERS]
        for row in list(record.rows if rows is None else rows):
            edits[row] = None
            del record.rows[row]
        if record.is_transaction:
            edits[record.number] = None
        record.stands = bool(record.rows)

    def _confirm(self, record: _Record, confirmation: Confirmation) -> None:
        edits = self.edits[record.number // GROUP_NUMBERS]
        for row in (record.number, *record.rows):
            if edits.get(row, confirmation) is not None:
                edits[row] = confirmation
        record.height = -1 if confirmation.height is None else confirmation.height
        record.block = confirmation.block or (~record.height) % 2**64
        self._by[record.block].append(record)

    def undo(self, undone: Undone) -> None:
        """A fork or a double spend."""
        for record in self._earlier(undone.block, undone.before) if undone.block else ():
            if record.id in undone.kept:
                self._confirm(record, Confirmation(None, UNNAMED_BLOCK, None))
            elif record.block == undone.block:
                self._remove(record)
        for id in undone.ids:
            for record in self._earlier(id, undone.before):
                # The transfers that share another kind of id may lie in different blocks.
                if record.is_transaction or record.block == UNNAMED_BLOCK:
                    self._remove(record)
                    break

    def delete(self, change: Change) -> None:
        """A deleted edge or node, or a retraction: by the rules of `graph.ingest`."""
        pair = change.source, change.target
        if change.kind == Kind.RETRACT:
            found = [
                (record, row, weight == change.weight)
                for record in self._earlier(pair, change.before)
                if not change.id or (record.id == change.id and record.kind == Kind.TRANSFER)
                for row, (*ends, weight) in reversed(record.rows.items())
                if tuple(ends) == pair
            ]
            best = [it for it in found if it[2]] or (found if change.id else [])
            for record, row, _ in best[:1]:
                self._remove(record, [row])
            return
        is_node = change.kind == Kind.DELETE_NODE
        for record in self._earlier(pair[:1] if is_node else pair, change.before):
            rows = record.rows.items()
            hit = [row for row, it in rows if (pair[0] in it[:2] if is_node else it[:2] == pair)]
            if hit and record.time <= change.time:
                self._remove(record, hit)

    def compare(self, change: Change) -> None:
        """An erasure, a confirmation, or a record that may repeat or replace an earlier one."""
        own = self._records.get(change.before)
        if change.id:
            earlier = self._earlier(change.id, change.before)
        else:
            earlier = self._earlier((change.source, change.target), self._reread)
        if change.confirmation:
            for record in earlier:
                if record.is_unconfirmed:
                    self._confirm(record, change.confirmation)
        elif change.kind == Kind.ERASE or own is None:
            for record in earlier if change.kind == Kind.ERASE and change.id else ():
                if record.kind == Kind.UPSERT:
                    self._remove(record)
        elif first := next((it for it in earlier if _repeats(own, it)), None):
            if first.is_unconfirmed and not own.is_unconfirmed:
                first, own = own, first  # the one with a block says more
            self._remove(own)
        elif change.kind == Kind.UPSERT and change.id:
            for record in earlier:
                if record.kind == Kind.UPSERT:
                    self._remove(record)


def _repeats(record: _Record, earlier: _Record) -> bool:
    """Whether a record is a duplicate of an earlier one with its id: see `EventBatch`."""
    if record.id and record.is_transaction:
        return earlier.is_transaction and (bool(record.rows) or record.height == earlier.height)
    is_timed = record.kind == Kind.UPSERT or not record.id
    return (
        (record.kind, record.id) == (earlier.kind, earlier.id)
        and list(record.rows.values())[:1] == list(earlier.rows.values())[:1]
        and (record.time == earlier.time or not is_timed)
    )
