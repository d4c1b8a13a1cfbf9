"""What spends what: parents before their spenders, and the names and amounts of bare inputs."""

from __future__ import annotations

from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from dataclasses import replace

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import Array, byte_lengths, offsets_of, strings, to_arrow, to_numpy
from connectors.coins import ALIAS_PREFIX, CoinColumns, Outputs, owners
from connectors.events import EventBatch, Kind
from connectors.formats.bitcoin.edges import with_edges

UNRESOLVED_INPUTS = (
    "transaction inputs name no address and spend no output seen earlier, so their edges are "
    "missing; export with `bitcoin-cli getblock HASH 3`, or run `bitcoinetl enrich_transactions`"
)


_KEPT_WHILE_UNUSED = 50_000

_Coins = tuple[list[str], list[int]]  # the name and satoshi of each output
_decode_coins = msgspec.msgpack.Decoder(_Coins).decode


class SavedOutputs(msgspec.Struct, array_like=True):
    in_use: bool
    transactions: list[tuple[str, bytes]]


class RecentOutputs:
    """Holds the latest whole transactions that have at most `capacity` outputs between them.

    Most exports name every payer, so until the first look-up it keeps only a few batches, as they
    are, and indexes nothing.
    """

    def __init__(self, capacity: int) -> None:
        self.in_use = False
        self._capacity = capacity
        self._batches: deque[tuple[pa.LargeStringArray, Outputs]] = deque()
        self._packed: OrderedDict[str, bytes] = OrderedDict()
        self._size = 0
        self._unpacked: tuple[bytes, _Coins] = (b"", ([], []))

    def add(self, ids: pa.LargeStringArray, outputs: Outputs) -> None:
        """Remember the outputs of these transactions."""
        if self.in_use:
            for txid, packed, size in _pack(ids, outputs):
                self._insert(txid, packed, size)
            return
        self._batches.append((ids, outputs))
        self._size += len(outputs.name)
        while self._size - len(self._batches[0][1].name) > _KEPT_WHILE_UNUSED:
            self._size -= len(self._batches.popleft()[1].name)

    def add_one_by_one(self, ids: pa.LargeStringArray, outputs: Outputs) -> Iterator[int]:
        """Yields each transaction's index just before it is added, for `find` to look back."""
        self._start_using()
        for record, entry in enumerate(_pack(ids, outputs)):
            yield record
            self._insert(*entry)

    def find(self, txid: str, index: int) -> tuple[str, int] | None:
        """The name and satoshi of an output, or None if it is not among those held."""
        if (packed := self._packed.get(txid)) is None:
            return None
        if packed is not self._unpacked[0]:
            self._unpacked = packed, _decode_coins(packed)
        names, satoshi = self._unpacked[1]
        return (names[index], satoshi[index]) if 0 <= index < len(names) else None

    def _start_using(self) -> None:
        if not self.in_use:
            waiting, self.in_use, self._size = self._waiting(), True, 0
            self._batches.clear()
            for txid, packed, size in waiting:
                self._insert(txid, packed, size)

    def saved(self) -> SavedOutputs:
        if self.in_use:
            return SavedOutputs(True, list(self._packed.items()))
        return SavedOutputs(False, [(txid, packed) for txid, packed, _ in self._waiting()])

    def load(self, saved: SavedOutputs) -> None:
        self.in_use = saved.in_use
        coins = [_decode_coins(packed) for _, packed in saved.transactions]
        outputs = Outputs(
            offsets_of(np.array([len(names) for names, _ in coins], np.int64)),
            strings([name for names, _ in coins for name in names]),
            np.array([value for _, satoshi in coins for value in satoshi], np.int64),
        )
        self.add(strings([txid for txid, _ in saved.transactions]), outputs)

    def _waiting(self) -> list[tuple[str, bytes, int]]:
        """The same transactions, however they were cut into batches."""
        waiting = deque(entry for batch in self._batches for entry in _pack(*batch) if entry[2])
        size = self._size
        while size > _KEPT_WHILE_UNUSED:
            size -= waiting.popleft()[2]
        return list(waiting)

    def _insert(self, txid: str, packed: bytes, size: int) -> None:
        if txid in self._packed or not size:
            return
        self._packed[txid] = packed
        self._size += size
        while self._size > self._capacity:
            self._size -= len(_decode_coins(self._packed.popitem(last=False)[1])[0])


def _pack(ids: pa.LargeStringArray, outputs: Outputs) -> Iterator[tuple[str, bytes, int]]:
    names, satoshi = outputs.name.to_pylist(), outputs.satoshi.tolist()
    first = outputs.first.tolist()
    for txid, start, stop in zip(ids.to_pylist(), first, first[1:], strict=False):
        yield txid, msgspec.msgpack.encode((names[start:stop], satoshi[start:stop])), stop - start


class SavedSpending(msgspec.Struct, array_like=True):
    """A `Spending` as a source's position holds it."""

    outputs: SavedOutputs
    aliases: dict[str, str] = {}


