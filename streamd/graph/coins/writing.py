"""Entering a transaction's coins: checking them for a double spend, storing and linking them."""

from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, pasted_step, step, widened
from streamd.graph.coins import (
    KNOWN,
    LISTED,
    MIX,
    NO_OUTPOINT,
    OUTSIDE,
    POOLED,
    WIDE,
    Coins,
    has_coins,
    input_node,
    input_satoshi,
    output_count,
    output_satoshi,
    parent_of,
    satoshi_in_rows,
    spender_of,
    with_serial,
)
from streamd.graph.coins.outpoints import Outpoints, enter_outpoint, entry_of, outpoint_key
from streamd.graph.payments import PaymentTable, payment_with_key

NO_CONFLICT, LOSES = -1, -2
_MOST_INPUTS_UNLISTED = 100  # an output's amount is then a sum over so many rows
_NARROW_SATOSHI = 2**31 - 1


class StagedCoins(NamedTuple):
    """`CoinColumns` with numbers in place of names."""

    first_input: Array
    input_node: Array  # int32, or -1
    input_satoshi: Array
    parent_key: Array  # uint64 key of the transaction that it spends from; 0 for none
    vout: Array
    first_output: Array
    output_node: Array  # int32, or -1
    output_satoshi: Array


class Spends(NamedTuple):
    """The outpoints of recent inputs."""

    confirmed: Outpoints  # those that spend from outside the window
    unconfirmed: Outpoints  # all; also the key of each transaction that was replaced


class IncomingCoins(NamedTuple):
    """All that it takes to enter the coins of a staged batch."""

    coins: Coins
    spends: Spends
    staged: StagedCoins


@step
def _noted_spender(coins: Coins, spends: Spends, outpoint: Any) -> tuple[int, int]:
    """A transaction in the window that spends the outpoint, or -1; and which input does."""
    for table in (spends.confirmed, spends.unconfirmed):
        entry = entry_of(table, outpoint)
        tx = with_serial(coins, table.serial[entry]) if entry >= 0 else -1
        if tx >= 0:
            return tx, widened(table.input[entry])
    return -1, 0


@step
def _has_output(coins: Coins, tx: int, index: int, satoshi: int) -> bool:
    """Whether the output exists, with the amount that an input claims for it."""
    if not has_coins(coins, tx) or not 0 <= index < output_count(coins, tx):
        return False
    return satoshi < 0 or output_satoshi(coins, tx, index) == satoshi


@pasted_step
def _rival(coins: Coins, spends: Spends, parent: int, staged: StagedCoins, at: int) -> int:
    """The transaction in the window that spends the same coin as the staged input, or -1."""
    satoshi, node = staged.input_satoshi[at], staged.input_node[at]
    if _has_output(coins, parent, staged.vout[at], satoshi):
        return spender_of(coins, parent, staged.vout[at])
    tx, index = _noted_spender(coins, spends, outpoint_key(staged.parent_key[at], staged.vout[at]))
    if tx < 0 or node < 0 or input_node(coins, tx, index) < 0:
        return tx
    same = input_node(coins, tx, index) == node and input_satoshi(coins, tx, index) == satoshi
    return tx if same else -1


@lean_kernel
def was_replaced(spends: Spends, key: Any) -> bool:
    """Whether the transaction with this key has lately lost a coin to another."""
    return entry_of(spends.unconfirmed, key) >= 0


@step
def _early_spender(incoming: IncomingCoins, table: PaymentTable, record: int, key: Any) -> int:
    """An unconfirmed transaction that spends from the record, or LOSES."""
    coins, spends, staged = incoming
    for index in range(staged.first_output[record + 1] - staged.first_output[record]):
        tx = _noted_spender(coins, spends, outpoint_key(key, index))[0]
        if tx >= 0 and table.payments.block[tx] == 0:
            return tx
    return LOSES


@pasted_step
def conflict_of(
    incoming: IncomingCoins,
    table: PaymentTable,
    scalars: Array,
    record: int,
    key: Any,
    confirmed: bool,
) -> int:
    """An unconfirmed transaction that must go first, or NO_CONFLICT, or LOSES.

    That is one that spends the same coin. But an unconfirmed record loses if a confirmed one does,
    or if it or its parent has been replaced; what already spends from it must then go.
    """
    coins, spends, staged = incoming
    if confirmed and spends.unconfirmed.entered[0] == 0:
        return NO_CONFLICT
    if not confirmed and was_replaced(spends, key):
        return _early_spender(incoming, table, record, key)
    replaced = NO_CONFLICT
    for at in range(staged.first_input[record], staged.first_input[record + 1]):
        if staged.parent_key[at] == 0:
            continue
        parent = payment_with_key(scalars[0], table, staged.parent_key[at])
        rival = _rival(coins, spends, parent, staged, at)
        orphaned = parent < 0 and was_replaced(spends, staged.parent_key[at])
        if rival >= 0 and table.payments.block[rival] == 0:
            replaced = rival
        elif not confirmed and (rival >= 0 or orphaned):
            enter_outpoint(spends.unconfirmed, key, widened(-1), widened(0))
            return _early_spender(incoming, table, record, key)
    return replaced


