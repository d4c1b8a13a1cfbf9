"""What hand-written LLVM IR and private numba calls earn, beside plain numba doing the same work.

Each stays in `streamd.compute` only while its ratio here is 1.5 or more. Figures are the least CPU
time of several runs, the two sides alternating. A part that kernels inline is switched off in a
process of its own, before anything that uses it is imported.
"""

from __future__ import annotations

import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np

from benchmarks import edge_data
from benchmarks.harness import Row, main
from streamd.compute import kernels, simd
from streamd.compute.kernels import kernel

_ROUNDS = 3
_EDGES = 2_000_000


def measure(scale: float = 1.0) -> Iterator[Row]:
    edges = int(_EDGES * scale)
    for title, part, work in (
        ("prefetching, in tours", "prefetch", "tours"),
        ("prefetching, in filling the window", "prefetch", "ingest"),
        ("no reference counts, in filling the window", "lean", "ingest"),
        ("the kernel cache, from process start to the first batch", "cache", "start"),
    ):
        yield _row(
            title, partial(_in_child, "", work, edges), partial(_in_child, part, work, edges)
        )
    yield from _simd_rows(edges)


def _row(title: str, ours: Callable[[], float], plain: Callable[[], float]) -> Row:
    with_it, without = np.min([(ours(), plain()) for _ in range(_ROUNDS)], axis=0)
    return Row(
        title, f"{with_it:.3f} s", f"plain numba {without:.3f} s", f"{without / with_it:.1f}x"
    )


def _cpu_seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def _in_child(part: str, work: str, edges: int) -> float:
    call = f"from benchmarks.intrinsics import child; print(child({part!r}, {work!r}, {edges}))"
    return float(subprocess.check_output([sys.executable, "-c", call]))


def child(part: str, work: str, edges: int) -> float:
    """The CPU seconds of `work` with `part` switched off."""
    if part == "prefetch":
        kernels.prefetch = kernels.step(lambda array, index: None)
    elif part == "lean":
        kernels.lean_kernel, kernels.step = (
            kernel,
            numba.njit(error_model="numpy", forceinline=True),
        )
    elif part == "cache":
        kernels.keep_on_disk = lambda dispatcher: dispatcher.enable_caching()
    from streamd.graph.window import Graph

    Graph().apply(next(edge_data.batches(1000, 500, per_second=20)))
    if work == "start":
        return time.process_time()
    graph, batches = Graph(), list(edge_data.batches(edges, edges // 2, per_second=20))
    seconds = sum(_cpu_seconds(graph.apply, batch) for batch in batches)
    if work == "ingest":
        return seconds
    from streamd.walker.explore import GRAIN, TourPlan
    from streamd.walker.settings import WalkerSettings
    from streamd.walker.starts import every_start

    plan = TourPlan.of(graph, WalkerSettings(), seed=0)
    starts = np.random.default_rng(0).permutation(every_start(graph, plan.limits))[: edges // 20]
    plan.walk(starts[:10], 0)
    runs = range(0, len(starts), GRAIN)
    return sum(_cpu_seconds(plan.walk, starts[at : at + GRAIN], at) for at in runs)


def _simd_rows(edges: int) -> Iterator[Row]:
    from streamd.centrality.markov import program, sketch
    from streamd.centrality.markov.reduction import Endpoints
    from streamd.compute.sparse import Rows

    random, nodes = np.random.default_rng(0), edges // 4
    sources = random.integers(nodes, size=edges, dtype=np.int32)
    terms = Rows(np.arange(nodes + 1) * 4, sources, np.full(edges, 0.25))
    targets, bounds = np.arange(nodes, dtype=np.int32), np.array([0, nodes])
    sweeps = program.RowOperations(targets, terms, bounds, np.array([4]), nodes, nodes)
    block = simd.new_block(nodes, np.float32)
    block[:] = random.random(block.shape)
    ends, sums = Endpoints(*random.random((4, nodes))), simd.new_block(2, np.float32)
    results, total = np.zeros((2, 16)), np.zeros(nodes, np.float32)
    bias = np.full(16, 2**23 * 127, np.float32)
    for title, ours, plain in (
        (
            "SIMD, in row operations",
            (program.forwards, sweeps, block),
            (_plain_forwards, sweeps, block),
        ),
        (
            "SIMD, in the entropies of rows",
            (program._entropies, block, ends, sums, *results),
            (_plain_entropies, block, ends, *results),
        ),
        (
            "SIMD, in the sketch's exponentials",
            (sketch._add_exponentials, block, bias, total),
            (_plain_exponentials, block, total),
        ),
    ):
        yield _row(title, partial(_cpu_seconds, *ours), partial(_cpu_seconds, *plain))


@kernel
def _plain_forwards(operations, block):
    indptr, sources, weights = operations.terms
    total = np.empty(16, np.float32)
    for _ in range(operations.repeats[0]):
        for operation in range(len(operations.targets)):
            total[:] = 0
            for at in range(np.uint64(indptr[operation]), np.uint64(indptr[operation + 1])):
                kernels.prefetch(block, 16 * sources[min(np.int64(at) + 24, len(sources) - 1)])
                source, weight = np.uint32(sources[at]), np.float32(weights[at])
                for lane in range(16):
                    total[lane] += weight * block[source, lane]
            for lane in range(16):
                block[np.uint32(operations.targets[operation]), lane] = total[lane]


@kernel
def _plain_entropies(rows, ends, score, largest):
    for end in range(len(rows)):
        for lane in range(16):
            share = rows[end, lane]
            if share > 0:
                score[lane] += share * (ends.inner[end] - ends.weight[end] * math.log2(share))
                largest[lane] = max(largest[lane], share * ends.peak[end])


@kernel
def _plain_exponentials(values, total):
    scale, bias = np.float32(-(2**23) / math.log(2)), np.float32(2**23 * 127)
    for node in range(len(total)):
        added = np.float32(0)
        for lane in range(16):
            bits = max(bias + scale * values[node, lane], np.float32(2**23))
            added += np.int32(bits).view(np.float32)
        total[node] += added


if __name__ == "__main__":
    main(measure)
