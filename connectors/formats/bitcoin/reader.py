"""Transactions of any format to a batch: naming their coins, and checking them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np
from msgspec.structs import replace

from connectors.arrays import Array, byte_lengths, strings
from connectors.events import EventBatch
from connectors.formats import limits
from connectors.formats.bitcoin.edges import Side, transactions_batch
from connectors.formats.bitcoin.outputs import RecentOutputs
from connectors.formats.bitcoin.records import Coin, Outpoint, Output, Transaction, block_key
from connectors.formats.bitcoin.scripts import name_of_script
from connectors.formats.checks import out_of_time, tidy_names
from connectors.formats.problems import Problems, RecordError
from connectors.formats.times import epoch_seconds


class _UnresolvedError(Exception):
    """An input must be looked up before its transaction can be read."""


class BitcoinReader:
    def __init__(self, remembered_outputs: int) -> None:
        self.outputs = RecentOutputs(remembered_outputs)
        # Whether an input may spend an output that comes later in the same call. That suits a
        # file, which is always cut in the same places, but not messages, which are not.
        self.looks_ahead = False

    def read(
        self, transactions: list[Transaction], origin: Array, problems: Problems
    ) -> tuple[EventBatch, Array]:
        """The batch and the origin of each of its records. Bad transactions join `problems`."""
        try:
            columns = Columns(transactions)
            self.outputs.add_batch(columns.ids, columns.payees)
        except (RecordError, _UnresolvedError):
            transactions, origin = self._one_by_one(transactions, origin, problems)
            columns = Columns(transactions)
        return self.batch(transactions, columns), origin

    def batch(self, transactions: list[Transaction], columns: Columns) -> EventBatch:
        """The edges of transactions whose coins all have their names."""
        return transactions_batch(
            columns.id_column,
            columns.time,
            columns.payers,
            columns.payees,
            height=np.array([transaction.height for transaction in transactions], np.int64),
            block=np.array([block_key(each.block) for each in transactions], np.uint64),
        )

    def _one_by_one(
        self, transactions: list[Transaction], origin: Array, problems: Problems
    ) -> tuple[list[Transaction], Array]:
        sound, kept = [], []
        for transaction, at in zip(transactions, origin.tolist(), strict=True):
            try:
                sound.append(_named(transaction))
                kept.append(at)
            except RecordError as error:
                problems.append((at, f"transaction {transaction.id[:64]}: {error}"))
        resolved = []
        if self.looks_ahead and any(map(_has_outpoint, sound)):
            self.outputs.start_using()
            self._remember(sound)
        start = 0
        for at, transaction in enumerate(sound):
            if _has_outpoint(transaction):
                self._remember(sound[start:at])
                start = at
                transaction = replace(transaction, inputs=[*map(self._spent, transaction.inputs)])
            resolved.append(transaction)
        self._remember(sound[start:])
        return resolved, np.array(kept, np.int64)

    def _remember(self, transactions: list[Transaction]) -> None:
        if self.outputs.in_use:
            for each in transactions:
                names = [name_of(coin) for coin in each.outputs]
                self.outputs.add(each.id, names, [coin.value for coin in each.outputs])
        else:
            ids = [each.id for each in transactions]
            self.outputs.add_batch(ids, _side([each.outputs for each in transactions]))

    def _spent(self, coin: Coin) -> Coin:
        if not isinstance(coin, Outpoint):
            return coin
        name, value = self.outputs.find(coin.txid, coin.index) or (coin.fallback, coin.value)
        return _Named(name, None, value)


class _Named(Output, gc=False):
    """A coin whose name is settled, even if that is no name."""


class Columns:
    """Raises if any one of the transactions needs a closer look."""

    def __init__(self, transactions: list[Transaction]) -> None:
        self.ids = [transaction.id for transaction in transactions]
        self.id_column = strings(self.ids)
        self.time = epoch_seconds(np.array([each.time for each in transactions], np.float64))
        self.payers = _side([transaction.inputs for transaction in transactions])
        self.payees = _side([transaction.outputs for transaction in transactions])
        lengths = byte_lengths(self.id_column)
        sound = (lengths > 0) & (lengths <= limits.NAME_BYTES) & (self.payees.sizes > 0)
        if not sound.all() or out_of_time(self.time).any():
            raise RecordError


def name_of(coin: Coin) -> str:
    """The node that owns the coin; "" for nobody."""
    if coin.address or isinstance(coin, _Named):
        return coin.address or ""
    if isinstance(coin, Outpoint):
        raise _UnresolvedError
    if coin.script is None:
        raise RecordError("a coin has neither an address nor a script")
    return name_of_script(coin.script)


def _side(sides: list[Sequence[Coin]]) -> Side:
    count = np.fromiter(map(len, sides), np.int64, len(sides))
    coins = list(chain.from_iterable(sides))
    names = tidy_names(strings([coin.address or name_of(coin) for coin in coins]))
    if count.max(initial=0) > limits.LEGS or byte_lengths(names).max(initial=0) > limits.NAME_BYTES:
        raise RecordError
    return Side(count, names, np.array([coin.value for coin in coins], np.int64))


def _has_outpoint(transaction: Transaction) -> bool:
    return Outpoint in map(type, transaction.inputs)


def _named(transaction: Transaction) -> Transaction:
    """The transaction with a name on each coin that has one, or the reason to refuse it."""
    if not 0 < len(transaction.id.encode()) <= limits.NAME_BYTES:
        raise RecordError(f"its id is empty or longer than {limits.NAME_BYTES} bytes")
    if not transaction.outputs:
        raise RecordError("it has no output")
    if max(len(transaction.inputs), len(transaction.outputs)) > limits.LEGS:
        raise RecordError(f"it has more than {limits.LEGS:,} inputs or outputs")
    if abs(transaction.time) > -limits.FIRST_TIME and out_of_time(
        epoch_seconds(np.array(transaction.time))
    ):
        raise RecordError("its time is outside the years 1 to 9999")
    inputs, outputs = map(_named_coin, transaction.inputs), map(_named_coin, transaction.outputs)
    return replace(transaction, inputs=list(inputs), outputs=list(outputs))


def _named_coin(coin: Coin) -> Coin:
    name = coin.fallback if isinstance(coin, Outpoint) else name_of(coin)
    if len(name) > limits.NAME_BYTES // 4 and len(name.encode()) > limits.NAME_BYTES:
        raise RecordError(f"an address is longer than {limits.NAME_BYTES} bytes")
    return coin if coin.address or isinstance(coin, Outpoint) else _Named(name, None, coin.value)
