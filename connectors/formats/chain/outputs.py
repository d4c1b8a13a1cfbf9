"""The outputs of recent transactions, for inputs that say only which one they spend."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Iterator

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import offsets_of, strings
from connectors.coins import Outputs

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
