"""The walker: its steps beside igraph's, and its whole pipeline beside a plain Python version."""

from __future__ import annotations

import math
import random
import time
from collections import Counter
from collections.abc import Iterator

import igraph
import networkx as nx
import numpy as np
from datasketch import MinHash, MinHashLSH

from benchmarks import edge_data
from benchmarks.harness import DATA, Row, main, seconds_of
from connectors.events import EventBatch
from streamd.communities.search import find_communities
from streamd.compute.kernels import map_ranges
from streamd.config import Config
from streamd.graph.window import Graph
from streamd.walker.explore import GRAIN, TourPlan
from streamd.walker.settings import WalkerSettings
from streamd.walker.starts import every_start

_PAPER_TOURS = 150_000


def measure(scale: float = 1.0) -> Iterator[Row]:
    yield from _steps(int(1_000_000 * scale))
    yield _pipeline(int(_PAPER_TOURS * scale))


def _steps(nodes: int) -> Iterator[Row]:
    graph, settings = Graph(), WalkerSettings()
    for batch in edge_data.batches(3 * nodes, nodes, per_second=7):
        graph.apply(batch)
    transfers = graph.all_transfers()
    peer = igraph.Graph(edges=np.column_stack([transfers.source, transfers.target]))
    plan = TourPlan.of(graph, settings, seed=0)
    starts = np.random.default_rng(0).permutation(every_start(graph, plan.limits))
    # One long walk spares igraph the cost of a Python call for each tour.
    peer_rate = 3 * nodes / seconds_of(lambda: peer.random_walk(int(starts[0]), 3 * nodes), 2)

    def rate(threads: int) -> float:
        def work() -> object:
            return map_ranges(
                lambda a, b: plan.walk(starts[a:b], a).entropy, len(starts), threads, GRAIN
            )

        return len(starts) * settings.tour_length / seconds_of(work, 4)

    one, two = rate(1), rate(2)
    work = f"tours with entropy on the live graph, {nodes:,} nodes"
    figure = "{:.1f} million steps/s".format
    yield Row(
        f"{work}, one core",
        figure(one / 1e6),
        f"igraph {figure(peer_rate / 1e6)}",
        f"{one / peer_rate:.1f}x",
    )
    yield Row("the same on two cores", figure(two / 1e6), "one core", f"{two / one:.2f}x")


def _pipeline(tours: int) -> Row:
    peer = nx.read_edgelist(DATA / "benchmarks" / "amazon-1.90.ungraph.txt")
    graph = Graph()
    graph.apply(EventBatch.of_edges(*zip(*peer.edges, strict=True)))
    starts = len(every_start(graph, TourPlan.of(graph, WalkerSettings(), 0).limits))
    config = Config(walker=WalkerSettings(tours_per_node=math.ceil(tours / starts)))
    ours = seconds_of(lambda: find_communities(graph, config.detection), 4)
    start = time.perf_counter()
    _plain_walker(peer, tours)
    theirs = time.perf_counter() - start
    work = f"{tours:,} tours to ranked communities, Amazon subset"
    return Row(
        work, f"{ours:.2f} s", f"NetworkX and datasketch {theirs:.1f} s", f"{theirs / ours:.0f}x"
    )


def _plain_walker(graph: nx.Graph, tours: int) -> list[list[str]]:
    """The paper's algorithm as one would first write it. It does not refine its tours."""
    draw, nodes, settings = random.Random(0), list(graph), WalkerSettings()
    index, blank = MinHashLSH(settings.similarity), MinHash()
    visits: list[Counter[str]] = []
    hits: Counter[int] = Counter()
    for _ in range(tours):
        path = [draw.choice(nodes)]
        for _ in range(settings.tour_length):
            path.append(draw.choice(list(graph[path[-1]])))
        tour = Counter(path)
        entropy = -sum(n / len(path) * math.log(n / len(path)) for n in tour.values())
        if entropy > settings.entropy_threshold * math.log(len(path)):
            continue
        signature = blank.copy()
        signature.update_batch([name.encode() for name in tour])
        bucket = min(index.query(signature), default=len(visits))
        if bucket == len(visits):
            index.insert(bucket, signature)
            visits.append(Counter())
        visits[bucket].update(tour)
        hits[bucket] += 1
    return [[n for n, _ in visits[b].most_common(settings.max_size)] for b, _ in hits.most_common()]


if __name__ == "__main__":
    main(measure)
