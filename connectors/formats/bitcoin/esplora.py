"""Esplora's transactions, as blockstream.info and mempool.space serve them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct, field

from connectors.arrays import Array, byte_lengths
from connectors.coins import Outputs
from connectors.formats.bitcoin.columns import TransactionColumns
from connectors.formats.bitcoin.records import (
    UNKNOWN,
    Height,
    Satoshi,
    Transaction,
    Unresolved,
)
from connectors.formats.bitcoin.scanned import Side, named, sound_columns
from connectors.formats.scanner.fields import FALSE, OBJECT, TRUE
from connectors.formats.scanner.values import Values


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


class _Status(Struct, frozen=True, gc=False):
    block_height: Height | None = None
    block_hash: str | None = None
    block_time: float | None = None
    confirmed: bool | None = None
    previous_block_hash: str | None = None  # not Esplora's own: `produce` adds it


_UNCONFIRMED = _Status()


class Record(Struct, gc=False):
    txid: str
    vin: list[_Input]
    vout: list[_Output]
    status: _Status | None = None


_PATHS = {
    "id": "txid",
    "height": "status.block_height",
    "block": "status.block_hash",
    "parent": "status.previous_block_hash",
    "txid": "vin[].txid",
    "vout": "vin[].vout",
}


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


def columns(values: Values) -> TransactionColumns:
    """What `transactions` gives, for many scanned records at once."""
    time = values.floats(values.at("status.block_time"), math.nan)
    said = values.at("status.confirmed")
    spends = np.flatnonzero(~values.are(values.at("vin[].is_coinbase"), TRUE))
    first_spend = spends.searchsorted(values.first("", "vin[]"))
    return sound_columns(
        values,
        _PATHS,
        time=time,
        confirmed=values.are(said, TRUE) | ~(values.are(said, FALSE) | np.isnan(time)),
        inputs=_side(values, "vin[].prevout", spends, first_spend),
        spends=spends,
        outputs=_side(values, "vout[]", slice(None), values.first("", "vout[]")),
    )


def _side(values: Values, path: str, rows: Array | slice, first: Array) -> Side:
    coin, address, value = (values.at(path + name)[rows] for name in ("", ".address", ".value"))
    coins = Outputs(first, values.texts(address), values.integers(value, UNKNOWN))
    given = values.are(coin, OBJECT)
    others = np.flatnonzero(given & (byte_lengths(coins.name) == 0))
    side = named(coins, others, lambda each, _: each, values.decoded(coin[others], _Output))
    return side._replace(unresolved=~given)
