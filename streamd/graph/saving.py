"""The graph as a checkpoint holds it, out and in again; and a graph filled from a snapshot.

Only the log, the names and the payments are stored. Loading rebuilds rings, indexes and the core.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import msgspec
import numpy as np
import pyarrow as pa

from connectors.arrays import string_column
from connectors.assets import AssetRecord
from connectors.events import HASH_DIGITS, EventBatch, Kind
from streamd.compute.kernels import Array
from streamd.compute.serialization import LazyStateArrays, Pieces, StateArrays, nest, pack, unnest
from streamd.graph.blocks import Chain
from streamd.graph.coins.memory import Compaction, Room, loaded
from streamd.graph.coins.outpoints import enter_outpoints
from streamd.graph.coins.writing import Spends
from streamd.graph.frozen import FrozenGraph
from streamd.graph.ids import number_stored
from streamd.graph.layout import ATTRIBUTE, COINJOIN, DEAD, RELAY, SERVICE, Payments
from streamd.graph.memory import new_rows, pieces, roomy
from streamd.graph.name_text import NameList
from streamd.graph.slots import index_for
from streamd.graph.snapshot import Snapshot
from streamd.graph.spellings import former_names
from streamd.graph.staging import as_records
from streamd.graph.storage import Storage, payments_to_keep
from streamd.graph.taking_back import TakenBack
from streamd.graph.text import LENGTH_MASK, gather, spans_of

_COUNTERS = (
    "serial",
    "oldest_serial",
    "changes",
    "events",
    "duplicates",
    "late",
    "retracted",
    "evicted",
)
_CURSORS = ("fresh", "sweep")

_CHUNK = 1 << 16


class Header(msgspec.Struct, frozen=True):
    """What a saved graph holds beside its columns."""

    clock: float
    unit: str
    counters: dict[str, int]
    chain: Chain
    taken_back: list[TakenBack] = []  # in the open tick
    asset_records: dict[str, AssetRecord] = {}
    assets: dict[str, str] = {}  # format 2 has only their units
    former_names: dict[str, str] | None = None  # None from a release that had no one spelling


def saving(graph: FrozenGraph) -> LazyStateArrays:
    """The checkpoint's arrays, by name: live rows only, made piece by piece as they are written."""
    log, scalars, live = graph.log, graph.scalars, graph.log.state != DEAD
    new_number, old_number = graph.numbering(live)
    keep = payments_to_keep(scalars, graph.payments, log)
    counters = {name: int(scalars[name]) for name in _COUNTERS}
    counters |= {name: int(np.count_nonzero(live[: scalars[name]])) for name in _CURSORS}
    payments = {name: _where(keep, column) for name, column in graph.payments._asdict().items()}
    blocks = payments["block"]
    payments["block"] = Pieces(lambda: (part.astype(np.int32) for part in blocks.make()))
    attributes = {
        name: _where(live, values)
        for name, values in sorted(graph.attributes.items())
        if (live & ~np.isnan(values)).any()
    }
    ids = _ids(payments.pop("span"), graph.id_text)
    return {
        "header": pack(
            Header(
                float(scalars["clock"]),
                graph.unit,
                counters,
                graph.chain,
                graph.taken_back,
                graph.assets,
                former_names=graph.former_names,
            )
        ),
        **saved_names(graph.names, old_number),
        "flags": _pieces(len(old_number), lambda part: _saved_flags(graph.flags[old_number[part]])),
        "source": _where(live, log.source, new_number),
        "target": _where(live, log.target, new_number),
        "weight": _where(live, log.weight),
        "time": _where(live, log.time),
        "state": _where(live, log.state),
        "payment": _pieces(
            len(live), lambda part: _renumbered(log.payment[part][live[part]], keep)
        ),
        **nest("payments", payments | ids),
        **nest("attributes", attributes),
        **_coins(graph, keep, new_number),
    }


def _renumbered(payments: Array, keep: Array) -> Array:
    """Their rows among the kept ones. They lie close together, so only that stretch is numbered."""
    stop = int(payments.max(initial=-1)) + 1
    first = int(payments.min(initial=stop, where=payments >= 0))
    rows = new_rows(keep[first:stop])
    rows[:-1] += np.count_nonzero(keep[:first])
    return rows[np.where(payments >= 0, payments - first, -1)]


def _saved_flags(flags: Array) -> Array:
    return (flags & (RELAY | COINJOIN)).astype(np.uint8)


def _coins(graph: FrozenGraph, keep: Array, new_number: Array) -> LazyStateArrays:
    if not graph.coins.covered[0]:
        return {}
    saved = nest("coins", Compaction(graph.coins, keep).saved(new_number))
    for name, entries in graph.spends.items():
        saved |= nest(f"spends/{name}", entries)
    return saved


def _pieces(rows: int, piece: Callable[[slice], Array]) -> Pieces:
    return Pieces(lambda: map(piece, pieces(rows)))


def _where(marked: Array, column: Array, renumbering: Array | None = None) -> Pieces:
    def piece(part: slice) -> Array:
        values = column[part][marked[part]]
        return values if renumbering is None else renumbering[values]

    return _pieces(len(marked), piece)


def _offsets(lengths: Callable[[], Iterator[Array]]) -> Pieces:
    def offsets() -> Iterator[Array]:
        yield (end := np.zeros(1, np.int64))
        for part in filter(len, lengths()):
            yield (end := end[-1] + np.cumsum(part))

    return Pieces(offsets)


