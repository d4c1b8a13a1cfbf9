"""Bitcoin Core's blocks (`getblock`) and transactions (`getrawtransaction`)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from msgspec import Struct, field

from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Coin,
    Header,
    Height,
    Layout,
    Output,
    Transaction,
    Unresolved,
    first_in,
    satoshi_of,
    time_or_nan,
)
from connectors.formats.bitcoin.scripts import is_bare_multisig, name_of_addresses
from connectors.formats.problems import RecordError


class _Script(Struct, gc=False, omit_defaults=True):
    hex: str | None = None
    address: str | None = None
    addresses: list[str] | None = None  # before version 22
    type: str | None = None


class CoreOutput(Struct, gc=False):
    value: float
    script: _Script = field(name="scriptPubKey")


class CoreInput(Struct, gc=False, omit_defaults=True):
    txid: str | None = None
    vout: int | None = None
    prevout: CoreOutput | None = None
    coinbase: str | None = None


class Record(Struct, gc=False):
    txid: str
    vin: list[CoreInput]
    vout: list[CoreOutput]
    blockhash: str | None = None
    height: Height | None = None
    blocktime: float | None = None
    time: float | None = None


class Block(Struct, gc=False):
    hash: str
    tx: list[Record | str]
    height: Height = UNKNOWN
    time: float | None = None
    previousblockhash: str | None = None
    confirmations: int = 0  # -1 off the main chain


def matches(record: Mapping[str, Any]) -> bool:
    return "scriptPubKey" in first_in(record, "vout")


def matches_block(record: Mapping[str, Any]) -> bool:
    listed = record.get("tx")
    if listed == []:
        return "hash" in record and "height" in record
    return isinstance(listed, list) and (type(listed[0]) is str or "vout" in first_in(record, "tx"))


def transactions(record: Record) -> tuple[Transaction]:
    time = time_or_nan(record.time if record.blocktime is None else record.blocktime)
    height = UNKNOWN if record.height is None else record.height
    return (_transaction(record, time, height, record.blockhash, None),)


def block_transactions(block: Block) -> list[Transaction]:
    time, parent = time_or_nan(block.time), block.previousblockhash
    if block.confirmations < 0 or not block.tx:
        return [Header.of(block.hash, time, block.height, parent, block.confirmations < 0)]
    return [_transaction(record, time, block.height, block.hash, parent) for record in block.tx]


def _transaction(
    record: Record | str, time: float, height: int, block: str | None, parent: str | None
) -> Transaction:
    if isinstance(record, str):
        raise RecordError("the block lists only ids; export it with `bitcoin-cli getblock HASH 3`")
    spends = [spend for spend in record.vin if spend.coinbase is None]
    inputs: list[Coin] = [_coin(each.prevout) if each.prevout else Unresolved() for each in spends]
    outputs, confirmed = [*map(_coin, record.vout)], not math.isnan(time)
    return Transaction(record.txid, time, height, block, inputs, outputs, spends, confirmed, parent)


def _coin(output: CoreOutput) -> Output:
    script = output.script
    address, script_hex = script.address, script.hex
    if not address:
        if script.addresses and not is_bare_multisig(script_hex):
            address = name_of_addresses(script.addresses)
        elif script_hex is None and script.type == "nulldata":
            script_hex = "6a"
    return Output(address, script_hex, satoshi_of(output.value))


TRANSACTIONS = Layout("bitcoin-core", "Bitcoin Core transactions", matches, Record, transactions)
BLOCKS = Layout("bitcoin-core", "Bitcoin Core blocks", matches_block, Block, block_transactions)
