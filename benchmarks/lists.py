"""A million addresses of ours and 100,000 listed: loading, changing, and what ingestion loses."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from benchmarks import edge_data
from benchmarks.harness import Row, main
from connectors.tags import Tag
from connectors.watchlists import ListLoader
from streamd.compute.serialization import materialize
from streamd.config import Config
from streamd.engine import Engine

T = TypeVar("T")

_IN_STREAM = 0.01  # of the stream's addresses are ours
_EDITS = 100


def measure(scale: float = 1.0) -> Iterator[Row]:
    """Times are processor time. No listed address is in the stream, so no money is followed."""
    ours, listed, transfers = (int(size * scale) for size in (1_000_000, 100_000, 2_000_000))
    nodes = transfers // 5
    first = nodes - int(_IN_STREAM * nodes)
    with tempfile.TemporaryDirectory() as folder:
        own_file, list_file = Path(folder, "ours.csv"), Path(folder, "listed.csv")
        _write(own_file, "customer", range(first, first + ours))
        _write(list_file, "label", range(first + ours, first + ours + listed))
        loader, config = ListLoader(lambda _: None), Config()
        _ingest(Engine(config, [Tag("anyone")]), transfers // 20, nodes)  # loads the kernels

        def load() -> Engine:
            return Engine(config, loader.load([list_file]), own=loader.load_own([own_file]))

        def load_plainly() -> object:
            tables = (pd.read_csv(it, dtype=str) for it in (own_file, list_file))
            return [dict(table.to_numpy().tolist()) for table in tables]

        (engine, seconds), (_, peer) = _timed(load), _timed(load_plainly)
        work = f"load {ours:,} of ours and {listed:,} listed"
        yield Row(
            work, f"{seconds:.2f} s", f"pandas, to dicts: {peer:.2f} s", f"{peer / seconds:.2f}x"
        )

        bare = Engine(config, [Tag("anyone")])
        without, with_lists = (transfers / _ingest(it, transfers, nodes) for it in (bare, engine))
        rates = f"{with_lists:,.0f}/s", f"without lists: {without:,.0f}/s"
        yield Row("ingest with those lists", *rates, f"{with_lists / without:.2f}x")
        small, large = (_checkpoint_bytes(it) / 1e6 for it in (bare, engine))
        sizes = f"{large:.1f} MB", f"without lists: {small:.1f} MB"
        yield Row("its checkpoint", *sizes, f"{large / small:.2f}x the size")

        _write(own_file, "customer", range(first + ours // 100, first + ours))
        _write(list_file, "label", range(first + ours, first + ours + listed + listed // 100))
        lists, beside = _timed(
            lambda: engine.watchlist.prepare(
                config.watch, loader.load([list_file]), loader.load_own([own_file])
            )
        )
        pause = _timed(lambda: engine.reconfigure(config, lists))[1]
        times = f"{1e3 * pause:.0f} ms, after {beside:.2f} s beside it", f"loading: {seconds:.2f} s"
        yield Row(
            "ingestion's pause at a reload that changes 1%", *times, f"{seconds / pause:.0f}x"
        )

    def add_own(name: str) -> None:
        engine.watchlist.ours.note(name, "customer")
        engine.watchlist.ours.mark_noted([name])

    def watch(name: str) -> None:
        engine.set_labels({name: Tag(name, "thief", watch=True)})

    for work, edit in (("add an address of ours", add_own), ("watch an address", watch)):
        start = time.process_time()
        for number in range(_EDITS):
            edit(f"{work} {number}")
        each = (time.process_time() - start) / _EDITS
        yield Row(
            work, f"{1e3 * each:.2f} ms", f"loading: {seconds:.2f} s", f"{seconds / each:,.0f}x"
        )


def _write(path: Path, heading: str, numbers: range) -> None:
    names = edge_data.addresses(np.arange(numbers.start, numbers.stop)).to_pylist()
    rows = (f"{name},c{number}\n" for name, number in zip(names, numbers, strict=True))
    path.write_text(f"address,{heading}\n{''.join(rows)}")


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _ingest(engine: Engine, transfers: int, nodes: int) -> float:
    batches = list(edge_data.batches(transfers, nodes, per_second=100))
    return _timed(lambda: [engine.ingest(batch) for batch in batches])[1]


def _checkpoint_bytes(engine: Engine) -> int:
    return sum(array.nbytes for array in materialize(engine.freeze()()).values())


if __name__ == "__main__":
    main(measure)
