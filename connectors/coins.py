"""The inputs and outputs of a batch's transactions, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, blanks, end_to_end, offsets_of, picked, ranges

SATOSHI_PER_BITCOIN = 1e8
ALIAS_PREFIX = "tx_index:"


class Inputs(NamedTuple):
    """The `k` inputs of `n` records. Record `i` owns `first[i]:first[i + 1]`."""

    first: Array  # (n + 1,) int64, from 0
    name: pa.LargeStringArray  # (k,) "" for an unknown payer
    satoshi: Array  # (k,) int64; -1 where unknown
    txid: pa.LargeStringArray  # (k,) of the output that it spends; "" where the input does not say
    vout: Array  # (k,) int64 index of that output
    unresolved: Array  # (k,) bool: the output that it spends would say more of its name or amount


class Outputs(NamedTuple):
    """The `k` outputs of `n` records, each record's in the order of their indices."""

    first: Array  # (n + 1,) int64, from 0
    name: pa.LargeStringArray  # (k,) "" for an output that pays nobody
    satoshi: Array  # (k,) int64


Side = TypeVar("Side", Inputs, Outputs)


class CoinColumns(NamedTuple):
    """A record without outputs is no transaction, or one whose coins are not known."""

    inputs: Inputs
    outputs: Outputs
    alias: Array  # (n,) int64 by which inputs may name it, after ALIAS_PREFIX; 0 for none
    per_unit: float = SATOSHI_PER_BITCOIN  # satoshi in a weight of 1

    @classmethod
    def none(cls, records: int) -> CoinColumns:
        """The columns of so many records that have no coins."""
        first, text, numbers = np.zeros(records + 1, np.int64), blanks(0), np.zeros(0, np.int64)
        inputs = Inputs(first, text, numbers, text, numbers, np.zeros(0, np.bool_))
        return cls(inputs, Outputs(first, text, numbers), first[1:])

    @classmethod
    def concat(cls, parts: Sequence[CoinColumns]) -> CoinColumns:
        """The records of the parts, end to end."""
        return cls(
            _joined([part.inputs for part in parts]),
            _joined([part.outputs for part in parts]),
            np.concatenate([part.alias for part in parts]),
            next((part for part in parts if len(part.outputs.name)), parts[0]).per_unit,
        )

    def fits(self, records: int) -> bool:
        """Whether the columns have the lengths that their offsets call for."""
        return all(
            len(side.first) == records + 1 and {*map(len, side[1:])} == {side.first[-1]}
            for side in (self.inputs, self.outputs)
        )

    def take(self, records: slice | Array) -> CoinColumns:
        """Those of the given records. A slice shares memory."""
        inputs, outputs = _taken(self.inputs, records), _taken(self.outputs, records)
        return CoinColumns(inputs, outputs, self.alias[records], self.per_unit)


def owners(side: Inputs | Outputs) -> Array:
    """The record of each coin: (k,) int64."""
    return np.repeat(np.arange(len(side.first) - 1), np.diff(side.first))


def _taken(side: Side, records: slice | Array) -> Side:
    first, coins = ranges(side.first, records)
    return type(side)(first, *(picked(column, coins) for column in side[1:]))


def _joined(sides: list[Side]) -> Side:
    first = offsets_of(np.concatenate([np.diff(side.first) for side in sides]))
    columns = zip(*(side[1:] for side in sides), strict=True)
    return type(sides[0])(first, *map(end_to_end, columns))
