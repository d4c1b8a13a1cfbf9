"""The inputs and outputs of the window's transactions, and the steps that read them.

A transaction, `tx`, is its row of the payment table: `log.payment[row]`. Call `has_coins` before
any other step. Amounts are in the graph's unit.

A transaction's coins lie in `words`, as int32: for its inputs the links, amounts and nodes, then
for its outputs the amounts and nodes. Most transactions have a log row for each input and output,
from which the nodes and the outputs' amounts can be read; only a LISTED one stores those.
"""

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, step, widened
from streamd.graph.layout import DEAD, Log

# An input's link is the number of the output that it spends, or one of these.
OUTSIDE = -1  # that output is not in the window
NO_OUTPOINT = -2  # the input names none, or one of a transaction whose coins are not known

# The bits of a transaction's form.
KNOWN = 1
LISTED = 2
WIDE = 4  # an amount takes two words, the low one first
MIX = 8  # a CoinJoin
POOLED = 16  # some input is NO_OUTPOINT


class Coins(NamedTuple):
    """Until the first transaction with coins comes, the columns here are empty."""

    form: Array  # uint8 for each payment; 0 without coins
    first_row: Array  # int32 for each payment: in the log
    first_word: Array  # int32 for each payment, and one more
    first_output: Array  # int32, likewise: outputs are numbered through all transactions
    words: Array  # int32
    spender: Array  # int32 for each output: the latest transaction to spend it, or -1
    covered: Array  # (1,) int64: the payments that these columns cover
    per_unit: float  # satoshi in an amount of 1
    log: Log
    serial: Array  # the payment table's, which outlasts compaction and restarts
    time: Array  # the payment table's


@step
def has_coins(coins: Coins, tx: int) -> bool:
    """Whether the transaction is in the window with its inputs and outputs. `tx` may be -1."""
    return 0 <= tx < coins.covered[0] and coins.form[tx] != 0


@step
def has_outpoints(coins: Coins, tx: int) -> bool:
    """Whether it has coins, and every input says which output it spends. `tx` may be -1."""
    return has_coins(coins, tx) and coins.form[tx] & POOLED == 0


@step
def is_coinjoin(coins: Coins, tx: int) -> bool:
    """Whether its amounts show a CoinJoin."""
    return coins.form[tx] & MIX != 0


@step
def rows_of(coins: Coins, tx: int) -> tuple[int, int]:
    """The transaction's rows in the log, as `first, stop`."""
    log, first = coins.log, widened(coins.first_row[tx])
    stop = first + 1
    while stop < len(log.state) and log.state[stop] != DEAD and log.payment[stop] == tx:
        stop += 1
    return first, stop


@step
def amount_words(form: int) -> int:
    """How many words an amount takes in a transaction of this form."""
    return 2 if form & WIDE else 1


@step
def output_count(coins: Coins, tx: int) -> int:
    """Those that pay nobody included."""
    return widened(coins.first_output[tx + 1] - coins.first_output[tx])


@step
def input_count(coins: Coins, tx: int) -> int:
    """0 for a coinbase."""
    words = widened(coins.first_word[tx + 1] - coins.first_word[tx])
    each = 1 + amount_words(coins.form[tx])
    if coins.form[tx] & LISTED:
        return (words - each * output_count(coins, tx)) // (each + 1)
    return words // each


@step
def input_nodes_at(coins: Coins, tx: int) -> int:
    """Where in `words` a LISTED transaction's input nodes start."""
    return coins.first_word[tx] + input_count(coins, tx) * (1 + amount_words(coins.form[tx]))


@step
def output_nodes_at(coins: Coins, tx: int) -> int:
    """Where in `words` a LISTED transaction's output nodes start."""
    return coins.first_word[tx + 1] - output_count(coins, tx)


@step
def _satoshi(coins: Coins, tx: int, start: int, index: int) -> int:
    if coins.form[tx] & WIDE:
        low, high = coins.words[start + 2 * index], coins.words[start + 2 * index + 1]
        return (widened(high) << 32) | (widened(low) & 0xFFFFFFFF)
    return widened(coins.words[start + index])


