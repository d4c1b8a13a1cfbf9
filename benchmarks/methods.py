"""Each method on the synthetic stream: time, memory, and growth with the graph.

The stream's graph gets a hub that pays 100,000 nodes and is paid by as many, a risk attribute, and
a twentieth of its edges turned into distrust for the signed measures. Each method runs in a
process of its own, first on a graph of a tenth the size.
"""

from __future__ import annotations

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, main, run_process, seconds_of
from connectors.arrays import strings
from connectors.events import EventBatch
from connectors.sources.synthetic.source import SyntheticSource
from streamd.centrality.flow.centrality import trace_flow
from streamd.centrality.options import Options
from streamd.config_loader import load_config
from streamd.graph.name_text import NameList
from streamd.graph.snapshot import Snapshot
from streamd.graph.window import Graph
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS

NODES, EDGES, HUB_EDGES = 1_000_000, 3_000_000, 100_000
# The method, its settings, and the nearest work that igraph does. Its clique search does not end
# within minutes beside such a hub.
CASES = {
    "markov": ("markov", {}, "pagerank"),
    "path": ("path", {}, "pagerank"),
    "flow": ("flow", {}, "pagerank"),
    "trace from the hub": ("trace", {}, "personalized_pagerank"),
    "density": ("density", {}, "pagerank"),
    "clique": ("clique", {}, "pagerank"),
    "influence, to a target mean": ("influence", {"twisted.target": [0.0]}, "pagerank"),
    "trust, on the PageRank chain": ("trust", {"twisted.sampler": "pagerank"}, "pagerank"),
    "topic": ("topic", {}, "pagerank"),
    "tour": ("tour", {}, "pagerank"),
    "absorption": ("absorption", {}, "community_leiden"),
    "cdce": ("cdce", {}, "community_leiden"),
    "twisted clusters by distance": ("twisted", {}, "community_leiden"),
    "twisted clusters by trust": ("twisted", {"twisted.cluster_by": "trust"}, "community_leiden"),
}
_SIZES = (0.001, 0.1, 1.0)  # the first only loads the compiled code
_ARRAYS = ("indptr", "indices", "weight", "count", "retained", "relay", "service")


def measure(scale: float = 1.0) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{size}.npz")) for size in _SIZES]
        # In a process too: a child starts with its parent's peak memory.
        built = _child("_build", scale, files)[0]
        yield Row("graph for the methods", built["size"], "", "")
        peers = _child("_time_igraph", files[-1])[0]
        for work, (_, _, peer) in CASES.items():
            figures, peak_bytes = _child("_time_case", work, files)
            _, small, full = figures["seconds"]
            ours = f"{full:.1f} s, {peak_bytes / 1e9:.2f} GB, {full / small:.1f}x a tenth's time"
            theirs = f"igraph {peer} {peers[peer]:.1f} s"
            ours += ", truncated" * figures["truncated"]
            yield Row(work, ours, theirs, f"{full / peers[peer]:.2f}x its time")


def _child(function: str, *arguments: object) -> tuple[dict, int]:
    call = f"import json, benchmarks.methods as m; print(json.dumps(m.{function}(*{arguments!r})))"
    usage = run_process([sys.executable, "-c", call])
    return json.loads(usage.output), usage.peak_bytes


def _build(scale: float, files: list[str]) -> dict[str, str]:
    for size, file in zip(_SIZES, files, strict=True):
        snapshot = stream_graph(max(size * scale, _SIZES[0]))
        np.savez(file, **{name: getattr(snapshot, name) for name in _ARRAYS})
    widest = np.diff(snapshot.indptr).max()
    return {
        "size": f"{len(snapshot):,} nodes, {len(snapshot.indices):,} edges, {widest:,} from one"
    }


def stream_graph(scale: float) -> Snapshot:
    graph, random = Graph(), np.random.default_rng(0)
    for batch in SyntheticSource(batch_records=1024):
        graph.apply(batch)
        if graph.nodes >= NODES * scale and graph.edges >= (EDGES - 2 * HUB_EDGES) * scale:
            break
    snapshot, spokes = graph.snapshot(), int(HUB_EDGES * scale)
    chosen = random.choice(np.flatnonzero(~snapshot.relay), 2 * spokes, replace=False)
    others, hub = snapshot.names.take(chosen).to_pylist(), ["hub"] * spokes
    amounts = random.lognormal(np.log(np.median(snapshot.weight)), 1, 2 * spokes)
    graph.apply(EventBatch.of_edges(others[:spokes] + hub, hub + others[spokes:], amounts))
    return graph.snapshot()


def _load(file: str, signed: bool = False) -> Snapshot:
    arrays, random = dict(np.load(file)), np.random.default_rng(0)
    nodes = len(arrays["relay"])
    snapshot = Snapshot(NameList.of(strings(map(str, range(nodes)))), **arrays)
    snapshot = replace(snapshot, node_attributes={"risk": random.random(nodes)})
    if signed:
        snapshot.weight[random.random(len(snapshot.weight)) < 0.05] *= -1
    return snapshot


def _time_case(work: str, files: list[str]) -> dict[str, object]:
    method, settings, _ = CASES[work]
    run: Callable = {**CENTRALITIES, **CLUSTERINGS, "trace": _trace}[method]
    config, seconds = load_config(overrides=settings), []
    for file in files:
        snapshot = _load(file, signed="trust" in work or "influence" in work)
        start = time.perf_counter()
        result = run(snapshot, config.methods, Options())
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds, "truncated": bool(result.truncated)}


def _trace(snapshot: Snapshot, config, options: Options):
    return trace_flow(snapshot, int(np.diff(snapshot.indptr).argmax()), config.flow, options)


def _time_igraph(file: str) -> dict[str, float]:
    import igraph

    snapshot = _load(file)
    edges = np.column_stack([snapshot.sources(), snapshot.indices])
    directed = igraph.Graph(len(snapshot), edges, directed=True)
    simple, hub = directed.as_undirected(), int(np.diff(snapshot.indptr).argmax())
    calls = {
        "pagerank": directed.pagerank,
        "personalized_pagerank": lambda: directed.personalized_pagerank(reset_vertices=hub),
        "community_leiden": lambda: simple.community_leiden("modularity"),
    }
    return {name: seconds_of(call) for name, call in calls.items()}


if __name__ == "__main__":
    main(measure)
