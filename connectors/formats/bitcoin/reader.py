"""Transactions of any format to a batch: naming their coins, and checking them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress
from operator import not_
from typing import Any

import numpy as np
import pyarrow as pa

from connectors.addresses import kind_of
from connectors.arrays import Array, byte_lengths, offsets_of, strings
from connectors.coins import CoinColumns, Inputs, Outputs
from connectors.events import UNNAMED_BLOCK, BlockHeader, EventBatch, Kind
from connectors.formats import limits
from connectors.formats.bitcoin import blockbook, blockchain_info, blockcypher, core, esplora, etl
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

# The first that matches a record reads it.
LAYOUTS = (
    core.TRANSACTIONS,
    core.BLOCKS,
    blockbook.TRANSACTIONS,
    blockcypher.TRANSACTIONS,
    esplora.TRANSACTIONS,
    etl.TRANSACTIONS,
    blockchain_info.TRANSACTIONS,
    blockchain_info.BLOCKS,
)
COINS = {"Bitcoin": "BTC", "Bitcoin Cash": "BCH", "Dash": "DASH", "Dogecoin": "DOGE"}
COINS |= {"Litecoin": "LTC", "Zcash": "ZEC", "DigiByte": "DGB"}
_ADDRESS_OF_ANY_CHAIN = re.compile("[0-9A-Za-z]{26,90}")
_NO_OUTPOINT = Spend(None, None)


def batch_of(
    transactions: list[Transaction], origin: Array, problems: Problems
) -> tuple[EventBatch, Array]:
    """The transactions that can be used, with their origins. The others join `problems`.

    An input that names no payer has no edge yet: `ChainOrder` looks it up.
    """
    try:
        batch = _without_edges(transactions)
    except RecordError:
        refused = dict(_refusals(transactions, 0, len(transactions)))
        problems += [(int(origin[at]), reason) for at, reason in refused.items()]
        batch = _without_edges([it for at, it in enumerate(transactions) if at not in refused])
        origin = np.delete(origin, list(refused))
    return with_edges(batch), origin


def _refusals(transactions: list[Transaction], start: int, stop: int) -> Iterator[tuple[int, str]]:
    """The index of each bad one among `start:stop`, with the reason. They are found by halving."""
    try:
        _without_edges(transactions[start:stop])
    except RecordError as error:
        if stop - start == 1:
            yield start, f"transaction {transactions[start].id[:64]}: {error}"
        else:
            yield from _refusals(transactions, start, middle := (start + stop) // 2)
            yield from _refusals(transactions, middle, stop)


def _without_edges(transactions: list[Transaction]) -> EventBatch:
    """Checks them a column at a time, and raises `RecordError` if any one of them is bad."""
    ids = strings([each.id for each in transactions])
    lengths = byte_lengths(ids)
    if not ((lengths > 0) & (lengths <= limits.NAME_BYTES)).all():
        raise RecordError(f"its id is empty or longer than {limits.NAME_BYTES} bytes")
    time = epoch_seconds(np.array([each.time for each in transactions], np.float64))
    if out_of_time(time).any():
        raise RecordError("its time is outside the years 1 to 9999")
    outputs = _side([each.outputs for each in transactions])[0]
    kind = np.full(len(transactions), Kind.TRANSACTION, np.uint8)
    for at in np.flatnonzero(np.diff(outputs.first) == 0).tolist():
        if not isinstance(header := transactions[at], Header):
            raise RecordError("it has no output")
        kind[at] = Kind.STALE_BLOCK if header.stale else Kind.BLOCK
    height = np.array([each.height for each in transactions], np.int64)
    block, headers = _blocks(transactions)
    confirmed = np.array([each.confirmed for each in transactions], np.bool_)
    block[(block == 0) & (height < 0) & confirmed] = UNNAMED_BLOCK
    alias = np.array([each.alias for each in transactions], np.int64)
    coins = CoinColumns(_inputs(transactions), outputs, alias)
    records = kind, time, ids, height, block
    return EventBatch.without_rows(*records, coins=coins, headers=headers, unit="BTC")


def _blocks(transactions: list[Transaction]) -> tuple[Array, dict[int, BlockHeader]]:
    """(n,) uint64, the key of each transaction's block or 0; and the blocks' headers by key."""
    named = [(each.block or "", each.parent or "") for each in transactions]
    keys: dict[str, int] = {}
    headers: dict[int, BlockHeader] = {}
    for hash, parent in dict.fromkeys(named):
        if max(len(hash), len(parent)) > limits.NAME_BYTES:
            raise RecordError(f"a block's hash is longer than {limits.NAME_BYTES} bytes")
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
        vout = _indices([spend.vout for spend in spends])
    except TypeError:  # some are None
        txid = strings(["" if spend.vout is None else spend.txid or "" for spend in spends])
        vout = _indices([spend.vout or 0 for spend in spends])
    _check_lengths("the id that an input spends", txid)
    return Inputs(*side, txid, vout, unresolved)


def _indices(vouts: list[int]) -> Array:
    try:
        return np.array(vouts, np.int64)
    except OverflowError:
        worst = max(vouts, key=lambda vout: abs(vout or 0))
        raise RecordError(f"an input spends output {worst}, which cannot exist") from None


def _side(sides: list[Sequence[Coin]]) -> tuple[Outputs, Array]:
    """The columns, and which of the coins are `Unresolved`."""
    count = np.fromiter(map(len, sides), np.int64, len(sides))
    coins = list(chain.from_iterable(sides))
    addresses, unresolved = [coin.address or "" for coin in coins], np.zeros(len(coins), np.bool_)
    for at in compress(range(len(coins)), map(not_, addresses)) if not all(addresses) else ():
        addresses[at], unresolved[at] = name_of(coins[at]), type(coins[at]) is Unresolved
    names = tidy_names(strings(addresses))
    if count.max(initial=0) > limits.LEGS:
        raise RecordError(f"it has more than {limits.LEGS:,} inputs or outputs")
    _check_lengths("an address", names)
    satoshi = np.array([coin.value for coin in coins], np.int64)
    for at in np.flatnonzero(satoshi > limits.BITCOIN_SATOSHI).tolist():
        # Other chains have more than 21 million coins, and addresses that are not Bitcoin's.
        if len(addresses[at]) < 26 or kind_of(addresses[at]) == "Bitcoin":
            raise RecordError("an amount is more than all the bitcoin there is")
    return Outputs(offsets_of(count), names, satoshi), unresolved


def name_of(coin: Coin) -> str:
    """The node that owns a coin without an address; "" for nobody."""
    if isinstance(coin, Unresolved):
        return coin.fallback
    if coin.script is None:
        raise RecordError("a coin has neither an address nor a script")
    return name_of_script(coin.script)


def coin_of(batch: EventBatch, note: Callable[[str], None]) -> str:
    """The chain's coin, by most of the first addresses; Bitcoin's unless they are another's.

    Unless they are Bitcoin's own, `note` is told that this is a guess.
    """
    names = batch.coins.outputs.name[:100].to_pylist() if batch.coins else []
    names = [name for name in names if name[:1] not in ("", "3")]
    kinds = [*map(kind_of, names)]
    votes = [COINS.get(kind, "BTC") for kind in kinds]
    # DigiByte's oldest addresses look like Dogecoin's, so one of its newer ones settles it.
    coin = "DGB" if "DGB" in votes else max(sorted(set(votes)), key=votes.count, default="BTC")
    is_unknown = "Bitcoin" not in kinds and any(map(_ADDRESS_OF_ANY_CHAIN.fullmatch, names))
    if coin != "BTC" or is_unknown:
        note(
            f"its coin is taken to be {coin}, a guess from the look of its addresses, which other "
            "chains may share; name another with --set input.coin=SYMBOL"
        )
    return coin


def _check_lengths(what: str, texts: pa.LargeStringArray) -> None:
    if byte_lengths(texts).max(initial=0) > limits.NAME_BYTES:
        raise RecordError(f"{what} is longer than {limits.NAME_BYTES} bytes")