@step
def input_satoshi(coins: Coins, tx: int, index: int) -> int:
    """-1 where it is not known."""
    return _satoshi(coins, tx, coins.first_word[tx] + input_count(coins, tx), index)


@step
def satoshi_in_rows(coins: Coins, first: int, inputs: int, outputs: int, index: int) -> int:
    """What an output got, by the rows from `first` on: one for each input and output."""
    total = 0.0
    for payer in range(inputs):
        total += coins.log.weight[first + payer * outputs + index]
    return widened(np.rint(total * coins.per_unit))


@step
def output_satoshi(coins: Coins, tx: int, index: int) -> int:
    """The output's exact amount."""
    inputs = input_count(coins, tx)
    if coins.form[tx] & LISTED:
        return _satoshi(coins, tx, input_nodes_at(coins, tx) + inputs, index)
    return satoshi_in_rows(coins, coins.first_row[tx], inputs, output_count(coins, tx), index)


@step
def input_amount(coins: Coins, tx: int, index: int) -> float:
    """0 where it is not known."""
    return max(input_satoshi(coins, tx, index), 0) / coins.per_unit


@step
def output_amount(coins: Coins, tx: int, index: int) -> float:
    """In the graph's unit."""
    return output_satoshi(coins, tx, index) / coins.per_unit


@step
def input_node(coins: Coins, tx: int, index: int) -> int:
    """The payer, or -1 where it is not known."""
    if coins.form[tx] & LISTED:
        return widened(coins.words[input_nodes_at(coins, tx) + index])
    return widened(coins.log.source[coins.first_row[tx] + index * output_count(coins, tx)])


@step
def output_node(coins: Coins, tx: int, index: int) -> int:
    """The payee, or -1 for an output that pays nobody."""
    if coins.form[tx] & LISTED:
        return widened(coins.words[output_nodes_at(coins, tx) + index])
    return widened(coins.log.target[coins.first_row[tx] + index])


@step
def last_up_to(rising: Array, count: int, value: int) -> int:
    """The last of the first `count` places that holds at most `value`, or -1."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if rising[middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low - 1


@step
def parent_of(coins: Coins, tx: int, index: int) -> tuple[int, int]:
    """The transaction whose output the input spends, and that output's index.

    In place of a transaction it may be OUTSIDE or NO_OUTPOINT. A parent has the lower number,
    unless it arrived after its spender.
    """
    link = widened(coins.words[coins.first_word[tx] + index])
    if link < 0:
        return link, 0
    parent = last_up_to(coins.first_output, coins.covered[0], link)
    if not has_coins(coins, parent):
        return OUTSIDE, 0
    return parent, link - coins.first_output[parent]


@step
def spender_of(coins: Coins, tx: int, index: int) -> int:
    """The transaction in the window that spends the output, or -1."""
    spender = widened(coins.spender[coins.first_output[tx] + index])
    return spender if has_coins(coins, spender) else -1


@step
def _totals(coins: Coins, tx: int) -> tuple[float, float]:
    """The satoshi of its known inputs, and of its outputs."""
    inputs = outputs = 0.0
    for index in range(input_count(coins, tx)):
        inputs += max(input_satoshi(coins, tx, index), 0)
    for index in range(output_count(coins, tx)):
        outputs += output_satoshi(coins, tx, index)
    return inputs, outputs


@step
def paid_in(coins: Coins, tx: int) -> float:
    """Its outputs and its fee: the sum of its inputs, where all of them are known."""
    inputs, outputs = _totals(coins, tx)
    return max(inputs, outputs) / coins.per_unit


@step
def fee(coins: Coins, tx: int) -> float:
    """What its known inputs exceed its outputs by, or 0."""
    inputs, outputs = _totals(coins, tx)
    return max(inputs - outputs, 0.0) / coins.per_unit


@step
def with_serial(coins: Coins, serial: int) -> int:
    """The transaction that has this `coins.serial`, or -1 if it has no coins in the window."""
    tx = last_up_to(coins.serial, coins.covered[0], serial)
    return tx if has_coins(coins, tx) and coins.serial[tx] == serial else -1
