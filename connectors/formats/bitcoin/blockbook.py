"""Blockbook's transactions, as Trezor's explorers serve them. It leaves out fields that are 0."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from connectors.formats import limits
from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Coin,
    Height,
    Layout,
    Output,
    Transaction,
    first_in,
    spent_from,
)
from connectors.formats.bitcoin.scripts import is_bare_multisig, name_of_addresses
from connectors.formats.problems import RecordError, quoted


class _Output(Struct, rename="camel", gc=False):
    value: str  # as text, unlike that of any other format
    addresses: list[str] | None = None
    is_address: bool = True
    hex: str | None = None


class _Input(Struct, rename="camel", gc=False):
    txid: str | None = None
    vout: int = 0
    value: str | None = None
    addresses: list[str] | None = None
    is_address: bool = True


class Record(Struct, rename="camel", gc=False):
    txid: str
    vin: list[_Input]
    vout: list[_Output]
    block_height: Height = UNKNOWN
    block_hash: str | None = None
    block_time: float = math.nan
    ethereum_specific: None = None  # refuses the chains of accounts, which a profile reads


def matches(record: Mapping[str, Any]) -> bool:
    """Whether it is a transaction of Blockbook's, on a chain of coins."""
    has_addresses = not {"addresses", "isAddress"}.isdisjoint(first_in(record, "vout"))
    return has_addresses and "ethereumSpecific" not in record


def transactions(record: Record) -> tuple[Transaction]:
    """The one transaction of the record."""
    spends = [spend for spend in record.vin if spend.txid or spend.value not in (None, "0")]
    confirmed = record.block_height > 0
    time, height = (record.block_time, record.block_height) if confirmed else (math.nan, UNKNOWN)
    inputs, outputs = [*map(_spent, spends)], [*map(_paid, record.vout)]
    return (Transaction(record.txid, time, height, record.block_hash, inputs, outputs, spends),)


def _spent(coin: _Input) -> Coin:
    value = UNKNOWN if coin.value is None else _satoshi(coin.value)
    return spent_from(coin.addresses if coin.is_address else None, value)


def _paid(coin: _Output) -> Output:
    """Where there is no address, `addresses` describes the script."""
    if coin.addresses and coin.is_address and not is_bare_multisig(coin.hex):
        return Output(name_of_addresses(coin.addresses), coin.hex, _satoshi(coin.value))
    is_data = any(text.startswith("OP_RETURN") for text in coin.addresses or ())
    return Output(None, coin.hex or ("6a" if is_data else None), _satoshi(coin.value))


def _satoshi(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 20 and int(text) <= limits.SATOSHI):
        raise RecordError(f"{quoted(text)} is not an amount of satoshi")
    return int(text)


TRANSACTIONS = Layout("blockbook", "Blockbook transactions", matches, Record, transactions)
