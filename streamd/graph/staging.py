"""Getting a batch ready for the compiled loop, and tidying up after it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from connectors import logs
from connectors.arrays import byte_lengths, string_buffers, to_arrow
from connectors.assets import AssetRecord
from connectors.coins import CoinColumns, owners
from connectors.errors import InputError
from connectors.events import RELAY_PREFIX, SIGNED, UNSEEN, EventBatch, Kind
from connectors.wording import clipped, printable
from streamd.compute.kernels import Array
from streamd.graph.coins.memory import Room, room_for
from streamd.graph.coins.writing import StagedCoins
from streamd.graph.ids import number_transactions
from streamd.graph.layout import COINJOIN, RELAY
from streamd.graph.payments import StagedRecords, fill_keys
from streamd.graph.spam import FORGED
from streamd.graph.storage import Storage
from streamd.graph.text import hashes_of

MAX_EDGE_ATTRIBUTES = 16  # each takes 8 bytes for every transfer of the window
_ALWAYS_KEPT = frozenset({SIGNED, UNSEEN, FORGED})  # verdicts rest on these, so they do not count
_MOST_NAMED = 100  # dropped attributes; a stream can make up names without end
# For the whole process, since every question of the archive loads its rows into a new graph.
_named_as_dropped: set[str] = set()


def _fixed(column: Array, dtype: Any) -> Array:
    """A read-only view, whatever the source made: each variant would be compiled apart."""
    view = np.ascontiguousarray(column, dtype).view()
    view.flags.writeable = False
    return view


def as_records(batch: EventBatch, source: Array, target: Array, block: Array) -> StagedRecords:
    """The batch for compiled code, given each row's (m,) nodes and each record's (n,) block."""
    id_offsets, id_text = string_buffers(batch.id)
    named_offsets, named_text = string_buffers(batch.transaction or batch.id)
    transaction = np.zeros(len(batch), np.int64)
    if batch.transaction:
        number_transactions(named_offsets, named_text, transaction)
    return StagedRecords(
        transaction_offsets=named_offsets,
        transaction_text=named_text,
        transaction=transaction,
        names_transaction=np.zeros(len(batch), np.bool_),
        kind=_fixed(batch.kind, np.uint8),
        time=_fixed(batch.time, np.float64),
        first_row=_fixed(batch.first_row, np.int64),
        id_offsets=id_offsets,
        id_text=id_text,
        key=np.zeros(len(batch), np.uint64),
        block=block,
        has_coins=np.zeros(len(batch), np.bool_),
        is_coinbase=np.zeros(len(batch), np.bool_),
        source=source,
        target=target,
        weight=_fixed(batch.weight, np.float64),
        placed=np.full(len(source), -1, np.int32),
        displaced=np.full(len(batch), -1, np.int32),
    )


def check(batch: EventBatch) -> None:
    """Refuse what no decoder lets through, but a caller of the library might."""
    rows = batch.first_row[-1]
    if not len(batch.source) == len(batch.target) == len(batch.weight) == rows:
        raise InputError("a batch needs one source, target and weight for each row")
    if not len(batch.time) == len(batch.id) == len(batch.first_row) - 1 == len(batch):
        raise InputError("a batch needs one time and id for each record")
    if batch.transaction is not None and len(batch.transaction) != len(batch):
        raise InputError("a batch's transactions must be one for each record, or None")
    if batch.coins and not batch.coins.fits(len(batch)):
        raise InputError("a batch's coins must have a column for each record, input and output")
    if not np.isfinite(batch.weight).all() or np.isinf(batch.time).any():
        raise InputError("weights and times must be finite")


def stage(
    storage: Storage, batch: EventBatch, block: Array
) -> tuple[StagedRecords, StagedCoins | None]:
    """Number the batch's names and make room for all of it."""
    declared = batch.declared_assets()
    storage.assets.update(declared)
    source, source_hash = storage.enter(batch.source, declared)
    target, target_hash = storage.enter(batch.target, declared)
    batch = replace(batch, weight=storage.assets.in_stored_units(batch.weight, source, declared))
    records = as_records(batch, source, target, block)
    coins, room = None, Room()
    if batch.coins is not None and len(batch.coins.outputs.name):
        coins = _stage_coins(storage, batch.coins, records, declared)
        room = room_for(len(coins.input_node), len(coins.output_node))
    placeholders = len(coins.input_node) + len(coins.output_node) if coins else 0
    storage.reserve_rows(len(source) + placeholders)
    id_bytes = int(records.id_offsets[-1] - records.id_offsets[0])
    if id_bytes or batch.transaction or coins or block.any():
        fill_keys(records, _fixed(batch.height, np.int64), source_hash, target_hash)
        id_bytes += int((np.diff(records.transaction_offsets) + 1)[records.names_transaction].sum())
        storage.reserve_payments(len(batch), id_bytes, room)
    for kind, flags in ((Kind.RELAYED, RELAY), (Kind.COINJOIN, RELAY | COINJOIN)):
        if (batch.kind == kind).any():
            rows = np.flatnonzero(np.repeat(batch.kind == kind, np.diff(batch.first_row)))
            for column, nodes in ((batch.source, source), (batch.target, target)):
                relays = nodes[_named_as_relay(*string_buffers(column), rows)]
                storage.arrays.adjacency.nodes["flags"][relays] |= flags
    return records, coins


