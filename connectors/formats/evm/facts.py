"""What one of a node's answers says of one transaction, and how several answers add up."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

# Amounts are decimal text, since they may have 256 bits. Addresses and hashes are in lower case.


class Call(Struct, array_like=True, gc=False):
    """A call that carried coins or that failed. The outermost call is kept in any case."""

    path: tuple[int, ...]  # its place in the tree of calls; () is the outermost
    payer: str
    payee: str  # "" for a new contract whose address is not known
    amount: str
    failed: bool = False


class Event(Struct, array_like=True, gc=False):
    """A log that may stand for money. Wrapping is written as a transfer from or to the contract."""

    kind: Literal["transfer", "nft", "deposit", "withdrawal"]
    index: int  # in its block; -1 where the input does not say
    contract: str
    payer: str
    payee: str
    amount: str
    removed: bool = False  # its block has left the chain


class Place(Struct, frozen=True, gc=False):
    """A transaction's block. The defaults stand for what the input does not say."""

    hash: str = ""
    height: int = -1
    time: float | None = None
    parent: str = ""
    chain_id: int = 0

    def completed_by(self, other: Place) -> Place:
        """With what only the other knows."""
        if other is self:
            return self
        return Place(
            self.hash or other.hash,
            max(self.height, other.height),
            other.time if self.time is None else self.time,
            self.parent or other.parent,
            self.chain_id or other.chain_id,
        )


class Facts(Struct, array_like=True):
    """What is known of a transaction. The defaults stand for what the input does not say."""

    hash: str
    place: Place = Place()
    index: int = -1  # in its block
    signer: str = ""
    callee: str = ""  # or the contract that it created
    value: str | None = None  # the coins that the signer sent with it
    succeeded: bool | None = None
    has_receipt: bool = False
    calls: list[Call] = []
    events: list[Event] = []

    def add(self, other: Facts) -> None:
        """Take in what another answer says of the same transaction."""
        self.place = self.place.completed_by(other.place)
        self.index = max(self.index, other.index)
        self.signer, self.callee = self.signer or other.signer, self.callee or other.callee
        self.value = self.value or other.value
        self.succeeded = self.succeeded if other.succeeded is None else other.succeeded
        self.has_receipt |= other.has_receipt
        self.calls += other.calls
        self.events += other.events


def joined(parts: Iterable[Facts]) -> list[Facts]:
    """One record for each transaction: block after block, and in the order of each block.

    A part that names no block, as a call tree does not, joins its transaction in every block.
    """
    blocks: dict[str, dict[str, Facts]] = {}
    places: dict[str, Place] = {}
    blocks_of: dict[str, list[Facts]] = {}
    nameless: list[Facts] = []
    for part in sorted(parts, key=lambda part: not part.place.hash):
        block = part.place.hash
        if not part.hash:
            nameless.append(part)
            continue
        if block:
            places[block] = part.place.completed_by(places.get(block, part.place))
        transactions = blocks.setdefault(block, {})
        if part.hash not in transactions and (block or part.hash not in blocks_of):
            transactions[part.hash] = Facts(part.hash)
            blocks_of.setdefault(part.hash, []).append(transactions[part.hash])
        for facts in [transactions[part.hash]] if block else blocks_of[part.hash]:
            facts.add(part)
    whole: list[Facts] = []
    for block, transactions in blocks.items():
        for facts in transactions.values():
            facts.place = places.get(block, facts.place)
        whole += sorted(transactions.values(), key=_order)
    return whole + nameless


def _order(facts: Facts) -> tuple[int, float]:
    return facts.place.height, math.inf if facts.index < 0 else facts.index
