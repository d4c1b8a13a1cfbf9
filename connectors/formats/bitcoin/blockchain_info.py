"""blockchain.info's transactions and blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Height,
    Output,
    Satoshi,
    Transaction,
    time_or_nan,
)
from connectors.formats.bitcoin.scripts import is_bare_multisig


class _Output(Struct, gc=False):
    value: Satoshi = 0
    addr: str | None = None
    script: str | None = None


class _Input(Struct, gc=False):
    prev_out: _Output | None = None


class Record(Struct, gc=False):
    hash: str
    inputs: list[_Input]
    out: list[_Output]
    time: float | None = None
    block_height: Height | None = None


class Block(Struct, gc=False):
    hash: str
    tx: list[Record]
    height: Height = UNKNOWN
    time: float | None = None
    main_chain: bool = True


def matches(record: Mapping[str, Any]) -> bool:
    return "inputs" in record and "out" in record


def matches_block(record: Mapping[str, Any]) -> bool:
    listed = record.get("tx")
    return isinstance(listed, list) and any(isinstance(t, dict) and "out" in t for t in listed[:1])


def transactions(record: Record) -> tuple[Transaction]:
    height = UNKNOWN if record.block_height is None else record.block_height
    return (_transaction(record, record.time, height, None),)


def block_transactions(block: Block) -> list[Transaction]:
    listed = block.tx if block.main_chain else []
    return [_transaction(tx, block.time or tx.time, block.height, block.hash) for tx in listed]


def _transaction(record: Record, time: float | None, height: int, block: str | None) -> Transaction:
    # A coinbase's input has no `prev_out`, or one that is empty.
    spent = [i.prev_out for i in record.inputs if i.prev_out]
    inputs = [_coin(coin) for coin in spent if coin.value or coin.addr or coin.script]
    outputs = [_coin(coin) for coin in record.out]
    return Transaction(record.hash, time_or_nan(time), height, block, inputs, outputs)


def _coin(output: _Output) -> Output:
    address = None if is_bare_multisig(output.script) else output.addr
    return Output(address, output.script, output.value)
