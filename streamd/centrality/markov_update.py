"""Scores after a small change, from those before it.

A node's score is the mean score of where it moves next, plus a gain of its own: what its first step
tells about where the walk ends. Gains hardly depend on distant edges. So they are kept, worked out
afresh only where a node's own edges changed, and summed up again along the new walks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from streamd.centrality.markov import Solution, refine
from streamd.centrality.markov_chain import Chain, Rows
from streamd.centrality.markov_push import Known, solve_nearby
from streamd.centrality.markov_sketch import estimate, standard_error
from streamd.centrality.markov_solver import build_solver
from streamd.compiled import Array, lean_kernel
from streamd.recompute.pool import Pool
from streamd.saved import Saved, pack, unpack

LEAST_NODES = 50_000  # below this, starting afresh is quick
_MOST_DRIFT = 0.06  # the share of the window that may change before all is done afresh
_SAMPLES, _RESIDUAL = 64, 0.03
_SAME_OUTLINE = 0.01
_SETTLED_BITS, _MOST_SWEEPS = 2e-3, 60


class _Header(msgspec.Struct, frozen=True):
    view: str  # the settings that the rest holds for
    drift: float


class _Steps(NamedTuple):
    """Each node's first step, as float32."""

    entropy: Array
    # Two random projections of it, which move when much of it goes somewhere else.
    outline: Array
    second_outline: Array


def remember(chain: Chain, keys: Array, view: str, solution: Solution) -> Saved:
    """What `update` needs; nothing if it could not help."""
    plain = not chain.steps and (chain.node_weight == 1).all()
    if len(chain) < LEAST_NODES or not plain or not solution.error.any():
        return {}
    score = solution.known.score
    gain = score - chain.move.matrix(len(chain)) @ score
    return _memory(chain, _Header(view, 0.0), _first_steps(chain, keys), gain, solution)


def update(
    chain: Chain,
    keys: Array,
    view: str,
    memory: Saved,
    positions: Array,
    changed_share: float,
    watched: Sequence[int] | Array,
    seed: int,
    pool: Pool,
) -> tuple[Solution, Saved] | None:
    """None if the scores must be worked out afresh. `positions` maps nodes to the last snapshot."""
    header = unpack(memory["header"], _Header)
    header = _Header(header.view, header.drift + changed_share)
    if header.view != view or header.drift > _MOST_DRIFT or len(chain) < LEAST_NODES:
        return None
    solver = build_solver(chain, eliminate=False)
    program = solver.program(_RESIDUAL, _MOST_SWEEPS)
    if program.repeats.max() >= _MOST_SWEEPS:
        return None
    steps, places = _first_steps(chain, keys), positions[chain.order]
    old = np.where(places >= 0, memory["numbers"][places], 0)
    moved = np.abs(steps.outline - memory["outline"][old])
    moved += np.abs(steps.second_outline - memory["second_outline"][old])
    changed = np.flatnonzero((places < 0) | (moved > _SAME_OUTLINE))
    gain = memory["gain"][old] * steps.entropy.astype(np.float64)
    error = memory["error"][old].astype(np.float64)
    rough, _ = estimate(program, chain.node_weight, keys[chain.order], _SAMPLES, seed, pool)
    move = chain.move.matrix(len(chain))[changed]
    gain[changed] = np.minimum(rough[changed] - move @ rough, steps.entropy[changed])
    known = Known.nothing(len(chain))
    known.score[:] = memory["score"][old]
    solve_nearby(chain, known)
    if not _sum_gains(chain.move, gain, known.exact, known.score):
        return None
    error[changed] = standard_error(_SAMPLES) / 2
    error = np.where(known.exact, 0.0, np.maximum(error, 0.01))
    solution = Solution(known, error, np.zeros(len(chain)))
    refine(chain, solver, solution, watched, 0, pool)
    return solution, _memory(chain, header, steps, gain, solution)


def _memory(chain: Chain, header: _Header, steps: _Steps, gain: Array, solution: Solution) -> Saved:
    """Columns are in the chain's order. A gain is kept as a share of its step's entropy."""
    return {
        "header": pack(header),
        "numbers": chain.restored(np.arange(len(chain), dtype=np.int32)),
        "gain": (gain / np.maximum(steps.entropy, 1e-9)).astype(np.float32),
        "outline": steps.outline,
        "second_outline": steps.second_outline,
        "score": solution.known.score.astype(np.float32),
        "error": solution.error.astype(np.float32),
    }


def _first_steps(chain: Chain, keys: Array) -> _Steps:
    steps = _Steps(*np.zeros((3, len(chain)), np.float32))
    _describe_steps(chain.move, chain.stop, keys[chain.order], steps)
    return steps


@lean_kernel
def _describe_steps(move: Rows, stop: Array, keys: Array, steps: _Steps) -> None:
    for node in range(len(stop)):
        last = max(stop[node], 1e-300)
        surprise = -math.log2(last)
        entropy, outline, second = last * surprise, 0.0, 0.0
        for at in range(move.indptr[node], move.indptr[node + 1]):
            share, key = move.data[at], keys[move.indices[at]]
            if share != last and share > 0:  # unweighted, a row needs one logarithm
                last, surprise = share, -math.log2(share)
            entropy += share * surprise
            outline += share * np.int32(key) / 2**31
            second += share * np.int32(key >> np.uint64(32)) / 2**31
        steps.entropy[node] = entropy
        steps.outline[node], steps.second_outline[node] = outline, second


@lean_kernel
def _sum_gains(move: Rows, gain: Array, fixed: Array, score: Array) -> bool:
    """Sweep until the scores settle, and say whether they did."""
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for node in range(len(score)):
            if not fixed[node]:
                total = gain[node]
                for at in range(np.uint64(move.indptr[node]), np.uint64(move.indptr[node + 1])):
                    total += move.data[at] * score[np.uint32(move.indices[at])]
                largest, score[node] = max(largest, abs(total - score[node])), total
        if largest <= _SETTLED_BITS:
            return True
    return False