def _ids(spans: Pieces, text: Array) -> dict[str, Pieces]:
    return {
        "id_offsets": _offsets(lambda: (part & LENGTH_MASK for part in spans.make())),
        "id_text": Pieces(lambda: (gather(part, text)[1] for part in spans.make())),
    }


def saved_names(names: NameList, order: Array | None = None) -> dict[str, Pieces]:
    """The names as the input gave them: all, or those in `order`."""

    def parts() -> Iterator[NameList]:
        for part in pieces(len(names if order is None else order)):
            yield names[part if order is None else order[part]]

    return {
        "name_offsets": _offsets(lambda: (part.lengths() for part in parts())),
        "name_text": Pieces(lambda: (part.buffers()[1] for part in parts())),
    }


def _load(
    storage: Storage,
    names: pa.LargeStringArray,
    flags: Array,
    rows: StateArrays,
    assets: dict[str, AssetRecord],
) -> None:
    """Node `i` gets the number `i`, and row `i` the index `i`. Nothing expires meanwhile."""
    storage.names = storage.names._replace(slots=index_for(roomy(len(names))))
    storage.enter(names, assets)
    storage.arrays.adjacency.nodes["flags"][: len(names)] |= flags.astype(np.uint16)
    storage.assets.load(assets)
    storage.reserve_rows(len(rows["source"]))
    for start in range(0, len(rows["source"]), _CHUNK):
        chunk = {name: column[start : start + _CHUNK] for name, column in rows.items()}
        size = len(chunk["source"])
        storage.reserve_rows(size)
        kind = np.where(chunk["state"] == ATTRIBUTE, Kind.ATTRIBUTES, Kind.TRANSFER)
        blanks = string_column(np.zeros(size + 1, np.int64), np.zeros(0, np.uint8))
        batch = EventBatch.of_edges(blanks, blanks, chunk["weight"], chunk["time"], kind=kind)
        source, target = (np.array(chunk[name], np.int32) for name in ("source", "target"))
        records = as_records(batch, source, target, np.zeros(size, np.int32))
        storage.apply(records, None, 0, size)


def load_saved(storage: Storage, saved: StateArrays, header: Header) -> None:
    """If the window or the cap has shrunk, the next record expires what no longer fits."""
    scalars, rows = storage.scalars, len(saved["source"])
    storage.reserve_rows(rows)  # while the cap holds: without it, dead rows would get as much again
    limits = scalars["window"], scalars["max_rows"]
    # A finite window, so that rows out of order enter their heap, but one that nothing outlasts.
    scalars["window"], scalars["max_rows"] = np.finfo(np.float64).max, np.iinfo(np.int64).max
    assets = {name: AssetRecord.from_name(name, unit) for name, unit in header.assets.items()}
    names = string_column(saved["name_offsets"], saved["name_text"])
    former = header.former_names
    storage.former_names = former_names(names) if former is None else former
    log = {name: saved[name] for name in ("source", "target", "weight", "time", "state")}
    _load(storage, names, saved["flags"], log, assets | header.asset_records)
    if former is None:
        storage.assets.note_raw_units(header.unit)
    scalars["window"], scalars["max_rows"] = limits
    storage.arrays.log.payment[:rows] = saved["payment"]
    payments = unnest("payments", saved)
    id_text, span = (
        np.require(payments.pop("id_text"), requirements="W"),
        payments.pop("id_offsets"),
    )
    table = Payments(span=spans_of(span), **payments)
    if len(table.span):
        numbers = np.zeros(len(table.span) + 1, np.int64)  # the last is for rows without a record
        number_stored(table.span, id_text, np.empty(HASH_DIGITS, np.uint8), numbers)
        np.take(numbers, saved["payment"], out=storage.arrays.log.transaction[:rows], mode="wrap")
    storage.payment_table = storage.payment_table._replace(payments=table, text=id_text)
    if coins := unnest("coins", saved):
        storage.coins = loaded(storage.coins, coins, saved["payment"])
    storage.keep_payments(np.ones(len(table.key), np.bool_), 0, 0, Room())
    for at, name in enumerate(Spends._fields):
        if len((entries := unnest(f"spends/{name}", saved)).get("key", ())):
            storage.reserve_spends(unconfirmed=at > 0)
            columns = (np.array(entries[column]) for column in ("key", "serial", "input"))
            enter_outpoints(storage.spends[at], *columns)
    for name, values in unnest("attributes", saved).items():
        storage.edge_attribute(name)[:rows] = values
    scalars["clock"] = header.clock
    for name, value in header.counters.items():
        scalars[name] = value


def load_snapshot(storage: Storage, snapshot: Snapshot) -> None:
    """Each pair becomes `count` equal transfers, all at time zero."""
    count = snapshot.count
    rows: dict[str, Array] = {
        "source": np.repeat(snapshot.sources(), count),
        "target": np.repeat(snapshot.indices, count),
        "weight": np.repeat(snapshot.weight / np.maximum(count, 1), count),
    }
    rows["time"] = rows["state"] = np.zeros(len(rows["source"]), np.uint8)
    _load(storage, snapshot.names, snapshot.relay * RELAY | snapshot.service * SERVICE, rows, {})
