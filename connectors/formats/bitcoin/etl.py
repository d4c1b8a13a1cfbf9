"""bitcoin-etl's transactions, which are also the rows of BigQuery's `crypto_bitcoin`."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from msgspec import Struct, field

from connectors.formats import limits
from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Coin,
    Height,
    Layout,
    Output,
    Satoshi,
    Transaction,
    Unresolved,
    satoshi_of,
    satoshi_of_each,
)
from connectors.formats.bitcoin.scripts import SCRIPT_PREFIX, is_bare_multisig, name_of_addresses
from connectors.formats.problems import RecordError, quoted
from connectors.formats.times import parse_time

_INVENTED = "nonstandard"
_HAS_ONE_ADDRESS = frozenset(
    "pubkeyhash scripthash witness_v0_keyhash witness_v0_scripthash witness_v1_taproot".split()
)
_WHOLE, _DECIMAL = {int}, {float}
_DUST_SATOSHI = 294  # nodes relay no smaller payment
_FORK_TIME = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")

_Amount = Satoshi | float | str | None  # BigQuery writes its numbers as text


class _Input(Struct, gc=False):
    addresses: list[str] | None = None
    address: str | None = None
    value: _Amount = None
    type: str | None = None
    txid: str | None = field(name="spent_transaction_hash", default=None)
    vout: int | None = field(name="spent_output_index", default=None)


class _Output(Struct, gc=False):
    value: _Amount
    addresses: list[str] | None = None
    address: str | None = None
    script_hex: str | None = None
    script_type: None = None  # refuses BlockCypher's outputs
    type: str | None = None


class Record(Struct, gc=False):
    hash: str
    outputs: list[_Output]
    inputs: list[_Input] | None = None
    block_number: Height | None = None
    block_hash: str | None = None
    block_timestamp: float | str | None = None
    is_coinbase: bool | None = None


def matches(record: Collection[str]) -> bool:
    return "outputs" in record and "hash" in record


def transactions(record: Record) -> tuple[Transaction]:
    inputs = [] if record.is_coinbase else record.inputs or []
    listed: list[Any] = [*inputs, *record.outputs]
    satoshi = [coin.value for coin in listed]
    types = {*map(type, satoshi)}
    if types == _DECIMAL and satoshi[-1] % 1:
        satoshi = satoshi_of_each(satoshi)
    elif types != _WHOLE:
        satoshi = _satoshi(satoshi, record.block_timestamp)
    coins = list(map(_coin, listed, satoshi))
    time, height = record.block_timestamp, record.block_number
    return (
        Transaction(
            record.hash,
            time if type(time) is float else _time(time),
            UNKNOWN if height is None else height,
            record.block_hash,
            coins[: len(inputs)],
            coins[len(inputs) :],
            inputs,
            time is not None,
        ),
    )


def _coin(coin: _Input | _Output, value: int) -> Coin:
    if coin.type in _HAS_ONE_ADDRESS and coin.addresses and value >= 0:
        return Output(coin.addresses[0], None, value)
    return _spent(coin, value) if isinstance(coin, _Input) else _paid(coin, value)


def _spent(coin: _Input, value: int) -> Coin:
    """An input lacks the script of its coin, so any name but an address is a last resort."""
    name = name_of_addresses(coin.addresses) if coin.addresses else coin.address or ""
    if name.startswith(_INVENTED):
        name = SCRIPT_PREFIX + name.removeprefix(_INVENTED)
    if name and value >= 0 and coin.type != "multisig" and not name.startswith(SCRIPT_PREFIX):
        return Output(name, None, value)
    return Unresolved(value, name)


def _paid(coin: _Output, value: int) -> Output:
    if value == UNKNOWN:
        raise RecordError("an output has no value")
    name = name_of_addresses(coin.addresses) if coin.addresses else coin.address or ""
    script = "6a" if coin.script_hex is None and coin.type == "nulldata" else coin.script_hex
    if name.startswith(_INVENTED):
        name = SCRIPT_PREFIX + name.removeprefix(_INVENTED) if script is None else ""
    return Output("" if is_bare_multisig(script) else name, script, value)


def _satoshi(amounts: list[Any], time: object) -> list[int]:
    """Upstream counts in satoshi; some forks and data lakes write bitcoin, as decimals."""
    numbers = [_number(amount) if isinstance(amount, str) else amount for amount in amounts]
    known = [number for number in numbers if number is not None]
    if any(not 0 <= number <= limits.SATOSHI for number in known):
        raise RecordError("an amount is negative, or more than any chain has")
    in_bitcoin = float in map(type, known) and (
        any(number % 1 for number in known)
        or max(known) < _DUST_SATOSHI
        or (max(known) <= limits.BITCOIN_SATOSHI / 1e8 and _FORK_TIME.fullmatch(str(time)))
    )
    convert = satoshi_of if in_bitcoin else int
    return [UNKNOWN if number is None else convert(number) for number in numbers]


def _number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise RecordError(f"the amount {quoted(text)} is not a number") from None


@lru_cache(maxsize=64)
def _time(time: float | str | None) -> float:
    if isinstance(time, str):
        return parse_time(time)
    return math.nan if time is None else time


TRANSACTIONS = Layout("bitcoin-etl", "bitcoin-etl transactions", matches, Record, transactions)