@pasted_step
def _rows_say_it(coins: Coins, staged: StagedCoins, record: int, first: int, stop: int) -> bool:
    """Whether the nodes, and the outputs' amounts, can be read from the rows `first:stop`."""
    first_input, first_output = staged.first_input[record], staged.first_output[record]
    inputs = staged.first_input[record + 1] - first_input
    outputs = staged.first_output[record + 1] - first_output
    if stop - first != inputs * outputs or inputs > _MOST_INPUTS_UNLISTED:
        return False
    for index in range(inputs):
        if coins.log.source[first + index * outputs] != staged.input_node[first_input + index]:
            return False
    for index in range(outputs):
        satoshi = satoshi_in_rows(coins, first, inputs, outputs, index)
        if (
            coins.log.target[first + index] != staged.output_node[first_output + index]
            or satoshi != staged.output_satoshi[first_output + index]
        ):
            return False
    return True


@step
def _is_wide(satoshi: Array) -> bool:
    most = 0
    for amount in satoshi:
        most = max(most, amount)
    return most > _NARROW_SATOSHI


@step
def _put(words: Array, at: int, values: Array, wide: bool) -> int:
    """Write the values from `at` on, and return where they end."""
    for value in values:
        words[at] = np.int32(value)
        if wide:
            words[at + 1] = widened(value) >> 32
        at += 1 + wide
    return at


@pasted_step
def _store(coins: Coins, staged: StagedCoins, record: int, tx: int, form: int) -> None:
    """All but the links. The payments since the last transaction with coins get none."""
    for payment in range(coins.covered[0], tx):
        coins.first_word[payment + 1] = coins.first_word[payment]
        coins.first_output[payment + 1] = coins.first_output[payment]
    inputs = slice(staged.first_input[record], staged.first_input[record + 1])
    outputs = slice(staged.first_output[record], staged.first_output[record + 1])
    paid, received = staged.input_satoshi[inputs], staged.output_satoshi[outputs]
    wide = _is_wide(paid) or (form & LISTED != 0 and _is_wide(received))
    at = _put(coins.words, coins.first_word[tx] + len(paid), paid, wide)
    if form & LISTED:
        at = _put(coins.words, at, staged.input_node[inputs], False)
        at = _put(coins.words, at, received, wide)
        at = _put(coins.words, at, staged.output_node[outputs], False)
    coins.first_word[tx + 1] = at
    coins.first_output[tx + 1] = coins.first_output[tx] + len(received)
    coins.form[tx], coins.covered[0] = form | (WIDE * wide), tx + 1


@pasted_step
def _link_inputs(incoming: IncomingCoins, table: PaymentTable, scalars: Any, record: int) -> None:
    coins, spends, staged = incoming
    tx = scalars.payments - 1
    confirmed, first = table.payments.block[tx] != 0, staged.first_input[record]
    for at in range(first, staged.first_input[record + 1]):
        key, vout, link = staged.parent_key[at], staged.vout[at], NO_OUTPOINT
        if key != 0:
            parent = payment_with_key(scalars, table, key)
            if parent != tx and _has_output(coins, parent, vout, staged.input_satoshi[at]):
                link = coins.first_output[parent] + vout
                coins.spender[link] = tx
            elif parent < 0:
                link = OUTSIDE
            if link == OUTSIDE or not confirmed:
                noted = spends.confirmed if confirmed else spends.unconfirmed
                enter_outpoint(noted, outpoint_key(key, vout), coins.serial[tx], at - first)
        coins.words[coins.first_word[tx] + at - first] = link
        coins.form[tx] |= POOLED * (link == NO_OUTPOINT)


@pasted_step
def _link_outputs(coins: Coins, spends: Spends, key: Any, tx: int) -> None:
    """To the spenders that came before their parent."""
    for index in range(output_count(coins, tx)):
        output = coins.first_output[tx] + index
        spender, at = _noted_spender(coins, spends, outpoint_key(key, index))
        coins.spender[output] = -1
        waits = spender >= 0 and spender != tx and parent_of(coins, spender, at)[0] == OUTSIDE
        if waits and _has_output(coins, tx, index, input_satoshi(coins, spender, at)):
            coins.words[coins.first_word[spender] + at] = output
            coins.spender[output] = spender


@pasted_step
def enter_coins(
    incoming: IncomingCoins,
    table: PaymentTable,
    scalars: Array,
    record: int,
    first_row: int,
    coinjoin: bool,
) -> None:
    """Enter those of the newest payment, whose rows are the log's last, from `first_row` on."""
    coins, spends, staged = incoming
    tx = scalars[0].payments - 1
    unlisted = _rows_say_it(coins, staged, record, first_row, scalars[0].end)
    coins.first_row[tx] = first_row
    _store(coins, staged, record, tx, KNOWN | (LISTED * (not unlisted)) | (MIX * coinjoin))
    _link_inputs(incoming, table, scalars[0], record)
    _link_outputs(coins, spends, table.payments.key[tx], tx)
