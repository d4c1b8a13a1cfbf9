"""What a tick costs in a small window and in a large one, both full, so that edges expire too."""

from __future__ import annotations

import time
from collections.abc import Iterator

from benchmarks import edge_data
from benchmarks.harness import Row, main
from streamd.config_loader import load_config
from streamd.engine import Engine

_EVENTS = 1000
_TICKS = 1000


def measure(scale: float = 1.0) -> Iterator[Row]:
    edges = int(10_000_000 * scale)
    small, large = _tick_seconds(100_000), _tick_seconds(edges)
    yield Row(
        f"a tick of {_EVENTS:,} events, mean of {_TICKS:,}",
        f"{1000 * large:.2f} ms at {edges:,} edges",
        f"{1000 * small:.2f} ms at 100,000",
        f"{large / small:.2f}x",
    )


def _tick_seconds(edges: int) -> float:
    window = edges // _EVENTS
    engine = Engine(load_config(None, {"tick": 1, "window": window}), inline_recompute=False)
    for batch in edge_data.batches(edges + 50 * _EVENTS, edges // 2, per_second=_EVENTS):
        engine.ingest(batch)
    start = engine.graph.clock + 1
    ticks = [
        batch.slice(first, first + _EVENTS)
        for batch in edge_data.batches(_TICKS * _EVENTS, edges // 2, _EVENTS, seed=1, start=start)
        for first in range(0, len(batch), _EVENTS)
    ]
    begun = time.perf_counter()
    for tick in ticks:
        engine.ingest(tick)
    return (time.perf_counter() - begun) / len(ticks)


if __name__ == "__main__":
    main(measure)
