"""A frozen graph as a checkpoint holds it. Rings, indexes and the core are rebuilt from that."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from connectors.assets import AssetRecord
from streamd.compute.kernels import Array
from streamd.compute.serialization import LazyStateArrays, Pieces, nest, pack
from streamd.graph.blocks import Chain
from streamd.graph.coins.memory import Compaction
from streamd.graph.frozen import FrozenGraph
from streamd.graph.layout import COINJOIN, DEAD, RELAY
from streamd.graph.memory import kept_before, pieces
from streamd.graph.storage import payments_to_keep
from streamd.graph.taking_back import TakenBack
from streamd.graph.text import LENGTH_MASK, gather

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
    new_payment = np.append(kept_before(keep), np.int32(-1))
    counters = {name: int(scalars[name]) for name in _COUNTERS}
    counters |= {name: int(np.count_nonzero(live[: scalars[name]])) for name in _CURSORS}
    payments = {name: _where(keep, column) for name, column in graph.payments._asdict().items()}
    spans = _pieces(len(old_number), lambda part: graph.spans[old_number[part]])
    attributes = {
        name: _where(live, values)
        for name, values in sorted(graph.attributes.items())
        if (live & ~np.isnan(values)).any()
    }
    ids = _texts("id", payments.pop("span"), graph.id_text)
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
        **_texts("name", spans, graph.text),
        "flags": (graph.flags[old_number] & (RELAY | COINJOIN)).astype(np.uint8),
        "source": _where(live, log.source, new_number),
        "target": _where(live, log.target, new_number),
        "weight": _where(live, log.weight),
        "time": _where(live, log.time),
        "state": _where(live, log.state),
        "payment": _where(live, log.payment, new_payment),
        **nest("payments", payments | ids),
        **nest("attributes", attributes),
        **_coins(graph, keep, new_number),
    }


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


def _texts(name: str, spans: Pieces, text: Array) -> dict[str, Pieces]:
    def offsets() -> Iterator[Array]:
        yield (end := np.zeros(1, np.int64))
        for part in filter(len, spans.make()):
            yield (end := end[-1] + np.cumsum(part & LENGTH_MASK))

    return {
        f"{name}_offsets": Pieces(offsets),
        f"{name}_text": Pieces(lambda: (gather(part, text)[1] for part in spans.make())),
    }
