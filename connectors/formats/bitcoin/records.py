"""A transaction as every Bitcoin format hands it on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Annotated, Protocol

from msgspec import Meta, Struct

from connectors.formats import limits
from connectors.formats.problems import RecordError

Satoshi = Annotated[int, Meta(ge=0, le=limits.SATOSHI)]
Height = Annotated[int, Meta(ge=-1, le=2**62)]
UNKNOWN = -1  # an amount or a height
_MOST_COINS = limits.SATOSHI // 10**8


class Coin(Protocol):
    """An output. Formats whose own records fit are handed on without a copy."""

    @property
    def address(self) -> str | None: ...
    @property
    def script(self) -> str | None: ...  # hex
    @property
    def value(self) -> int: ...


class Output(Struct, gc=False):
    address: str | None
    script: str | None
    value: int


class Outpoint(Protocol):
    """The output that an input spends; None where the input does not say."""

    @property
    def txid(self) -> str | None: ...
    @property
    def vout(self) -> int | None: ...


class Spend(Struct, gc=False):
    """An `Outpoint`, for formats whose own inputs do not fit."""

    txid: str | None
    vout: int | None


class Unresolved(Struct, gc=False):
    """An input that does not say whose coin it spends. `fallback` is the best name at hand."""

    value: int = UNKNOWN
    fallback: str = ""
    address: None = None
    script: None = None


class Transaction(Struct, gc=False):
    id: str
    time: float  # NaN while unconfirmed
    height: int
    block: str | None
    inputs: Sequence[Coin]  # none in a coinbase
    outputs: Sequence[Coin]  # all of them, in order
    spends: Sequence[Outpoint] = ()  # one for each input, or none
    confirmed: bool = False  # needed only where neither height nor block says so
    parent: str | None = None  # the hash of the block before `block`
    alias: int = 0  # see `CoinColumns`


class Header(Transaction, gc=False):
    """Stands in for a block that brings no transaction."""

    stale: bool = False  # it is not in the main chain

    @classmethod
    def of(cls, hash: str, time: float, height: int, parent: str | None, stale: bool) -> Header:
        """The header of the block with this hash."""
        return cls(hash, time, height, hash, (), (), parent=parent, stale=stale)


def satoshi_of(bitcoins: float) -> int:
    """Exact: a double holds every amount of bitcoin to well within half a satoshi."""
    if not 0 <= bitcoins <= _MOST_COINS:
        raise RecordError(f"{bitcoins} is not an amount of bitcoin")
    return round(bitcoins * 1e8)


def satoshi_of_each(bitcoins: list[float]) -> list[int]:
    """As `satoshi_of`, with one check for all."""
    if not (min(bitcoins) >= 0 and sum(bitcoins) <= _MOST_COINS):
        return list(map(satoshi_of, bitcoins))
    return [round(amount * 1e8) for amount in bitcoins]


def time_or_nan(time: float | None) -> float:
    return math.nan if time is None else time


@lru_cache(maxsize=4096)
def block_key(block_hash: str | None) -> int:
    """64 bits that stand for a block's hash; 0 for none."""
    if not block_hash:
        return 0
    return int.from_bytes(blake2b(block_hash.lower().encode(), digest_size=8).digest()) | 1
