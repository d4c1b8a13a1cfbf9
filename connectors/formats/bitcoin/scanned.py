"""What the formats share in turning scanned values into columns.

Nothing is refused here. A transaction that might be is left out, for msgspec's reader to judge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, byte_lengths, strings, to_arrow
from connectors.coins import CoinColumns, Inputs, Outputs, owners
from connectors.events import Kind
from connectors.formats import limits
from connectors.formats.bitcoin.columns import TransactionColumns
from connectors.formats.bitcoin.reader import name_of
from connectors.formats.bitcoin.records import Coin, Unresolved
from connectors.formats.checks import out_of_time, tidy_names
from connectors.formats.problems import RecordError
from connectors.formats.scanner.fields import QUOTED, WHOLE
from connectors.formats.scanner.values import Values
from connectors.formats.times import epoch_seconds


class Side(NamedTuple):
    """The inputs or the outputs of the scanned transactions."""

    coins: Outputs
    unresolved: Array  # (k,) bool
    doubtful: Array  # (k,) bool


def named(coins: Outputs, others: Array, read: Callable[[Any, int], Coin], listed: Any) -> Side:
    """The coins at `others`, which have no plain address, are named one by one.

    `listed` holds those as msgspec decodes them, and `read` is given each with its satoshi.
    """
    unresolved, doubtful = np.zeros((2, len(coins.name)), np.bool_)
    names, found = coins.name, []
    for at, each, satoshi in zip(
        others.tolist(), listed, coins.satoshi[others].tolist(), strict=True
    ):
        try:
            coin = read(each, satoshi)
            found.append(coin.address or name_of(coin))
            unresolved[at] = type(coin) is Unresolved
        except RecordError:
            found.append("")
            doubtful[at] = True
    if found:
        order = np.arange(len(names))
        order[others] = len(names) + np.arange(len(others))
        names = pa.concat_arrays([names, strings(found)]).take(to_arrow(order))
    doubtful |= (byte_lengths(names) > limits.NAME_BYTES) | (coins.satoshi > limits.BITCOIN_SATOSHI)
    return Side(coins._replace(name=tidy_names(names)), unresolved, doubtful)


def sound_columns(
    values: Values,
    paths: dict[str, str],
    *,
    time: Array,
    confirmed: Array,
    inputs: Side,
    spends: Array,
    outputs: Side,
    doubtful: Array | bool = False,
) -> TransactionColumns:
    """The scanned transactions that are beyond doubt.

    `paths` says where the format keeps each of id, height, block, txid, vout and perhaps parent.
    `spends` are the indices, among all listed inputs, of those in `inputs`.
    """
    at = {name: values.at(path) for name, path in paths.items()}
    count, vout = len(at["id"]), at["vout"][spends]
    txid = values.texts(at["txid"][spends] * values.are(vout, WHOLE | QUOTED))
    spent = Inputs(*inputs.coins, txid, values.integers(vout, 0), inputs.unresolved)
    columns = TransactionColumns(
        origin=np.flatnonzero(values.taken),
        kind=np.full(count, Kind.TRANSACTION, np.uint8),
        id=values.texts(at["id"]),
        time=epoch_seconds(time),
        height=values.integers(at["height"], -1),
        block=values.texts(at["block"]),
        parent=values.texts(at.get("parent", np.zeros(count, np.int64))),
        confirmed=confirmed,
        coins=CoinColumns(spent, outputs.coins, np.zeros(count, np.int64)),
    )
    inputs.doubtful[byte_lengths(txid) > limits.NAME_BYTES] = True
    doubtful = doubtful | _beyond_limits(columns)
    for side in (inputs, outputs):
        doubtful[owners(side.coins)[side.doubtful]] = True
    return columns.take(np.flatnonzero(~doubtful)) if doubtful.any() else columns


def _beyond_limits(columns: TransactionColumns) -> Array:
    id, block, parent = map(byte_lengths, (columns.id, columns.block, columns.parent))
    inputs, outputs = np.diff(columns.coins.inputs.first), np.diff(columns.coins.outputs.first)
    too_long = np.maximum.reduce([id, block, parent]) > limits.NAME_BYTES
    too_many = np.maximum(inputs, outputs) > limits.LEGS
    beyond: Array = too_long | too_many | (id == 0) | (outputs == 0) | out_of_time(columns.time)
    return beyond
