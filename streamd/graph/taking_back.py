"""Removing records that did not happen: of a block that left the chain, or replaced by another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import msgspec
import numpy as np
from msgspec import structs

from streamd.compute.kernels import Array, kernel, lean_kernel, widened
from streamd.findings.records import Transfer
from streamd.graph.coins import (
    Coins,
    has_coins,
    input_count,
    output_count,
    parent_of,
    rows_of,
    spender_of,
)
from streamd.graph.coins.outpoints import Outpoints, enter_outpoint, outpoint_key
from streamd.graph.ingest import remove_rows
from streamd.graph.layout import ATTRIBUTE, DEAD, Payments
from streamd.graph.payments import remembered
from streamd.graph.storage import Storage
from streamd.graph.transfers import Transfers

Reason = Literal["reorganised", "replaced"]


class TakenBack(msgspec.Struct, frozen=True):
    """A record whose transfers turned out not to have happened."""

    id: str
    serial: int  # that it had in the payment table
    reason: Reason
    cause: str  # a clause: "block 101 was replaced"
    transfers: tuple[Transfer, ...]


def retract_block(storage: Storage, block: int, cause: str) -> list[TakenBack]:
    """Undo a block's records, except those that another block holds too.

    The unconfirmed transactions that spend from them go with them.
    """
    scalars, log, payments = storage.scalars, storage.arrays.log, storage.payment_table.payments
    blocks, rivals = payments.block[: scalars["payments"]], payments.rival[: scalars["payments"]]
    rivals[rivals == block] = 0
    affected = blocks == block
    lost = affected & (rivals == 0)
    if storage.has_coins:
        lost[_unlink(storage, np.flatnonzero(lost))] = True
    scalars["retracted"] += np.count_nonzero(lost & remembered(scalars, payments))
    blocks[affected], rivals[affected] = rivals[affected], 0
    live = np.flatnonzero(log.state[: scalars["end"]] != DEAD)
    rows = live[np.append(lost, False)[log.payment[live]]]
    payments.key[: len(lost)][lost] = 0
    return _remove(storage, rows, "reorganised", cause)


def replace_transaction(storage: Storage, tx: int, by: str, by_loser: bool) -> list[TakenBack]:
    """Undo an unconfirmed transaction, and all that descends from it.

    The transaction `by` spends the same coin; or, if `by_loser`, is its parent and was replaced.
    """
    payments, coins = storage.payment_table.payments, storage.coins
    lost = _unlink(storage, np.array([tx]))
    payments.key[lost] = 0
    storage.scalars["retracted"] += len(lost)
    [root] = [by] if by_loser else storage.ids_of(np.array([tx]))
    cause = f"transaction {root}, from which the money came, was replaced"
    return [
        each
        if each.id != root
        else structs.replace(each, cause=f"transaction {by} spent the same coin")
        for each in _remove(storage, _rows(coins, lost), "replaced", cause)
    ]


def displaced_by_changes(storage: Storage, displaced: Array) -> list[TakenBack]:
    """The payments in these log rows, which upserts and erasures have just removed.

    A row that moved no money, such as a payment that was still pending, is left out.
    """
    log, rows = storage.arrays.log, np.sort(displaced[displaced >= 0])
    rows = rows[log.source[rows] != log.target[rows]]
    return [
        TakenBack(id, serial, "replaced", f"the row {id} was changed or deleted", transfers)
        for id, serial, transfers in _records(storage, rows)
    ]


def forget_after(storage: Storage, time: float) -> None:
    """Remove all that is stamped after `time`, as if it had never come, and set the clock there."""
    scalars, log, payments = storage.scalars, storage.arrays.log, storage.payment_table.payments
    # What has expired must not count as held again under the earlier clock.
    gone = ~remembered(scalars, payments) | (payments.time[: scalars["payments"]] > time)
    for column in (payments.key, payments.block):
        column[: len(gone)][gone] = 0
    used = slice(scalars["end"])
    rows = np.flatnonzero((log.state[used] != DEAD) & (log.time[used] > time))
    remove_rows(storage.arrays, rows[::-1].copy())
    storage.release()
    scalars["clock"] = time


def _unlink(storage: Storage, roots: Array) -> Array:
    """These transactions and their unconfirmed descendants, in order, ready to be removed.

    The unconfirmed among them are refused from now on, until a block brings them. A confirmed
    spender is linked again if its parent comes back.
    """
    coins, payments, spends = storage.coins, storage.payment_table.payments, storage.spends
    lost = np.sort(_with_unconfirmed_descendants(coins, payments.block, roots))
    for key in payments.key[lost[payments.block[lost] == 0]]:
        enter_outpoint(spends.unconfirmed, key, -1, 0)
    if _note_spenders(coins, spends.confirmed, payments, lost):
        storage.unshare_coins()
    return lost


def _remove(storage: Storage, rows: Array, reason: Reason, cause: str) -> list[TakenBack]:
    taken = [
        TakenBack(id, serial, reason, cause, transfers)
        for id, serial, transfers in _records(storage, rows)
    ]
    remove_rows(storage.arrays, rows[::-1].copy())
    return taken


def _records(storage: Storage, rows: Array) -> Iterator[tuple[str, int, tuple[Transfer, ...]]]:
    log = storage.arrays.log
    payments = np.unique(log.payment[rows])
    rows = rows[log.state[rows] != ATTRIBUTE]
    transfers = storage.described(Transfers.at(log, rows))
    stops = np.searchsorted(log.payment[rows], payments, "right").tolist()
    serials = storage.payment_table.payments.serial[payments].tolist()
    parts = (transfers[start:stop] for start, stop in zip([0, *stops], stops, strict=False))
    return zip(storage.ids_of(payments), serials, parts, strict=True)


@kernel
def _with_unconfirmed_descendants(coins: Coins, block: Array, roots: Array) -> Array:
    found = [widened(tx) for tx in roots]
    seen, done = set(found), 0
    while done < len(found):
        tx = found[done]
        done += 1
        for index in range(output_count(coins, tx) if has_coins(coins, tx) else 0):
            spender = spender_of(coins, tx, index)
            if spender >= 0 and block[spender] == 0 and spender not in seen:
                seen.add(spender)
                found.append(spender)
    return np.array(found)


@kernel
def _rows(coins: Coins, transactions: Array) -> Array:
    rows = []
    for tx in transactions:
        first, stop = rows_of(coins, tx)
        for row in range(first, stop):
            rows.append(row)
    return np.array(rows)


@lean_kernel
def _note_spenders(coins: Coins, outpoints: Outpoints, payments: Payments, lost: Array) -> int:
    """Enter each confirmed input that spends from these transactions, and return how many."""
    noted = 0
    for tx in lost:
        last = -1
        for index in range(output_count(coins, tx) if has_coins(coins, tx) else 0):
            spender = spender_of(coins, tx, index)
            if spender < 0 or payments.block[spender] == 0 or spender == last:
                continue
            last = spender
            for at in range(input_count(coins, spender)):
                parent, output = parent_of(coins, spender, at)
                if parent == tx:
                    outpoint = outpoint_key(payments.key[tx], output)
                    enter_outpoint(outpoints, outpoint, coins.serial[spender], at)
                    noted += 1
    return noted
