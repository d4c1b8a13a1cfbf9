"""The transfers that carried watched money. They are kept by name, so they outlive the window."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from streamd.findings.records import Transfer
from streamd.tracing.propagation.layout import POOLED, UNSPENT


@dataclass(slots=True, eq=False, repr=False)
class Move:
    """One origin's money on one transfer, and the end of a path. Paths share their beginnings."""

    transfer: Transfer
    previous: Move | None
    origin: str = ""
    amount: float = 0.0  # the traced part of the transfer, as the origin paid it
    credited: float = 0.0  # the part of that which its payee had not seen before
    hops: int = 0
    serial: int = -1  # of the record that it is part of
    by_coins: bool = False
    output: int = -1  # by the coin rule: its index in the transaction, and its whole value
    value: float = 0.0
    onward: int = POOLED  # the serial of the transaction that took it on; or one of layout.py
    repeats: bool = False  # an earlier move is on the same transfer
    taken_over: float = 0.0  # of a watched address's payment: what was traced money already
    rate: float = 1.0  # of the transfer's asset for one of the origin's, after a swap
    is_carried: bool = False  # it goes on from `previous` within one transaction

    @property
    def local(self) -> float:
        """The traced part of the transfer, in the transfer's own asset."""
        return self.amount * self.rate


class Journal:
    """Each origin's moves, every one after those that brought its money, and the unspent coins."""

    def __init__(self) -> None:
        self.moves: dict[str, list[Move]] = {}  # by origin
        self.unspent: dict[str, list[Move]] = {}  # by address, oldest first
        self.size = 0
        self._on: dict[Transfer, list[Move]] = {}  # the same moves, by transfer

    def add(self, moves: Iterable[Move]) -> None:
        """Append new moves."""
        for move in moves:
            self.moves.setdefault(move.origin, []).append(move)
            self._on.setdefault(move.transfer, []).append(move)
            self.size += 1
            if move.onward == UNSPENT:
                self.add_coin(move)

    def moves_on(self, transfer: Transfer) -> Sequence[Move]:
        """Every origin's moves on one transfer."""
        return self._on.get(transfer, ())

    def add_coin(self, move: Move) -> None:
        """List a move as an unspent coin of its payee."""
        self.unspent.setdefault(move.transfer.target, []).append(move)

    def keep_coins(self, names: Iterable[str], wanted: Callable[[Move], bool]) -> None:
        """At these addresses, drop from `unspent` the coins that are spent or not `wanted`."""
        for name in names:
            coins = [c for c in self.unspent.get(name, ()) if c.onward == UNSPENT and wanted(c)]
            if coins:
                self.unspent[name] = coins
            else:
                self.unspent.pop(name, None)

    def replace(self, origin: str, moves: list[Move]) -> None:
        """Keep only these of an origin's moves."""
        for move in set(self.moves.get(origin, ())).difference(moves):
            self._on[move.transfer].remove(move)
            if not self._on[move.transfer]:
                del self._on[move.transfer]
        self.size += len(moves) - len(self.moves.get(origin, ()))
        if moves:
            self.moves[origin] = moves
        else:
            self.moves.pop(origin, None)

    def evidence_of(
        self, origins: Collection[str], new: Sequence[Move]
    ) -> tuple[list[Transfer], int]:
        """The transfers of the `new` moves, and how many of them are new to these origins.

        Not all need be: a transfer can carry one origin's money ticks after it carried another's.
        """
        wanted, added = set(origins), set(new)
        transfers = dict.fromkeys(move.transfer for move in new)
        moves = [move for each in transfers for move in self._on[each] if move.origin in wanted]
        whole = transfers_among(moves)
        return whole, len(whole) - len(transfers_among(m for m in moves if m not in added))

    def shorten(self, size: int) -> None:
        """Cut the longest lists, from their oldest end, until about `size` moves are left."""
        origins = sorted(self.moves, key=lambda origin: (len(self.moves[origin]), origin))
        for done, origin in enumerate(origins):
            moves = self.moves[origin][-max(1, size // (len(origins) - done)) :]
            self.replace(origin, moves)
            size -= len(moves)


def steps_back(last: Move | None) -> Iterator[Move]:
    """The moves of a path, last first."""
    while last is not None:
        yield last
        last = last.previous


def path_of(last: Move | None) -> tuple[Transfer, ...]:
    """The transfers of a path, oldest first."""
    return tuple(move.transfer for move in steps_back(last))[::-1]


def transfers_among(moves: Iterable[Move]) -> list[Transfer]:
    """Each transfer once, whoever's money it carried, oldest first. Change is no transfer."""
    # Two payments can be equal in every field. One origin's money on both tells that there are two.
    found: dict[Transfer, int] = {}
    own = Counter((move.origin, move.transfer) for move in moves if not move.repeats)
    for (_, transfer), count in own.items():
        if transfer.source != transfer.target:
            found[transfer] = max(count, found.get(transfer, 0))
    return sorted(Counter(found).elements(), key=lambda transfer: transfer.time)
