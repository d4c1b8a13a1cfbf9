"""Getting a batch ready for the compiled loop, and tidying up after it."""

from __future__ import annotations

from typing import Any

import numpy as np

from connectors.arrays import string_buffers
from connectors.errors import InputError
from connectors.events import RELAY_PREFIX, EventBatch, Kind
from streamd.compute.kernels import Array
from streamd.graph.assets import flag_assets
from streamd.graph.ingest import remove_rows
from streamd.graph.layout import COINJOIN, DEAD, RELAY
from streamd.graph.payments import StagedRecords, fill_keys, remembered
from streamd.graph.storage import Storage

MAX_EDGE_ATTRIBUTES = 16


def _fixed(column: Array, dtype: Any) -> Array:
    """A read-only view, whatever the source made: each variant would be compiled apart."""
    view = np.ascontiguousarray(column, dtype).view()
    view.flags.writeable = False
    return view


def as_records(batch: EventBatch, source: Array, target: Array, block: Array) -> StagedRecords:
    """The batch for compiled code, given each row's (m,) nodes and each record's (n,) block."""
    id_offsets, id_text = string_buffers(batch.id)
    return StagedRecords(
        kind=_fixed(batch.kind, np.uint8),
        time=_fixed(batch.time, np.float64),
        first_row=_fixed(batch.first_row, np.int64),
        id_offsets=id_offsets,
        id_text=id_text,
        key=np.zeros(len(batch), np.uint64),
        block=block,
        source=source,
        target=target,
        weight=_fixed(batch.weight, np.float64),
        placed=np.full(len(source), -1, np.int32),
    )


def check(batch: EventBatch) -> None:
    """Refuse what no decoder lets through, but a caller of the library might."""
    rows = batch.first_row[-1]
    if not len(batch.source) == len(batch.target) == len(batch.weight) == rows:
        raise InputError("a batch needs one source, target and weight for each row")
    if not len(batch.time) == len(batch.id) == len(batch.first_row) - 1 == len(batch):
        raise InputError("a batch needs one time and id for each record")
    if not np.isfinite(batch.weight).all() or np.isinf(batch.time).any():
        raise InputError("weights and times must be finite")


def stage(storage: Storage, batch: EventBatch, block: Array) -> StagedRecords:
    """Number the batch's names and make room for all of it."""
    source, source_hash = storage.intern(batch.source)
    target, target_hash = storage.intern(batch.target)
    if not batch.assets.keys() <= storage.assets.keys():
        storage.assets = dict(sorted({**batch.assets, **storage.assets}.items()))
    flag_assets(storage, batch.source, source)
    flag_assets(storage, batch.target, target)
    storage.reserve_rows(len(source))
    records = as_records(batch, source, target, block)
    id_bytes = int(records.id_offsets[-1] - records.id_offsets[0])
    if id_bytes or block.any():
        storage.reserve_payments(len(batch), id_bytes)
        fill_keys(records, _fixed(batch.height, np.int64), source_hash, target_hash)
    for kind, flags in ((Kind.RELAYED, RELAY), (Kind.COINJOIN, RELAY | COINJOIN)):
        if (batch.kind == kind).any():
            rows = np.flatnonzero(np.repeat(batch.kind == kind, np.diff(batch.first_row)))
            for column, nodes in ((batch.source, source), (batch.target, target)):
                relays = nodes[_named_as_relay(*string_buffers(column), rows)]
                storage.arrays.adjacency.nodes["flags"][relays] |= flags
    return records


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
    for name, values in batch.attributes.items():
        if name in storage.edge_attributes or len(storage.edge_attributes) < MAX_EDGE_ATTRIBUTES:
            storage.edge_attribute(name)[placed[rows]] = values[rows]


def retract(storage: Storage, block: int) -> None:
    """Undo the records of a replaced block, except those that another block holds too."""
    scalars, log, payments = storage.scalars, storage.arrays.log, storage.payment_table.payments
    blocks, rivals = payments.block[: scalars["payments"]], payments.rival[: scalars["payments"]]
    rivals[rivals == block] = 0
    affected = blocks == block
    lost = affected & (rivals == 0)
    scalars["retracted"] += np.count_nonzero(lost & remembered(scalars, payments))
    blocks[affected], rivals[affected] = rivals[affected], 0
    payments.key[: len(lost)][lost] = 0
    live = np.flatnonzero(log.state[: scalars["end"]] != DEAD)
    remove_rows(storage.arrays, live[np.append(lost, False)[log.payment[live]]][::-1].copy())
