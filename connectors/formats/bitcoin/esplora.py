"""Esplora's transactions, as blockstream.info and mempool.space serve them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct, field

from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Coin,
    Height,
    Outpoint,
    Satoshi,
    Transaction,
)


class _Output(Struct, gc=False):
    value: Satoshi
    address: str | None = field(name="scriptpubkey_address", default=None)
    script: str | None = field(name="scriptpubkey", default=None)
    # Refuses Bitcoin Core's outputs, whose amounts are in another unit.
    of_core: None = field(name="scriptPubKey", default=None)


class _Input(Struct, gc=False):
    prevout: _Output | None = None
    txid: str | None = None
    vout: int | None = None
    is_coinbase: bool = False


class _Status(Struct, frozen=True, gc=False):
    block_height: Height | None = None
    block_hash: str | None = None
    block_time: float | None = None


_UNCONFIRMED = _Status()


class Record(Struct, gc=False):
    txid: str
    vin: list[_Input]
    vout: list[_Output]
    status: _Status | None = None


def matches(record: Mapping[str, Any]) -> bool:
    return "vin" in record and "vout" in record


def transactions(record: Record) -> tuple[Transaction]:
    status = record.status or _UNCONFIRMED
    return (
        Transaction(
            record.txid,
            math.nan if status.block_time is None else status.block_time,
            UNKNOWN if status.block_height is None else status.block_height,
            status.block_hash,
            [i.prevout or Outpoint(i.txid, i.vout) for i in record.vin if not i.is_coinbase],
            record.vout,
        ),
    )


def encode(transaction: Transaction) -> bytes:
    """The part of Esplora's JSON that makes the graph."""
    status: dict[str, object] = {"confirmed": transaction.height != UNKNOWN}
    if transaction.height != UNKNOWN:
        status["block_height"] = transaction.height
    if transaction.block:
        status["block_hash"] = transaction.block
    if not math.isnan(time := float(transaction.time)):
        status["block_time"] = int(time) if time.is_integer() else time
    inputs = [{"prevout": _encoded(c) if c.value >= 0 else None} for c in transaction.inputs]
    return msgspec.json.encode(
        {
            "txid": transaction.id,
            "vin": inputs or [{"is_coinbase": True}],
            "vout": [_encoded(coin) for coin in transaction.outputs],
            "status": status,
        }
    )


def _encoded(coin: Coin) -> dict[str, object]:
    if coin.address:
        return {"scriptpubkey_address": coin.address, "value": coin.value}
    return {"scriptpubkey": "6a" if coin.script is None else coin.script, "value": coin.value}
