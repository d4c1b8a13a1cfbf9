"""The records behind the transfers: their ids, and the filter that lets each count once."""

from typing import Any, NamedTuple

import numpy as np

from connectors.events import Kind
from streamd.compute.kernels import Array, lean_kernel, prefetch, step
from streamd.compute.randomness import draw
from streamd.graph.ids import append_transaction, number_from_id, store_id
from streamd.graph.layout import Payments
from streamd.graph.slots import home, insert, place_of_key, row_in, slot_for
from streamd.graph.text import LENGTH_MASK, hash_text, store_text

_FIRST_TRANSACTION_KIND, _LAST_TRANSACTION_KIND = int(Kind.TRANSACTION), int(Kind.COINJOIN)
_TRANSFER, _RETRACT = int(Kind.TRANSFER), int(Kind.RETRACT)
_UPSERT = int(Kind.UPSERT)


class PaymentTable(NamedTuple):
    """The payments, with an index by key and the text of their ids."""

    payments: Payments
    slots: Array  # uint64 by key, see slots.py; a forgotten payment stays until compaction
    text: Array  # uint8 ids


class StagedRecords(NamedTuple):
    """A batch with numbers in place of names. See `EventBatch` for the columns."""

    kind: Array
    time: Array
    first_row: Array
    id_offsets: Array
    id_text: Array
    transaction_offsets: Array
    transaction_text: Array
    transaction: Array  # int64, as `Log.transaction`
    names_transaction: Array  # bool: its transaction does not follow from its id
    key: Array  # uint64 identity of the record; 0 where it has no id
    block: Array  # int32 number of its block; 0 for none, -1 for a block that was replaced
    has_coins: Array  # bool: whether its inputs and outputs are to be entered
    is_coinbase: Array  # bool
    source: Array  # int32
    target: Array  # int32
    weight: Array
    placed: Array  # int32, filled in: the log index that each row got, or -1
    displaced: Array  # int32, filled in: the log index that each record replaced or erased, or -1


@lean_kernel
def fill_keys(
    records: StagedRecords, height: Array, source_hash: Array, target_hash: Array
) -> None:
    """Give each record with an id the key that its duplicates share, and its transaction."""
    for record in range(len(records.kind)):
        start, stop = records.id_offsets[record], records.id_offsets[record + 1]
        implied, named = number_from_id(records.id_text, start, stop), records.transaction[record]
        records.transaction[record] = named or implied
        records.names_transaction[record] = named != 0 and named != implied
        if start == stop:
            continue
        key = hash_text(records.id_text, start, stop)
        row, kind = records.first_row[record], records.kind[record]
        if kind >= _UPSERT:
            key = draw(key, _UPSERT)
        elif row == records.first_row[record + 1]:
            key = key if records.has_coins[record] else draw(key, height[record])
        elif kind == _RETRACT:  # a transfer's key, before its weight goes in
            key = draw(draw(draw(key, _TRANSFER), source_hash[row]), target_hash[row])
            records.key[record] = key
            continue
        elif not _FIRST_TRANSACTION_KIND <= kind <= _LAST_TRANSACTION_KIND:
            key = draw(draw(draw(key, kind), source_hash[row]), target_hash[row])
            key = draw(key, np.float64(records.weight[row]).view(np.uint64))
        records.key[record] = key | np.uint64(1)


@step
def forget_if_retracted(payments: Payments, payment: int, key: Any, weight: float) -> bool:
    """Whether a retraction's key is that of the payment, which then is no duplicate any more."""
    whole_key = draw(key, np.float64(weight).view(np.uint64)) | np.uint64(1)
    if payment < 0 or payments.key[payment] != whole_key:
        return False
    payments.key[payment] = 0
    return True


@step
def _in_window(scalars: Any, payments: Payments, row: int) -> bool:
    recent = payments.time[row] > scalars.clock - scalars.window
    return recent and payments.serial[row] >= scalars.oldest_serial


@step
def payment_with_key(scalars: Any, table: PaymentTable, key: Any) -> int:
    """Its row of the table, or -1 if the window does not hold it."""
    row = row_in(table.slots[place_of_key(table.slots, table.payments.key, key)])
    return row if row >= 0 and _in_window(scalars, table.payments, row) else -1


@lean_kernel
def transaction_with_id(scalars: Array, table: PaymentTable, id: Array) -> int:
    """As `payment_with_key`, given the bytes of a transaction's id."""
    return payment_with_key(scalars[0], table, hash_text(id, 0, len(id)) | np.uint64(1))


@step
def is_duplicate(scalars: Any, table: PaymentTable, records: StagedRecords, record: int) -> bool:
    """Whether the window holds the record. If so, note that this block holds it too."""
    key, block = records.key[record], records.block[record]
    if key == 0:
        return False
    payments = table.payments
    seen = row_in(table.slots[place_of_key(table.slots, table.payments.key, key)])
    if seen < 0:
        return False
    # Two coinbase ids each stand in two blocks.
    mined_again = records.is_coinbase[record] and 0 != block != payments.block[seen] != 0
    if mined_again or not _in_window(scalars, payments, seen):
        payments.key[seen] = 0
        return False
    if payments.block[seen] == 0:
        payments.block[seen] = block
    elif block != 0 and block != payments.block[seen]:
        payments.rival[seen] = block
    return True


@step
def enter(
    scalars: Any, table: PaymentTable, records: StagedRecords, record: int, time: float
) -> int:
    """Add a record to the table and return its row; -1 if nothing about it needs keeping."""
    key = records.key[record]
    if records.transaction[record] == 0 and records.block[record] == 0:
        return -1
    payments, row = table.payments, scalars.payments
    if key != 0:
        table.slots[place_of_key(table.slots, table.payments.key, key)] = slot_for(key, row)
    start, stop = records.id_offsets[record], records.id_offsets[record + 1]
    if records.names_transaction[record]:
        span = store_text(records.id_text, start, stop, table.text, scalars.id_bytes)
        start, stop = records.transaction_offsets[record], records.transaction_offsets[record + 1]
        span = append_transaction(records.transaction_text, start, stop, table.text, span)
    else:
        span = store_id(records.id_text, start, stop, table.text, scalars.id_bytes)
    payments.span[row] = span
    payments.key[row], payments.serial[row], payments.time[row] = key, scalars.serial, time
    payments.block[row], payments.rival[row] = records.block[record], 0
    scalars.id_bytes += payments.span[row] & LENGTH_MASK
    scalars.payments += 1
    scalars.serial += 1
    scalars.oldest_serial = max(scalars.oldest_serial, scalars.serial - scalars.max_rows)
    return row


def remembered(scalars: Any, payments: Payments) -> Array:
    """Which of the table's payments still count as being in the window."""
    used = slice(scalars["payments"])
    in_window = payments.time[used] > scalars["clock"] - scalars["window"]
    known = (payments.key[used] != 0) | (payments.block[used] != 0)
    return known & in_window & (payments.serial[used] >= scalars["oldest_serial"])


@lean_kernel
def index_keys(keys: Array, slots: Array) -> None:
    """Enter each row whose key is not 0 into the empty index `slots`."""
    for row in range(len(keys)):
        prefetch(slots, home(slots, keys[min(row + 16, len(keys) - 1)]))
        if keys[row] != 0:
            insert(slots, slot_for(keys[row], row))
