"""What coins and wallets cost in memory: the bytes that they add to a full window.

Wallets are read from the coins, and store nothing. A cost is the bytes that the graph's arrays
have in use, dead parts included, at its largest while the window turns over twice.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.harness import DATA, Row, main, seconds_of
from connectors.arrays import text_scalar
from connectors.events import EventBatch
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import FileSource
from connectors.sources.synthetic.source import SyntheticSource
from streamd.graph.layout import ATTRIBUTE
from streamd.graph.wallets import all_wallets
from streamd.graph.window import Graph

_ROWS = 2_000_000
_LOG_ROW_BYTES = 4 + 4 + 8 + 8 + 4 + 1 + 4 + 8  # its columns, its place in the heap and in a ring


def measure(scale: float = 1.0) -> Iterator[Row]:
    rows = int(_ROWS * scale)
    streams = {
        "copies of the mainnet file": _mainnet_copies(),
        "the synthetic stream": iter(SyntheticSource(batch_records=4096)),
        "edge events": _edge_events(rows),
    }
    for name, batches in streams.items():
        graph, costs, fed = Graph(max_edges=rows), [], 0
        while fed < 3 * rows:
            graph.apply(batch := next(batches))
            fed += len(batch.weight)
            if graph.counters.evicted:
                placeholders = _placeholders(graph)
                costs.append((_coin_bytes(graph) + _LOG_ROW_BYTES * placeholders) / graph.transfers)
        work = f"coins and wallets, {graph.transfers:,} transfers of {name}"
        figures = f"{max(costs):.1f} bytes a transfer at most, {min(costs):.1f} at least"
        yield Row(work, figures, "the budget: 25", f"{max(costs) / 25:.2f}")
        if graph.has_coins:
            seconds = seconds_of(lambda graph=graph: all_wallets(graph), repeats=3)
            yield Row("every wallet of that window", f"{seconds:.2f} s", "", "")


def _coin_bytes(graph: Graph) -> int:
    coins = graph.coins
    covered = int(coins.covered[0])
    if not covered:
        return 0
    columns = coins.form, coins.first_row, coins.first_word, coins.first_output
    used = [column[:covered] for column in columns]
    used += [coins.words[: coins.first_word[covered]], coins.spender[: coins.first_output[covered]]]
    tables = [column for table in graph._storage.spends for column in table]
    return sum(array.nbytes for array in used + tables)


def _placeholders(graph: Graph) -> int:
    return int(np.count_nonzero(graph.log.state[: graph.log_end] == ATTRIBUTE))


def _mainnet_copies() -> Iterator[EventBatch]:
    """Each copy has ids and addresses of its own."""
    path, parts = DATA / "bitcoin/esplora/mainnet_8131.jsonl.gz", []
    with closing(FileSource([path], InputSettings(), notify=lambda _: None)) as source:
        while (batch := source.poll(1.0)) is not None:
            parts.append(batch)
    whole = EventBatch.concat(parts)
    inputs, outputs = whole.coins.inputs, whole.coins.outputs
    for copy in count():
        own = partial(_marked, copy)
        coins = whole.coins._replace(
            inputs=inputs._replace(name=own(inputs.name), txid=own(inputs.txid)),
            outputs=outputs._replace(name=own(outputs.name)),
        )
        yield replace(
            whole, id=own(whole.id), source=own(whole.source), target=own(whole.target), coins=coins
        )


def _marked(copy: int, texts: pa.LargeStringArray) -> pa.LargeStringArray:
    marked = pc.utf8_replace_slice(texts, 10, 16, f"{copy:06x}")
    return pc.if_else(pc.equal(texts, text_scalar("")), texts, marked)


def _edge_events(rows: int) -> Iterator[EventBatch]:
    random = np.random.default_rng(0)
    for start in count(0, 4096):
        source, target = random.integers(rows // 3, size=(2, 4096)).astype(str).tolist()
        yield EventBatch.of_edges(source, target, id=map(str, range(start, start + 4096)))


if __name__ == "__main__":
    main(measure)