def _stage_coins(
    storage: Storage,
    coins: CoinColumns,
    records: StagedRecords,
    declared: Mapping[str, AssetRecord],
) -> StagedCoins:
    """Also mark the records whose coins are kept: those with a known payer, and coinbases."""
    inputs, outputs, count = coins.inputs, coins.outputs, len(records.kind)
    payers, payees = (_nodes(storage, side.name, declared) for side in (inputs, outputs))
    has_payer = np.bincount(owners(inputs), (payers >= 0) & (inputs.satoshi >= 0), count) > 0
    has_payee = np.bincount(owners(outputs), payees >= 0, count) > 0
    records.is_coinbase[:] = has_payee & (np.diff(inputs.first) == 0)
    records.has_coins[:] = (has_payer | records.is_coinbase) & (np.diff(records.id_offsets) > 0)
    if not storage.has_coins:
        storage.coins = storage.coins._replace(per_unit=float(coins.per_unit))
    storage.reserve_spends(unconfirmed=bool((records.has_coins & (records.block == 0)).any()))
    parent_key = hashes_of(*string_buffers(inputs.txid))
    parent_key = (parent_key | np.uint64(1)) * (byte_lengths(inputs.txid) > 0)
    return StagedCoins(
        first_input=_fixed(inputs.first, np.int64),
        input_node=payers,
        input_satoshi=_fixed(inputs.satoshi, np.int64),
        parent_key=parent_key,
        vout=_fixed(inputs.vout, np.int64),
        first_output=_fixed(outputs.first, np.int64),
        output_node=payees,
        output_satoshi=_fixed(outputs.satoshi, np.int64),
    )


def _nodes(
    storage: Storage, names: pa.LargeStringArray, declared: Mapping[str, AssetRecord]
) -> Array:
    """The number of each name, and -1 for an empty one."""
    named, nodes = byte_lengths(names) > 0, np.full(len(names), -1, np.int32)
    names = names if named.all() else names.filter(to_arrow(named))
    nodes[named] = storage.enter(names, declared)[0]
    return nodes


def _named_as_relay(offsets: Array, text: Array, rows: Array) -> Array:
    rows = rows[offsets[rows + 1] - offsets[rows] >= len(RELAY_PREFIX)]
    for at, byte in enumerate(RELAY_PREFIX.encode()):
        rows = rows[text[offsets[rows] + at] == byte]
    return rows


def store_attributes(
    storage: Storage, batch: EventBatch, placed: Array, start: int, stop: int
) -> None:
    """Copy the edge attributes of records that were just applied."""
    rows = np.arange(batch.first_row[start], batch.first_row[stop])
    rows = rows[placed[rows] >= 0]
    kept, dropped = storage.edge_attributes, []
    for name, values in batch.attributes.items():
        is_kept = name in kept or name in _ALWAYS_KEPT
        if is_kept or len(kept.keys() - _ALWAYS_KEPT) < MAX_EDGE_ATTRIBUTES:
            storage.edge_attribute(name)[placed[rows]] = values[rows]
        elif name not in _named_as_dropped and not np.isnan(values[rows]).all():
            dropped.append(name)
    if dropped and len(_named_as_dropped) < _MOST_NAMED:
        _warn_of_dropped(dropped[: _MOST_NAMED - len(_named_as_dropped)])


def _warn_of_dropped(names: list[str]) -> None:
    """A warning in the log shows on standard error even where logging has not been set up."""
    _named_as_dropped.update(names)
    listed = ", ".join(f'"{printable(clipped(name))}"' for name in names)
    more = "; any further ones are not named" if len(_named_as_dropped) >= _MOST_NAMED else ""
    logs.warning(
        f"the graph keeps only the first {MAX_EDGE_ATTRIBUTES} edge attributes, and drops "
        f"{listed}{more}. To analyse one of those, leave others out of the input"
    )