class Spending:
    """Reads the batches of one chain, in order, and remembers their latest outputs."""

    def __init__(self, remembered_outputs: int) -> None:
        self._capacity = remembered_outputs
        self._outputs = RecentOutputs(remembered_outputs)
        self._aliases: dict[str, str] = {}  # the id of each

    def settle(self, batch: EventBatch) -> EventBatch:
        """The batch in spend order, its inputs resolved; `unresolved` counts those that are not."""
        if batch.coins is None or not len(batch):
            return batch
        batch = _in_spend_order(self._without_aliases(batch, batch.coins))
        assert batch.coins is not None
        if batch.coins.inputs.unresolved.any():
            batch = self._resolved(batch, batch.coins)
        else:
            self.remember(batch)
        assert batch.coins is not None
        inputs = batch.coins.inputs
        unknown = (byte_lengths(inputs.name) == 0) | (inputs.satoshi < 0)
        return replace(batch, unresolved=int(np.count_nonzero(unknown)))

    def remember(self, batch: EventBatch) -> None:
        """Let later inputs be resolved from the batch's outputs."""
        if batch.coins and len(batch.coins.outputs.name):
            self._outputs.add(batch.id, batch.coins.outputs)

    def saved(self) -> SavedSpending:
        """All that `load` needs to go on from here."""
        return SavedSpending(self._outputs.saved(), self._aliases)

    def load(self, saved: SavedSpending) -> None:
        """Go on from what `saved` gave."""
        self._outputs.load(saved.outputs)
        self._aliases = saved.aliases

    def _without_aliases(self, batch: EventBatch, coins: CoinColumns) -> EventBatch:
        if not coins.alias.any():
            return batch
        known = self._aliases
        for alias, id in zip(coins.alias.tolist(), batch.id.to_pylist(), strict=True):
            if alias:
                known[f"{ALIAS_PREFIX}{alias}"] = id
        txid = strings([known.get(name, name) for name in coins.inputs.txid.to_pylist()])
        if len(known) > 1.1 * self._capacity:
            self._aliases = dict([*known.items()][len(known) - self._capacity :])
        return replace(batch, coins=coins._replace(inputs=coins.inputs._replace(txid=txid)))

    def _resolved(self, batch: EventBatch, coins: CoinColumns) -> EventBatch:
        inputs, found = coins.inputs, []
        wanted = np.flatnonzero(inputs.unresolved)
        columns = wanted.tolist(), inputs.txid.take(to_arrow(wanted)).to_pylist()
        lookups = zip(*columns, inputs.vout[wanted].tolist(), strict=True)
        counts = np.bincount(owners(inputs)[wanted], minlength=len(batch)).tolist()
        names, satoshi = inputs.name.to_pylist(), inputs.satoshi.copy()
        for record in self._outputs.add_one_by_one(batch.id, coins.outputs):
            for _ in range(counts[record]):
                at, txid, vout = next(lookups)
                if output := self._outputs.find(txid, vout):
                    names[at], satoshi[at] = output
                    found.append(at)
        if not found:
            return batch
        unresolved = inputs.unresolved.copy()
        unresolved[found] = False
        inputs = inputs._replace(name=strings(names), satoshi=satoshi, unresolved=unresolved)
        batch = replace(batch, coins=coins._replace(inputs=inputs))
        changed = np.unique(owners(inputs)[found])
        order = np.arange(len(batch))
        order[changed] = len(batch) + np.arange(len(changed))
        return EventBatch.concat([batch, with_edges(batch.take(changed))]).take(order)


def has_bare_input_from(batch: EventBatch, ids: pa.LargeStringArray) -> bool:
    """Whether an input that lacks its name or amount spends from one of these transactions."""
    import pyarrow.compute as pc

    if not batch.coins or not batch.coins.inputs.unresolved.any():
        return False
    spent = batch.coins.inputs.txid.filter(to_arrow(batch.coins.inputs.unresolved))
    return bool(pc.any(pc.is_in(spent, value_set=ids)).as_py())


def _in_spend_order(batch: EventBatch) -> EventBatch:
    """Within each block, and each run of records without a height, parents go first."""
    import pyarrow.compute as pc

    height, is_header = batch.height, Kind.is_header(batch.kind)
    other_block = (batch.block[1:] != batch.block[:-1]) & (height[1:] >= 0)
    other_block |= (height[1:] != height[:-1]) | is_header[1:] | is_header[:-1]
    group = np.append(0, np.cumsum(other_block))
    # Where a block's transactions have times of their own, those give the order to start from.
    if ((batch.time[1:] < batch.time[:-1]) & ~other_block & (height[1:] >= 0)).any():
        batch = batch.take(np.lexsort((np.where(height >= 0, batch.time, 0), group)))
    assert batch.coins is not None
    ids = batch.id.dictionary_encode()
    spent = pc.index_in(batch.coins.inputs.txid, value_set=ids.dictionary)
    child = owners(batch.coins.inputs)[to_numpy(spent.is_valid(), np.bool_)]
    # An id may stand in several groups: unconfirmed, and in the blocks of a fork.
    keys, records = np.unique(group * len(batch) + to_numpy(ids.indices, np.int32), True)
    wanted = group[child] * len(batch) + to_numpy(spent.drop_null(), np.int32)
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    together = keys[places] == wanted
    child, parent = child[together], records[places[together]]
    return (
        batch.take(_parents_first(len(batch), child, parent)) if (parent > child).any() else batch
    )


def _parents_first(count: int, child: Array, parent: Array) -> Array:
    """The records in their order, except that each is preceded by its ancestors."""
    parents = defaultdict(list)
    for record, spent in zip(child.tolist(), parent.tolist(), strict=True):
        parents[record].append(spent)
    place: dict[int, int] = {}  # where a record goes: to the first of its descendants and itself
    finished = []
    for first in parents:
        stack = [] if first in place else [first]
        place.setdefault(first, first)
        while stack:
            if not (waiting := parents.get(stack[-1])):
                finished.append(stack.pop())
            elif (spent := waiting.pop()) > first and spent not in place:
                place[spent] = first
                stack.append(spent)
    places, turns = np.arange(count), np.zeros(count, np.int64)
    places[[*place]], turns[finished] = [*place.values()], np.arange(len(finished))
    return np.lexsort((turns, places))
