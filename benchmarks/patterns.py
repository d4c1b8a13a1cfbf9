"""The detectors of flows and cycles, beside IBM's Snap ML graph feature preprocessor.

Both get copies of the AMLworld sample side by side in time, each copy with accounts of its own, and
look back ten days for fans, scatter-gathers and cycles in time order. Snap ML gets account numbers
in batches of 2,048, and returns counts. streamd gets names, also looks for layering and chains, and
returns findings and alerts. Each side uses every core.
"""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np
from snapml import GraphFeaturePreprocessor

from benchmarks.harness import Row, main, seconds_of
from benchmarks.laundering import DAY, amlworld_attempts, run
from connectors.events import EventBatch

_COPIES, _BATCH = 35, 2048
_SETTINGS = ("window=10d", "walker.tours_per_node=0", "walker.sweep_share=0")


def measure(scale: float = 1.0) -> Iterator[Row]:
    sample, copies = amlworld_attempts()[0], max(round(_COPIES * scale), 1)
    ends = [*sample.source.to_pylist(), *sample.target.to_pylist()]
    accounts, numbers = np.unique(ends, return_inverse=True)
    order = np.argsort(sample.time, kind="stable")
    shift = np.arange(copies) * len(accounts)
    source, target = ((side[order, None] + shift).ravel() for side in numbers.reshape(2, -1))
    weight, time = (column[order].repeat(copies) for column in (sample.weight, sample.time))
    events = EventBatch.of_edges(map(str, source), map(str, target), weight, time)
    table = np.column_stack([np.arange(len(time)), source, target, time - time[0], weight])
    run(sample, _SETTINGS)  # loads the kernels
    ours, peer = seconds_of(lambda: run(events, _SETTINGS)), seconds_of(lambda: _snap_ml(table))
    rates = (f"{len(time) / seconds:,.0f} transfers/s" for seconds in (ours, peer))
    work = f"patterns in {len(time):,} AMLworld-like transfers"
    yield Row(work, next(rates), f"Snap ML: {next(rates)}", f"{peer / ours:.2f}x")


def _snap_ml(table: np.ndarray) -> None:
    patterns = ("fan", "scatter-gather", "temp-cycle")
    chosen = dict.fromkeys(patterns, True) | {f"{name}_tw": 10 * DAY for name in patterns}
    preprocessor = GraphFeaturePreprocessor()
    preprocessor.set_params(
        chosen | {"num_threads": os.cpu_count(), "time_window": 10 * DAY, "vertex_stats": False}
    )
    for start in range(0, len(table), _BATCH):
        preprocessor.transform(table[start : start + _BATCH])


if __name__ == "__main__":
    main(measure)
