"""Scores after a small change, from those before it.

A node's score is the mean score of where it moves next, plus a gain of its own: what its first step
tells about where the walk ends. Gains hardly depend on distant edges. So they are kept, as a share
of the first step's entropy, and summed up again along the new walks. A node that is new, or that
branches differently, takes the mean share of the nodes that branch as it does.
"""

from __future__ import annotations

import math

import msgspec
import numpy as np

from streamd.centrality.markov.centrality import Solution
from streamd.centrality.markov.chain import settle
from streamd.centrality.markov.path_entropy import step_entropy
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, pack, unpack

LEAST_NODES = 20_000  # left by the reduction; below this, starting afresh is quick
_MOST_DRIFT = 0.05  # the share of the window that may change before all is done afresh
_MOST_SHIFT = 0.1  # bits
_MOST_SWEEPS = 60
_BRANCHINGS = 16  # nodes with more edges than this count as one kind
_LEAST_ERROR, _GUESSED_ERROR = 0.02, 0.25  # bits


class _Header(msgspec.Struct, frozen=True):
    view: str  # the settings that the rest holds for
    drift: float  # the share of the window changed since the scores were last solved
    shift: float  # how far updates have moved the mean score since then
    mean_shares: tuple[float, ...]  # by branching


def remember(solution: Solution, view: str) -> StateArrays:
    """What `update` needs; nothing if it could not help."""
    chain, score = solution.chain, solution.known.score
    if len(chain) < LEAST_NODES or not chain.is_plain or not solution.error.any():
        return {}
    gain = score - chain.move.matrix(len(chain)) @ score
    entropy, branching = _first_steps(solution)
    gains, entropies = (np.bincount(branching, c, _BRANCHINGS + 1) for c in (gain, entropy))
    means = np.divide(gains, entropies, out=np.ones(len(gains)), where=entropies > 0)
    share = np.divide(gain, entropy, out=np.ones(len(gain)), where=entropy > 1e-9)
    return _memory(solution, _Header(view, 0.0, 0.0, tuple(means.tolist())), share, branching)


def update(
    solution: Solution,
    view: str,
    memory: StateArrays,
    positions: Array,
    changed_share: float,
) -> StateArrays | None:
    """Complete `solution` and return the next memory, or None if it must be solved afresh.

    `positions` holds each node's number in the last snapshot, or -1.
    """
    chain, known, header = solution.chain, solution.known, unpack(memory["header"], _Header)
    header = msgspec.structs.replace(header, drift=header.drift + changed_share)
    if header.view != view or header.drift > _MOST_DRIFT or len(chain) < LEAST_NODES:
        return None
    rows = np.full(max(positions.max(), memory["nodes"].max()) + 2, -1, np.int32)
    rows[memory["nodes"]] = np.arange(len(memory["nodes"]), dtype=np.int32)
    old = rows[positions[solution.nodes]].astype(np.int64)
    entropy, branching = _first_steps(solution)
    share, error = memory["share"][old], np.maximum(memory["error"][old], _LEAST_ERROR)
    changed = np.flatnonzero((old < 0) | (branching != memory["branching"][old]))
    share[changed] = np.array(header.mean_shares)[branching[changed]]
    error[changed] = _GUESSED_ERROR
    score = np.where(known.exact, known.score, memory["score"][old])
    if not settle(chain.move, share * entropy, known.exact, score, _MOST_SWEEPS):
        return None
    # Where flows mix thoroughly, kept gains overstate a trend: trust it only while it is small.
    shift = (
        float(np.mean((score - memory["score"][old])[old >= 0])) if (old >= 0).any() else math.inf
    )
    header = msgspec.structs.replace(header, shift=header.shift + shift)
    if abs(header.shift) > _MOST_SHIFT:
        return None
    known.score[:], solution.error[:] = score, np.where(known.exact, 0.0, np.hypot(error, shift))
    solution.solve_watched()
    return _memory(solution, header, share, branching)


def _memory(solution: Solution, header: _Header, share: Array, branching: Array) -> StateArrays:
    return {
        "header": pack(header),
        "nodes": solution.nodes,
        "share": share.astype(np.float32, copy=False),
        "branching": branching,
        "score": solution.known.score.astype(np.float32),
        "error": solution.error.astype(np.float32),
    }


def _first_steps(solution: Solution) -> tuple[Array, Array]:
    """The entropy of each node's first step, in bits, and how many ways it can go."""
    ways = np.minimum(np.diff(solution.chain.move.indptr), _BRANCHINGS).astype(np.uint8)
    return step_entropy(solution.chain, solution.places), ways
