"""The window as the records that would build it again, for an archive that begins late."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from connectors.addresses import spelled_column
from connectors.arrays import offsets_of, strings
from connectors.coins import CoinColumns, Inputs, Outputs
from connectors.events import BlockHeader, EventBatch, Kind
from streamd.compute.kernels import Array, kernel, widened
from streamd.compute.randomness import draw
from streamd.graph import coins as read
from streamd.graph.coins import Coins
from streamd.graph.ids import read_transactions
from streamd.graph.layout import ATTRIBUTE, DEAD, RELAY
from streamd.graph.text import encoded, hashes_of
from streamd.graph.window import Graph

_PIECE_ROWS = 1 << 16
_UPSERT = int(Kind.UPSERT)


def records_in(graph: Graph) -> Iterator[EventBatch]:
    """The window's records in their order of arrival. The graph must not change meanwhile."""
    log, start = graph.log, graph.log_start
    while start < graph.log_end:
        stop = min(start + _PIECE_ROWS, graph.log_end)
        while stop < graph.log_end and 0 <= log.payment[stop] == log.payment[stop - 1]:
            stop += 1
        if len(rows := start + np.flatnonzero(log.state[start:stop] != DEAD)):
            yield _batch(graph, rows)
        start = stop


def _batch(graph: Graph, rows: Array) -> EventBatch:
    log, storage = graph.log, graph._storage
    begins = (log.payment[rows] < 0) | (np.diff(log.payment[rows], prepend=-1) != 0)
    heads, owners = rows[begins], np.cumsum(begins) - 1
    is_placeholder = (log.state[rows] == ATTRIBUTE) & (log.source[rows] == log.target[rows])
    rows, owners, payments = rows[~is_placeholder], owners[~is_placeholder], log.payment[heads]
    ids, first_row = graph.ids(payments), offsets_of(np.bincount(owners, minlength=len(heads)))
    coins, is_mix = _coins(graph, payments, ids) if graph.has_coins else (None, False)
    table = graph.payment_table.payments
    keys, blocks = (np.where(payments >= 0, it[payments], 0) for it in (table.key, table.block))
    is_transaction, is_upsert = _kinds_by_key(keys, hashes_of(*encoded(ids)))
    is_relayed = np.bincount(owners, graph.flags(log.target[rows]) & RELAY, len(heads)) > 0
    kinds = {
        Kind.COINJOIN: is_transaction & is_mix,
        Kind.RELAYED: is_transaction & is_relayed,
        Kind.TRANSACTION: is_transaction,
        Kind.ATTRIBUTES: log.state[heads] == ATTRIBUTE,
        Kind.UPSERT: is_upsert,
    }
    height, block, headers = _blocks(graph, blocks)
    return EventBatch(
        kind=np.select([*kinds.values()], [*kinds], Kind.TRANSFER).astype(np.uint8),
        time=log.time[heads],
        id=strings(ids),
        height=height,
        block=block,
        first_row=first_row,
        source=_spelled(graph, graph.names(log.source[rows])),
        target=_spelled(graph, graph.names(log.target[rows])),
        weight=log.weight[rows],
        attributes={name: values[rows] for name, values in storage.edge_attributes.items()},
        unit=graph.unit,
        asset_records=dict(storage.assets.records),
        coins=coins,
        headers=headers,
        transaction=strings(storage.ids_of(payments, read_transactions)),
    )


def _spelled(graph: Graph, names: list[str]) -> pa.LargeStringArray:
    """As a decoder would give them today."""
    return spelled_column(strings(names)) if graph.former_names else strings(names)


def _blocks(graph: Graph, numbers: Array) -> tuple[Array, Array, dict[int, BlockHeader]]:
    """Each record's height and block key. A block whose key is forgotten gets one made up."""
    chain, (distinct, places) = graph._chain, np.unique(numbers, return_inverse=True)
    key_of = {number: key for key, number in chain.numbers.items()}
    heights, keys, headers = [], [], {}
    for number in distinct.tolist():
        block = chain.blocks.get(number)
        heights.append(-1 if block is None or block.height is None else block.height)
        keys.append(key_of.get(number, number << 2))
        if block and block.hash:
            headers[keys[-1]] = BlockHeader(block.hash)
    return np.array(heights, np.int64)[places], np.array(keys, np.uint64)[places], headers


def _coins(graph: Graph, payments: Array, ids: list[str]) -> tuple[CoinColumns, Array]:
    """The coins of these records, and which of them are CoinJoins."""
    sizes, inputs, outputs = _coin_columns(graph.coins, payments)

    def names(nodes: Array) -> pa.LargeStringArray:
        known = iter(graph.names(nodes[nodes >= 0]))
        return _spelled(graph, [next(known) if node >= 0 else "" for node in nodes.tolist()])

    node, satoshi, parent, vout = inputs
    txids, spenders = graph.ids(parent), np.repeat(np.arange(len(ids)), sizes[0])
    # The window knows only that these spend a coin from before it: give each a name of its own.
    for at in np.flatnonzero(parent == read.OUTSIDE).tolist():
        txids[at], vout[at] = f"before:{ids[spenders[at]]}", at
    unresolved = np.zeros(len(node), np.bool_)
    columns = CoinColumns(
        Inputs(offsets_of(sizes[0]), names(node), satoshi, strings(txids), vout, unresolved),
        Outputs(offsets_of(sizes[1]), names(outputs[0]), outputs[1]),
        np.zeros(len(ids), np.int64),
        graph.coins.per_unit,
    )
    return columns, sizes[2] > 0


@kernel
def _kinds_by_key(keys: Array, id_hashes: Array) -> tuple[Array, Array]:
    """Which records are transactions, and which upserts: see `payments.fill_keys`."""
    is_transaction, is_upsert = np.zeros(len(keys), np.bool_), np.zeros(len(keys), np.bool_)
    for at in range(len(keys)):
        is_transaction[at] = keys[at] == id_hashes[at] | np.uint64(1)
        is_upsert[at] = keys[at] == draw(id_hashes[at], _UPSERT) | np.uint64(1)
    return is_transaction, is_upsert


@kernel
def _coin_columns(coins: Coins, payments: Array) -> tuple[Array, Array, Array]:
    """Columns for the n records, their i inputs and their o outputs.

    They are (3, n): the counts of inputs and outputs, and 1 for a CoinJoin; (4, i): node, satoshi,
    parent and index there; and (2, o): node and satoshi.
    """
    sizes, i, o = np.zeros((3, len(payments)), np.int64), 0, 0
    for at in range(len(payments)):
        tx = widened(payments[at])
        if read.has_coins(coins, tx):
            sizes[0, at], sizes[1, at] = read.input_count(coins, tx), read.output_count(coins, tx)
            sizes[2, at] = read.is_coinjoin(coins, tx)
            i, o = i + sizes[0, at], o + sizes[1, at]
    inputs, outputs, i, o = np.zeros((4, i), np.int64), np.zeros((2, o), np.int64), 0, 0
    for at in range(len(payments)):
        tx = widened(payments[at])
        for index in range(sizes[0, at]):
            inputs[0, i] = read.input_node(coins, tx, index)
            inputs[1, i] = read.input_satoshi(coins, tx, index)
            inputs[2, i], inputs[3, i] = read.parent_of(coins, tx, index)
            i += 1
        for index in range(sizes[1, at]):
            outputs[0, o] = read.output_node(coins, tx, index)
            outputs[1, o] = read.output_satoshi(coins, tx, index)
            o += 1
    return sizes, inputs, outputs
