"""The rows of a transaction are found as a scan finds them, while the window moves on."""

import numpy as np

from connectors.events import EventBatch
from streamd.graph.window import Graph


def test_the_filter_agrees_with_a_scan_across_growth_and_compactions():
    graph, random, size = Graph(window_seconds=3), np.random.default_rng(0), 25_000
    for time in range(10):
        numbers = random.integers(300_000, size=size)
        ends = (map(str, random.integers(low, low + 1000, size=size)) for low in (0, 1000))
        graph.apply(EventBatch.of_edges(*ends, 1.0, time, map(str, numbers)))
        wanted = graph.transaction_numbers([*map(str, numbers[::2500]), "absent"])
        every = graph.all_transfers()
        expected = every.index[np.isin(every.transaction, wanted)]
        assert len(expected) >= 10
        assert graph.transfers_in(wanted).index.tolist() == expected.tolist()
