"""Exact scores, from whole rows of the absorption matrix, eight rows at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.centrality.markov_lanes import is_zero, load
from streamd.centrality.markov_program import Program
from streamd.centrality.markov_push import Known
from streamd.compiled import Array, lean_kernel
from streamd.recompute.pool import Pool

LANES = 8
_RUN_WORK = 20_000_000  # below this, a run is not worth handing to another thread
_MOST_RUNS = 64


class _Job(NamedTuple):
    program: Program
    node_weight: Array
    nodes: Array


def work_of_rows(program: Program, rows: int) -> int:
    return -(-rows // LANES) * program.work()


def grain_of_rows(program: Program, rows: int) -> int:
    return LANES * max(_RUN_WORK // program.work(), rows // (LANES * _MOST_RUNS), 1)


def solve_rows(
    program: Program, node_weight: Array, nodes: Array, known: Known, pool: Pool
) -> None:
    if len(nodes):
        job = _Job(program, node_weight, nodes)
        parts = pool.map(_score_rows, job, len(nodes), grain_of_rows(program, len(nodes)))
        known.score[nodes], known.largest[nodes] = np.concatenate(parts, axis=1)
        known.exact[nodes] = True


def _score_rows(job: _Job, start: int, stop: int) -> Array:
    block, results = job.program.block(np.float64), np.zeros((2, stop - start + LANES))
    for at in range(start, stop, LANES):
        rows = job.program.rows(job.nodes[at : min(at + LANES, stop)], block)
        _entropies(rows, job.node_weight, results[0, at - start :], results[1, at - start :])
    return results[:, : stop - start]


@lean_kernel
def _entropies(rows: Array, node_weight: Array, score: Array, largest: Array) -> None:
    for node in range(len(rows)):
        if is_zero(load(rows, node)):
            continue
        for lane in range(LANES):
            share = rows[node, lane]
            if share > 1e-18:
                score[lane] -= node_weight[node] * share * math.log2(share)
                largest[lane] = max(largest[lane], share)
