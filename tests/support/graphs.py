"""Small graphs and engines, written as lists of transfers."""

import itertools

from connectors.arrays import strings
from connectors.events import EventBatch, Kind
from streamd.config_loader import load_config
from streamd.graph.window import Graph


def config(**settings):
    """`walker__max_size=8` sets `walker.max_size`."""
    return load_config(None, {key.replace("__", "."): value for key, value in settings.items()})


def batch_of(transfers, kind=Kind.TRANSFER):
    """Each transfer is (source, target), optionally followed by its weight and its time."""
    rows = [(*row, *(1.0, 0.0)[len(row) - 2 :]) for row in transfers]
    source, target, weight, time = zip(*rows, strict=True)
    return EventBatch.of_edges(source, target, weight, time, kind=kind)


def transaction(txid, payers, payees, time=0.0, amount=1.0, kind=Kind.TRANSACTION):
    """Every payer pays every payee."""
    pairs = [(a, b, amount, time) for a in payers for b in payees]
    rows, record = batch_of(pairs), batch_of(pairs[:1], kind)
    first_row = record.first_row * len(pairs)
    return EventBatch(
        record.kind, record.time, strings([txid]), record.height, record.block, first_row,
        rows.source, rows.target, rows.weight,
    )  # fmt: skip


def graph_of(*parts):
    graph = Graph()
    for part in parts:
        graph.apply(part if isinstance(part, EventBatch) else batch_of(part))
    return graph


def names(prefix, count):
    return [f"{prefix}{number}" for number in range(count)]


def ring(members, laps=1, start=0.0, amount=100.0, loss=0.01, step=120.0):
    hops = zip(members * laps, (members[1:] + members[:1]) * laps, strict=True)
    return [(a, b, amount * (1 - loss) ** i, start + i * step) for i, (a, b) in enumerate(hops)]


def clique(members, start=0.0):
    """Amounts double from one transfer to the next, so that no path keeps its amount."""
    pairs = itertools.combinations(members, 2)
    return [(a, b, 2.0**i, start + i) for i, (a, b) in enumerate(pairs)]
