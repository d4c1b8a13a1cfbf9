"""A CSV file into the graph, as a whole process, beside Raphtory loading the same file."""

from __future__ import annotations

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import edge_data
from benchmarks.harness import STREAMD, Row, Usage, main, run_process

_BITCOIN_EDGES_PER_SECOND = 20  # 50 million a month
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
        folder = Path(name)
        log, warm_up = folder / "edges.csv", folder / "small.csv"
        edge_data.write_csv(log, edges, edges // 2, _BITCOIN_EDGES_PER_SECOND)
        edge_data.write_csv(warm_up, 5000, 500, _BITCOIN_EDGES_PER_SECOND)
        _replay(warm_up, 5000)
        peer = min(run_process([sys.executable, "-c", _RAPHTORY, log]) for _ in range(2))
        if int(peer.output) != edges:
            raise RuntimeError(f"Raphtory loaded {peer.output} of {edges} edges")
        for work, flags in (
            (f"`replay --no-analysis` of a CSV, {edges:,} edges", ("--no-analysis",)),
            ("the same with the walker and the cycle search", _NO_RECOMPUTE),
            ("the same with Markov centrality and clusters too, as by default", ()),
        ):
            ours = min(_replay(log, edges, *flags) for _ in range(2))
            ratio = f"{peer.seconds / ours.seconds:.1f}x"
            yield Row(work, _figures(ours, edges), f"Raphtory {_figures(peer, edges)}", ratio)


def _replay(log: Path, edges: int, *flags: str) -> Usage:
    with tempfile.TemporaryDirectory() as out:
        usage = run_process([*STREAMD, "replay", log, "--out", out, *flags])
        held = json.loads((Path(out) / "summary.json").read_text())["transfers"]
    if held != edges:
        raise RuntimeError(f"the replay holds {held} of {edges} edges")
    return usage


def _figures(usage: Usage, edges: int) -> str:
    return f"{edges / usage.seconds:,.0f} edges/s, {usage.peak_bytes / edges:.0f} bytes an edge"


if __name__ == "__main__":
    main(measure)
