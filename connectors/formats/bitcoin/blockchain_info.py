"""blockchain.info's transactions and blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct

from connectors.coins import ALIAS_PREFIX
from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Header,
    Height,
    Layout,
    Output,
    Satoshi,
    Spend,
    Transaction,
    first_in,
    time_or_nan,
)
from connectors.formats.bitcoin.scripts import is_bare_multisig

# The site names the transaction that an input spends from by a number of its own, not by its id.
_Index = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class _Output(Struct, gc=False):
    value: Satoshi = 0
    addr: str | None = None
    script: str | None = None
    tx_index: _Index | None = None
    n: int | None = None


class _Input(Struct, gc=False):
    prev_out: _Output | None = None


class Record(Struct, gc=False):
    hash: str
    inputs: list[_Input]
    out: list[_Output]
    time: float | None = None
    block_height: Height | None = None
    tx_index: _Index | None = None


class Block(Struct, gc=False):
    hash: str
    tx: list[Record]
    height: Height = UNKNOWN
    time: float | None = None
    prev_block: str | None = None
    main_chain: bool = True


def matches(record: Mapping[str, Any]) -> bool:
    return "inputs" in record and "out" in record


def matches_block(record: Mapping[str, Any]) -> bool:
    return "out" in first_in(record, "tx")


def transactions(record: Record) -> tuple[Transaction]:
    height = UNKNOWN if record.block_height is None else record.block_height
    return (_transaction(record, record.time, height, None),)


def block_transactions(block: Block) -> list[Transaction]:
    if not block.main_chain or not block.tx:
        time, stale = time_or_nan(block.time), not block.main_chain
        return [Header.of(block.hash, time, block.height, block.prev_block, stale)]
    return [_transaction(tx, block.time or tx.time, block.height, block) for tx in block.tx]


def _transaction(
    record: Record, time: float | None, height: int, block: Block | None
) -> Transaction:
    # A coinbase's input has no `prev_out`, or one that is empty.
    spent = [i.prev_out for i in record.inputs if i.prev_out]
    spent = [coin for coin in spent if coin.value or coin.addr or coin.script]
    return Transaction(
        record.hash,
        time_or_nan(time),
        height,
        block.hash if block else None,
        [_coin(coin) for coin in spent],
        [_coin(coin) for coin in record.out],
        [Spend(f"{ALIAS_PREFIX}{c.tx_index}" if c.tx_index else None, c.n) for c in spent],
        parent=block.prev_block if block else None,
        alias=record.tx_index or 0,
    )


def _coin(output: _Output) -> Output:
    address = None if is_bare_multisig(output.script) else output.addr
    return Output(address, output.script, output.value)


TRANSACTIONS = Layout(
    "blockchain-info", "blockchain.info transactions", matches, Record, transactions
)
BLOCKS = Layout(
    "blockchain-info", "blockchain.info blocks", matches_block, Block, block_transactions
)
