"""Rows of the absorption matrix for clustering: whole on a small graph, their peaks on a large."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.centrality import EXACT_RESIDUAL
from streamd.centrality.markov.chain import Chain, Rows
from streamd.centrality.markov.operations import RowOperations
from streamd.centrality.markov.push import Pushed, push
from streamd.centrality.markov.rows import LANES
from streamd.centrality.markov.solver import build_solver
from streamd.clustering.absorption.ward import raw_clusters
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.pool import Pool

_PUSH_WORK, _LEAST_BUDGET, _MOST_BUDGET = 10_000_000, 32, 512  # edges, in all and for a row
_RUN_ENTRIES = 1_000_000
_MOST_RUNS = 64
_NODE_BITS = 14  # enough for any graph whose rows are taken whole


class _Job(NamedTuple):
    chain: Chain
    program: RowOperations | None
    budget: int
    keep_rows: bool


def push_budget(nodes: int) -> int:
    """The edges that the search for one row may follow, in a graph of this many nodes."""
    return int(np.clip(_PUSH_WORK // nodes, _LEAST_BUDGET, _MOST_BUDGET))


def rows_and_raw_clusters(
    chain: Chain, exact: bool, keep_rows: bool, pool: Pool
) -> tuple[Rows, Rows]:
    """Both leave out relays, and each row its own node. The rows are empty unless kept."""
    program = build_solver(chain).program(EXACT_RESIDUAL) if exact else None
    job = _Job(chain, program, len(chain) if exact else push_budget(len(chain)), keep_rows)
    grain = max(_RUN_ENTRIES // job.budget, len(chain) // _MOST_RUNS, 1)
    parts = [part for run in pool.map(_run, job, len(chain), grain) for part in run]
    return stacked([rows for rows, _ in parts]), stacked([raw for _, raw in parts])


def stacked(parts: list[Rows]) -> Rows:
    """The rows of all parts, in order."""
    lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    indices = np.concatenate([part.indices for part in parts])
    return Rows(np.cumsum(lengths), indices, np.concatenate([part.data for part in parts]))


def _run(job: _Job, start: int, stop: int) -> list[tuple[Rows, Rows]]:
    chain, parts = job.chain, []
    population, grain = int(np.count_nonzero(chain.ranked)), max(_RUN_ENTRIES // job.budget, 1)
    for first in range(start, stop, grain):
        nodes = np.arange(first, min(first + grain, stop))
        if job.program is None:
            rows = _pushed_rows(chain, nodes, job.budget)
        else:
            rows = _whole_rows(chain, nodes, job.program)
        raw = raw_clusters(rows, population)
        used = rows.indptr[-1] if job.keep_rows else 0
        kept = Rows(np.minimum(rows.indptr, used), *(part[:used].copy() for part in rows[1:]))
        parts.append((kept, raw))
    return parts


def _whole_rows(chain: Chain, nodes: Array, program: RowOperations) -> Rows:
    block, dense = program.block(np.float64), np.empty((len(nodes), len(chain)))
    for at in range(0, len(nodes), LANES):
        starts = nodes[at : at + LANES]
        dense[at : at + LANES] = program.rows(starts, block).T[: len(starts)]
    dense[np.arange(len(nodes)), nodes] = 0
    dense[:, ~chain.ranked] = dense[~chain.ranked[nodes]] = 0
    # NumPy sorts plain words fastest, so the last bits of each probability give way to its node.
    words, node_bits = dense.view(np.int64), (1 << _NODE_BITS) - 1
    words &= ~node_bits
    words |= np.arange(len(chain))
    words.sort(axis=1)
    listed = words[:, ::-1] > node_bits
    words, indptr = words[:, ::-1][listed], np.append(0, np.cumsum(listed.sum(axis=1)))
    return Rows(indptr, (words & node_bits).astype(np.int32), (words & ~node_bits).view(np.float64))


def _pushed_rows(chain: Chain, nodes: Array, budget: int) -> Rows:
    most = np.maximum(chain.move.indptr[nodes + 1] - chain.move.indptr[nodes], budget)
    room = int(most.sum())
    rows = Rows(np.zeros(len(nodes) + 1, np.int64), np.empty(room, np.int32), np.empty(room))
    pushed = Pushed.empty(len(chain), int(most.max()) + 1)
    _push_rows(chain.move, chain.stop, chain.ranked, nodes, budget, pushed, rows)
    return rows


@lean_kernel
def _push_rows(
    move: Rows, stop: Array, ranked: Array, nodes: Array, budget: int, pushed: Pushed, rows: Rows
) -> None:
    size = 0
    for row in range(len(nodes)):
        if ranked[nodes[row]]:
            count, _ = push(move, nodes[row], 1 / 16, budget, pushed)
            for place in range(1, count):
                node = pushed.nodes[place]
                share = pushed.arrived[place] * stop[node]
                if share > 0 and ranked[node]:
                    rows.indices[size], rows.data[size] = node, share
                    size += 1
        rows.indptr[row + 1] = size
