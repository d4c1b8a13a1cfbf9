"""CSV files into the graph, as a whole process, beside Raphtory loading the same files."""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import edge_data
from benchmarks.harness import STREAMD, Row, Usage, main, run_process

_BITCOIN_EDGES_PER_SECOND = 20  # 50 million a month
_SKEWED_PER_SECOND = 10
_RAPHTORY = """
import sys, raphtory
graph = raphtory.Graph()
graph.load_edges(sys.argv[1], time="time", src="source", dst="target", properties=["weight"])
print(graph.count_temporal_edges())
"""
_NO_RECOMPUTE = ("--set", "recompute.centralities=[]", "--set", "recompute.clusterings=[]")


def measure(scale: float = 1.0) -> Iterator[Row]:
    edges = int(3_000_000 * scale)
    with tempfile.TemporaryDirectory() as name:
        log = Path(name, "edges.csv")
        edge_data.write_csv(log, edge_data.batches(5000, 500, _BITCOIN_EDGES_PER_SECOND))
        _replay(log, 5000)  # compiles
        yield from even(log, edges)
        yield from skewed(log, edges)


def even(log: Path, edges: int) -> Iterator[Row]:
    edge_data.write_csv(log, edge_data.batches(edges, edges // 2, _BITCOIN_EDGES_PER_SECOND))
    peer = _raphtory(log, edges)
    for work, flags in (
        (f"`replay --no-analysis` of a CSV, {edges:,} edges", ("--no-analysis",)),
        ("the same with the walker and the cycle search", _NO_RECOMPUTE),
        ("the same with Markov centrality and clusters too, as by default", ()),
    ):
        yield _beside(work, min(_replay(log, edges, *flags) for _ in range(2)), peer, edges)


def skewed(log: Path, edges: int) -> Iterator[Row]:
    """Thousands of busy payers, which chance must explain. The tenth has a tenth of the nodes."""
    runs = []
    for size in (edges // 10, edges):
        edge_data.write_csv(log, edge_data.skewed_batches(size, size // 2, _SKEWED_PER_SECOND))
        runs.append(min(_replay(log, size, "--window", "all") for _ in range(2)))
    tenth, whole = runs
    work = f"default `replay --window all` of {edges:,} payments with skewed payers"
    yield _beside(work, whole, _raphtory(log, edges), edges)
    peer = f"a tenth of them: {tenth.seconds:.1f} s"
    ratio = f"{whole.seconds / tenth.seconds:.1f}x the time"
    yield Row("the same beside a tenth of the size", f"{whole.seconds:.1f} s", peer, ratio)


def _beside(work: str, ours: Usage, peer: Usage, edges: int) -> Row:
    ratio = f"{peer.seconds / ours.seconds:.2f}x"
    return Row(work, _figures(ours, edges), f"Raphtory {_figures(peer, edges)}", ratio)


def _raphtory(log: Path, edges: int) -> Usage:
    usage = min(run_process([sys.executable, "-c", _RAPHTORY, log]) for _ in range(2))
    if int(usage.output) != edges:
        raise RuntimeError(f"Raphtory loaded {usage.output} of {edges} edges")
    return usage


def _replay(log: Path, edges: int, *flags: str) -> Usage:
    with tempfile.TemporaryDirectory() as out:
        usage = run_process([*STREAMD, "replay", log, "--out", out, *flags])
        summary = json.loads((Path(out) / "summary.json").read_text())
    # Not "transfers", which leaves out the few payments of an address to itself.
    taken = summary["events"] - summary["late"] - summary["duplicates"] - summary["evicted"]
    if taken != edges:
        raise RuntimeError(f"the replay took {taken} of {edges} edges")
    return usage


def _figures(usage: Usage, edges: int) -> str:
    return f"{edges / usage.seconds:,.0f} edges/s, {usage.peak_bytes / edges:.0f} bytes an edge"


if __name__ == "__main__":
    main(measure)
