"""Transactions of any format to a batch: naming their coins, and checking them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress
from operator import not_
from typing import Any

import numpy as np

from connectors.addresses import kind_of
from connectors.arrays import Array, byte_lengths, offsets_of, strings
from connectors.coins import CoinColumns, Inputs, Outputs
from connectors.events import UNNAMED_BLOCK, BlockHeader, EventBatch, Kind
from connectors.formats import limits
from connectors.formats.bitcoin.edges import with_edges
from connectors.formats.bitcoin.records import (
    Coin,
    Header,
    Spend,
    Transaction,
    Unresolved,
    block_key,
)
from connectors.formats.bitcoin.scripts import name_of_script
from connectors.formats.checks import out_of_time, tidy_names
from connectors.formats.problems import Problems, RecordError
from connectors.formats.times import epoch_seconds

COINS = {"Bitcoin": "BTC", "Bitcoin Cash": "BCH", "Dash": "DASH", "Dogecoin": "DOGE"}
COINS |= {"Litecoin": "LTC", "Zcash": "ZEC"}
_NO_OUTPOINT = Spend(None, None)


def batch_of(
    transactions: list[Transaction], origin: Array, problems: Problems
) -> tuple[EventBatch, Array]:
    """The transactions that can be used, with their origins. The others join `problems`.

    An input that names no payer has no edge yet: `ChainOrder` looks it up.
    """
    try:
        batch = _without_edges(transactions)
    except (RecordError, OverflowError):
        sound, kept = [], []
        for transaction, at in zip(transactions, origin.tolist(), strict=True):
            try:
                _check(transaction)
            except RecordError as error:
                problems.append((at, f"transaction {transaction.id[:64]}: {error}"))
            else:
                sound.append(transaction)
                kept.append(at)
        batch, origin = _without_edges(sound), np.array(kept, np.int64)
    return with_edges(batch), origin


def _without_edges(transactions: list[Transaction]) -> EventBatch:
    """Raises if any one of the transactions needs a closer look."""
    ids = strings([each.id for each in transactions])
    time = epoch_seconds(np.array([each.time for each in transactions], np.float64))
    outputs = _side([each.outputs for each in transactions])[0]
    kind = np.full(len(transactions), Kind.TRANSACTION, np.uint8)
    for at in np.flatnonzero(np.diff(outputs.first) == 0).tolist():
        if not isinstance(header := transactions[at], Header):
            raise RecordError
        kind[at] = Kind.STALE_BLOCK if header.stale else Kind.BLOCK
    lengths = byte_lengths(ids)
    if not ((lengths > 0) & (lengths <= limits.NAME_BYTES)).all() or out_of_time(time).any():
        raise RecordError
    height = np.array([each.height for each in transactions], np.int64)
    block, headers = _blocks(transactions)
    confirmed = np.array([each.confirmed for each in transactions], np.bool_)
    block[(block == 0) & (height < 0) & confirmed] = UNNAMED_BLOCK
    alias = np.array([each.alias for each in transactions], np.int64)
    return replace(
        EventBatch.empty(),
        kind=kind,
        time=time,
        id=ids,
        height=height,
        block=block,
        coins=CoinColumns(_inputs(transactions), outputs, alias),
        headers=headers,
        unit="BTC",
    )


def _blocks(transactions: list[Transaction]) -> tuple[Array, dict[int, BlockHeader]]:
    """(n,) uint64, the key of each transaction's block or 0; and the blocks' headers by key."""
    named = [(each.block or "", each.parent or "") for each in transactions]
    keys: dict[str, int] = {}
    headers: dict[int, BlockHeader] = {}
    for hash, parent in dict.fromkeys(named):
        if max(len(hash), len(parent)) > limits.NAME_BYTES:
            raise RecordError
        keys[hash] = key = block_key(hash)
        if hash and (parent or key not in headers):
            headers[key] = BlockHeader(hash, parent if parent.strip("0") else None)
    return np.array([keys[hash] for hash, _ in named], np.uint64), headers


def _inputs(transactions: list[Transaction]) -> Inputs:
    side, unresolved = _side([each.inputs for each in transactions])
    outpoints = [each.spends or [_NO_OUTPOINT] * len(each.inputs) for each in transactions]
    spends: list[Any] = list(chain.from_iterable(outpoints))
    try:
        txid = strings([spend.txid for spend in spends])
        vout = np.array([spend.vout for spend in spends], np.int64)
    except TypeError:  # some are None
        txid = strings(["" if spend.vout is None else spend.txid or "" for spend in spends])
        vout = np.array([spend.vout or 0 for spend in spends], np.int64)
    if byte_lengths(txid).max(initial=0) > limits.NAME_BYTES:
        raise RecordError
    return Inputs(*side, txid, vout, unresolved)


def _side(sides: list[Sequence[Coin]]) -> tuple[Outputs, Array]:
    """The columns, and which of the coins are `Unresolved`."""
    count = np.fromiter(map(len, sides), np.int64, len(sides))
    coins = list(chain.from_iterable(sides))
    addresses, unresolved = [coin.address or "" for coin in coins], np.zeros(len(coins), np.bool_)
    for at in compress(range(len(coins)), map(not_, addresses)) if not all(addresses) else ():
        addresses[at], unresolved[at] = name_of(coins[at]), type(coins[at]) is Unresolved
    names = tidy_names(strings(addresses))
    if count.max(initial=0) > limits.LEGS or byte_lengths(names).max(initial=0) > limits.NAME_BYTES:
        raise RecordError
    satoshi = np.array([coin.value for coin in coins], np.int64)
    for at in np.flatnonzero(satoshi > limits.BITCOIN_SATOSHI).tolist():
        _check_amount(coins[at])
    return Outputs(offsets_of(count), names, satoshi), unresolved


def name_of(coin: Coin) -> str:
    """The node that owns a coin without an address; "" for nobody."""
    if isinstance(coin, Unresolved):
        return coin.fallback
    if coin.script is None:
        raise RecordError("a coin has neither an address nor a script")
    return name_of_script(coin.script)


def _check(transaction: Transaction) -> None:
    """Raise the reason to refuse it, if there is one."""
    if not 0 < len(transaction.id.encode()) <= limits.NAME_BYTES:
        raise RecordError(f"its id is empty or longer than {limits.NAME_BYTES} bytes")
    if not transaction.outputs and not isinstance(transaction, Header):
        raise RecordError("it has no output")
    if max(len(transaction.inputs), len(transaction.outputs)) > limits.LEGS:
        raise RecordError(f"it has more than {limits.LEGS:,} inputs or outputs")
    if abs(transaction.time) > -limits.FIRST_TIME and out_of_time(
        epoch_seconds(np.array(transaction.time))
    ):
        raise RecordError("its time is outside the years 1 to 9999")
    for coin in chain(transaction.inputs, transaction.outputs):
        _check_length("an address", coin.address or name_of(coin))
        _check_amount(coin)
    for hash in (transaction.block, transaction.parent):
        _check_length("a block's hash", hash)
    for spend in transaction.spends:
        _check_length("the id that an input spends", spend.txid)
        if not -(2**63) <= (spend.vout or 0) < 2**63:
            raise RecordError(f"an input spends output {spend.vout}, which cannot exist")


def _check_amount(coin: Coin) -> None:
    """Other chains have more than 21 million coins, and addresses that are not Bitcoin's."""
    name = coin.address or name_of(coin)
    if coin.value > limits.BITCOIN_SATOSHI and (len(name) < 26 or kind_of(name) == "Bitcoin"):
        raise RecordError("an amount is more than all the bitcoin there is")


def coin_of(batch: EventBatch) -> str:
    """The chain's coin, by most of the first addresses; Bitcoin's unless they are another's."""
    names = batch.coins.outputs.name[:100].to_pylist() if batch.coins else []
    votes = [COINS.get(kind_of(name), "BTC") for name in names if name[:1] not in ("", "3")]
    return max(sorted(set(votes)), key=votes.count, default="BTC")


def _check_length(what: str, text: str | None) -> None:
    if text and len(text) > limits.NAME_BYTES // 4 and len(text.encode()) > limits.NAME_BYTES:
        raise RecordError(f"{what} is longer than {limits.NAME_BYTES} bytes")
