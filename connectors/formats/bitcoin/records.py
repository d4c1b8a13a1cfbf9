"""A transaction as every Bitcoin format hands it on."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import Annotated, Any, NamedTuple, Protocol

from msgspec import Meta, Struct

from connectors.formats import limits
from connectors.formats.bitcoin.scripts import name_of_addresses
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


class Layout(NamedTuple):
    """A kind of JSON record that holds transactions."""

    format: str  # as `--format` calls it
    label: str
    matches: Callable[[Mapping[str, Any]], bool]
    type: Any  # the struct to decode it to, which must refuse the records of every other layout
    transactions: Callable[[Any], Sequence[Transaction]]


def first_in(record: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The object that a record's list of this name starts with; empty if there is none."""
    listed = record.get(name)
    return listed[0] if isinstance(listed, list) and listed and isinstance(listed[0], dict) else {}


def spent_from(addresses: list[str] | None, value: int) -> Coin:
    """The coin of an input that lists addresses. Several of them do not tell whose it is."""
    name = name_of_addresses(addresses) if addresses else ""
    is_known = name and value >= 0 and len(addresses or ()) == 1
    return Output(name, None, value) if is_known else Unresolved(value, name)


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
