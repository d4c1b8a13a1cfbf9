"""Finding a transaction in the window by its id, and describing it by names."""

from __future__ import annotations

import msgspec
import numpy as np

from streamd.compute.kernels import Array, kernel
from streamd.findings.records import Transfer
from streamd.graph import coins as read
from streamd.graph.blocks import Block
from streamd.graph.coins import Coins
from streamd.graph.ids import match_ids
from streamd.graph.layout import ATTRIBUTE, DEAD
from streamd.graph.text import encoded
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph


class Input(msgspec.Struct, frozen=True):
    """None stands for what the source did not say."""

    address: str | None
    amount: float | None
    spends: str | None  # the id of the transaction whose output it is, if that is in the window
    index: int | None  # of that output


class Output(msgspec.Struct, frozen=True):
    """One with no address pays nobody."""

    index: int
    address: str | None
    amount: float
    spender: str | None  # the id of the transaction in the window that spends it


class Transaction(msgspec.Struct, frozen=True):
    """A record of the window. One without coins has no inputs, outputs or fee."""

    id: str
    time: float  # of its transfers: for one that came unconfirmed, the stream's time then
    block: Block | None
    confirmed: bool
    transfers: tuple[Transfer, ...]
    coinjoin: bool = False
    fee: float | None = None  # None also for a coinbase, and where an input's amount is unknown
    inputs: tuple[Input, ...] = ()
    outputs: tuple[Output, ...] = ()


def transactions_with_prefix(graph: Graph, prefix: str, limit: int) -> list[int]:
    """Up to `limit` records in the window whose id starts with `prefix`, newest first.

    It scans the ids. The edge events that share an id are a record each.
    """
    records = graph.log.payment[_rows_with_id(graph, prefix, whole=False)[::-1]]
    return records[np.diff(records, prepend=-1) != 0][:limit].tolist()


def transaction_named(graph: Graph, id: str) -> Transaction | None:
    """The transaction with this id and all its transfers, or else the transfer with this id."""
    if (tx := graph.transaction_with_id(id)) >= 0:
        return describe_transaction(graph, tx)
    rows = graph.transfers_in(graph.transaction_numbers([id])).index
    if not len(rows):
        rows = _rows_with_id(graph, id, whole=True)
    if not id or not len(rows):
        return None
    return msgspec.structs.replace(_record(graph, int(graph.log.payment[rows[0]]), rows), id=id)


def describe_transaction(graph: Graph, tx: int) -> Transaction:
    """The record with this number, in the graph's unit."""
    log, coins = graph.log, graph.coins
    first, stop, inputs, outputs = _columns(coins, int(tx))
    rows = np.arange(first, stop)
    if not len(outputs):
        rows = np.flatnonzero(log.payment[: graph.log_end] == tx)
    record = _record(graph, tx, rows)
    if not len(outputs):
        return record
    paid, received = inputs[:, 1].tolist(), outputs[:, 1].tolist()
    complete = paid and min(paid) >= 0 and sum(paid) >= sum(received)
    spent = zip(*_named(graph, inputs), inputs[:, 3].tolist(), strict=True)
    return msgspec.structs.replace(
        record,
        coinjoin=bool(coins.form[tx] & read.MIX),
        fee=(sum(paid) - sum(received)) / coins.per_unit if complete else None,
        inputs=tuple(
            Input(address, amount if amount >= 0 else None, parent, index if parent else None)
            for address, amount, parent, index in spent
        ),
        outputs=tuple(map(Output, range(len(outputs)), *_named(graph, outputs))),
    )


def _rows_with_id(graph: Graph, text: str, *, whole: bool) -> Array:
    """The live rows of the records whose id is `text` or starts so, oldest first."""
    spans, log, used = graph.id_spans(), graph.log, slice(graph.log_end)
    fits = np.zeros(len(spans) + 1, np.bool_)  # the last is for rows without a record
    match_ids(spans, graph.payment_table.text, encoded([text])[1], whole, fits)
    if not fits.any():
        return np.zeros(0, np.int64)
    return np.flatnonzero(fits[log.payment[used]] & (log.state[used] != DEAD))


def _record(graph: Graph, tx: int, rows: Array) -> Transaction:
    log, payments = graph.log, graph.payment_table.payments
    rows = rows[(log.state[rows] != DEAD) & (log.state[rows] != ATTRIBUTE)]
    return Transaction(
        id=graph.ids(np.array([tx]))[0],
        time=float(payments.time[tx]),
        block=graph.block_of(tx),
        confirmed=bool(payments.block[tx]),
        transfers=graph.describe(Transfers.at(log, rows)),
    )


def _named(graph: Graph, side: Array) -> tuple[list[str | None], list[float], list[str | None]]:
    """The address, amount and linked transaction's id of each coin."""
    nodes = side[:, 0]
    names = iter(graph.names(nodes[nodes >= 0]))
    return (
        [next(names) if node >= 0 else None for node in nodes.tolist()],
        (side[:, 1] / graph.coins.per_unit).tolist(),
        [id or None for id in graph.ids(side[:, 2])],
    )


@kernel
def _columns(coins: Coins, tx: int) -> tuple[int, int, Array, Array]:
    """Its rows, and for each input and output the node, satoshi, linked transaction and index."""
    if not read.has_coins(coins, tx):
        return 0, 0, np.empty((0, 4), np.int64), np.empty((0, 4), np.int64)
    inputs = np.empty((read.input_count(coins, tx), 4), np.int64)
    for at, row in enumerate(inputs):
        row[0], row[1] = read.input_node(coins, tx, at), read.input_satoshi(coins, tx, at)
        row[2], row[3] = read.parent_of(coins, tx, at)
    outputs = np.empty((read.output_count(coins, tx), 4), np.int64)
    for at, row in enumerate(outputs):
        row[0], row[1] = read.output_node(coins, tx, at), read.output_satoshi(coins, tx, at)
        row[2], row[3] = read.spender_of(coins, tx, at), at
    first, stop = read.rows_of(coins, tx)
    return first, stop, inputs, outputs
