"""Random edges among 42-character addresses, as columns, batches or a CSV file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from connectors.arrays import string_column
from connectors.events import EventBatch

START_TIME = 1_700_000_000
_ALPHABET = np.frombuffer(b"qpzry9x8gf2tvdw0s3jn54khce6mua7l", np.uint8)
_CHUNK = 100_000


def addresses(numbers: NDArray[np.int64]) -> pa.LargeStringArray:
    """A distinct name for each number, which looks like a native SegWit address."""
    text = np.empty((len(numbers), 42), np.uint8)
    text[:, :4] = np.frombuffer(b"bc1q", np.uint8)
    word = numbers.astype(np.uint64)
    for column in range(38):
        if column % 10 == 0:
            word = (word + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            word ^= word >> np.uint64(31)
        text[:, 4 + column] = _ALPHABET[(word >> np.uint64(5 * (column % 10))) & np.uint64(31)]
    return string_column(42 * np.arange(len(numbers) + 1), text.ravel())


def batches(
    edges: int, nodes: int, per_second: float, seed: int = 0, start: float = START_TIME
) -> Iterator[EventBatch]:
    """Both ends are drawn evenly, the worst case for caches; amounts are log-normal."""
    random = np.random.default_rng(seed)
    for first in range(0, edges, _CHUNK):
        size = min(_CHUNK, edges - first)
        source = random.integers(nodes, size=size)
        target = (source + random.integers(1, nodes, size=size)) % nodes
        weight = np.round(random.lognormal(-5, 2.5, size), 8) + 1e-8
        time = start + np.arange(first, first + size) // per_second
        yield EventBatch.of_edges(addresses(source), addresses(target), weight.round(8), time)


def skewed_batches(edges: int, nodes: int, per_second: float) -> Iterator[EventBatch]:
    """The payer is number `nodes * random() ** 2.5`, so a few are busy; amounts are uniform."""
    random = np.random.default_rng(0)
    for first in range(0, edges, _CHUNK):
        size = min(_CHUNK, edges - first)
        source = (nodes * random.random(size) ** 2.5).astype(np.int64)
        target = random.integers(nodes, size=size)
        weight = random.uniform(0.01, 100, size).round(4)
        time = START_TIME + np.arange(first, first + size) // per_second
        yield EventBatch.of_edges(addresses(source), addresses(target), weight, time)


def write_csv(path: Path, edges: Iterable[EventBatch]) -> None:
    with path.open("wb") as file:
        file.write(b"source,target,weight,time\n")
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        for batch in edges:
            columns = [batch.source, batch.target, batch.weight, batch.time.astype(np.int64)]
            csv.write_csv(pa.table(columns, names=list("stwe")), file, options)
