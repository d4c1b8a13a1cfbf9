"""BlockCypher's transactions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from msgspec import Struct, field

from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Coin,
    Height,
    Layout,
    Output,
    Satoshi,
    Transaction,
    first_in,
    spent_from,
)
from connectors.formats.bitcoin.scripts import is_bare_multisig, name_of_addresses
from connectors.formats.problems import RecordError
from connectors.formats.times import parse_time


class _Output(Struct, gc=False):
    value: Satoshi
    script_type: str  # no other format has it
    addresses: list[str] | None = None
    script: str | None = None


class _Input(Struct, gc=False):
    txid: str | None = field(name="prev_hash", default=None)
    vout: int | None = field(name="output_index", default=None)
    output_value: Satoshi | None = None
    addresses: list[str] | None = None


class Record(Struct, gc=False):
    hash: str
    inputs: list[_Input]
    outputs: list[_Output]
    block_height: Height = UNKNOWN
    block_hash: str | None = None
    confirmed: str | None = None
    vin_sz: int = 0
    vout_sz: int = 0


def matches(record: Mapping[str, Any]) -> bool:
    """Whether it is a transaction of BlockCypher's. Those of its Ethereum API are then refused."""
    first = first_in(record, "outputs")
    return "script_type" in first or (bool(first) and "gas_used" in record)


def transactions(record: Record) -> tuple[Transaction]:
    """The one transaction of the record."""
    if len(record.inputs) < record.vin_sz or len(record.outputs) < record.vout_sz:
        most = max(record.vin_sz, record.vout_sz)
        raise RecordError(f"it lists only some inputs or outputs; ask for it with txlimit={most}")
    spends = [spend for spend in record.inputs if spend.txid or spend.output_value]
    return (
        Transaction(
            record.hash,
            parse_time(record.confirmed) if record.confirmed else math.nan,
            record.block_height,
            record.block_hash,
            [*map(_spent, spends)],
            [*map(_paid, record.outputs)],
            spends,
            record.confirmed is not None,
        ),
    )


def _spent(coin: _Input) -> Coin:
    return spent_from(coin.addresses, UNKNOWN if coin.output_value is None else coin.output_value)


def _paid(coin: _Output) -> Output:
    named = coin.addresses if not is_bare_multisig(coin.script) else None
    script = coin.script or ("6a" if coin.script_type == "null-data" else None)
    return Output(name_of_addresses(named) if named else None, script, coin.value)


TRANSACTIONS = Layout("blockcypher", "BlockCypher transactions", matches, Record, transactions)
