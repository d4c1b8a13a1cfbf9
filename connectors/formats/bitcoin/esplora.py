"""Esplora's transactions, as blockstream.info and mempool.space serve them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from msgspec import Struct, field

from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Height,
    Layout,
    Satoshi,
    Transaction,
    Unresolved,
)


class _Output(Struct, gc=False):
    value: Satoshi
    address: str | None = field(name="scriptpubkey_address", default=None)
    script: str | None = field(name="scriptpubkey", default=None)
    # Refuses Bitcoin Core's outputs, whose amounts are in another unit.
    of_core: None = field(name="scriptPubKey", default=None)
    addresses: None = None  # and Blockbook's


class _Input(Struct, gc=False):
    prevout: _Output | None = None
    txid: str | None = None
    vout: int | None = None
    is_coinbase: bool = False


class Status(Struct, frozen=True, gc=False):
    block_height: Height | None = None
    block_hash: str | None = None
    block_time: float | None = None
    confirmed: bool | None = None
    previous_block_hash: str | None = None  # not Esplora's own: `produce` adds it


_UNCONFIRMED = Status()


class Record(Struct, gc=False):
    txid: str
    vin: list[_Input]
    vout: list[_Output]
    status: Status | None = None


def matches(record: Mapping[str, Any]) -> bool:
    return "vin" in record and "vout" in record and "ethereumSpecific" not in record


def transactions(record: Record) -> tuple[Transaction]:
    status = record.status or _UNCONFIRMED
    spends = [spend for spend in record.vin if not spend.is_coinbase]
    return (
        Transaction(
            record.txid,
            math.nan if status.block_time is None else status.block_time,
            UNKNOWN if status.block_height is None else status.block_height,
            status.block_hash,
            [spend.prevout or Unresolved() for spend in spends],
            record.vout,
            spends,
            status.block_time is not None if status.confirmed is None else status.confirmed,
            status.previous_block_hash,
        ),
    )


TRANSACTIONS = Layout("esplora", "Esplora transactions", matches, Record, transactions)
