"""Scores from the entropy of a walk's path, for graphs in which different paths seldom meet.

A path says where it ends, so its entropy is at least the score, and equals it if no two paths end
at one node. It is a sum over steps, which a few sweeps give for all nodes at once. A push from a
node shows how far that is too high: it adds up the paths that meet within its reach, and leaves in
doubt only the share of the walks that goes further.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr

from streamd.centrality.markov.chain import Chain, settle
from streamd.centrality.markov.reduction import Endpoints, PartialScores, Pushed, push, surprise
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.pool import Pool
from streamd.compute.sparse import Rows
from streamd.graph.name_index import highest_places

_LEAST_NODES = 50_000  # below this, sampling is as quick
# The error that is allowed, in bits: as a rule, and for any node. Sampling in a replay leaves a
# standard error of 0.03 to 0.16, and thrice that on many nodes.
_USUAL_ERROR, _WORST_ERROR = 0.05, 0.5
_MOST_SWEEPS, _TOP_ROUNDS = 30, 4
_TRIED_NODES = 64
# Edges that a push may follow: for each of a node's own, to see whether its paths meet soon; and at
# least and at most for a node that is looked at closely.
_GLANCE, _NEAR, _FAR = 4, 2048, 16_384
_RUN_EDGES = 1 << 21


class _Job(NamedTuple):
    move: Rows
    places: Endpoints
    score: Array
    nodes: Array
    budgets: Array
    only_meeting: bool


def step_entropy(chain: Chain, places: Endpoints) -> Array:
    """(n,) the entropy of each node's first step, in bits, with the trees that hang from it."""
    move, stop = chain.move, chain.stop
    moving = move._replace(data=entr(move.data)).matrix(len(stop)) @ np.ones(len(stop))
    return (moving + entr(stop)) / math.log(2) + stop * places.inner


def estimate(
    chain: Chain, places: Endpoints, known: PartialScores, top: int, pool: Pool
) -> tuple[Array, Array] | None:
    """(n,) scores, and by how much each may be too high, in bits; None if paths meet too often."""
    is_open = chain.ranked & ~known.exact
    nodes = np.flatnonzero(is_open)
    if len(nodes) < _LEAST_NODES or not chain.is_plain:
        return None
    gain, fixed = step_entropy(chain, places), known.exact.copy()
    score, error = np.where(fixed, known.score, 0.0), np.zeros(len(chain))

    def bounds(starts: Array, budgets: Array | int, only_meeting: bool = False) -> Array:
        each = np.broadcast_to(budgets, len(starts)).astype(np.int64)
        job = _Job(chain.move, places, score, starts, each, only_meeting)
        grain = max(_RUN_EDGES * len(starts) // max(int(each.sum()), 1), 1)
        return np.concatenate([np.empty((0, 2)), *pool.map(_push_run, job, len(starts), grain)]).T

    def improves(starts: Array, budget: int) -> bool:
        """Score these by pushes, and pass a change on to the nodes that lead to them."""
        most, least = bounds(starts, budget)
        has_changed = (np.abs(score[starts] - most) > _USUAL_ERROR / 2).any()
        score[starts], error[starts], fixed[starts] = most, most - least, True
        if (most - least > _WORST_ERROR).any():
            return False
        return not has_changed or settle(chain.move, gain, fixed, score, _MOST_SWEEPS)

    # 1. The entropy of paths, held against the least that nodes from all over the graph can score.
    if not settle(chain.move, gain, fixed, score, _MOST_SWEEPS):
        return None
    tried = nodes[np.linspace(0, len(nodes) - 1, _TRIED_NODES).astype(np.int64)]
    error[nodes] = math.sqrt(np.mean((score[tried] - bounds(tried, 2 * _FAR)[1]) ** 2))
    if error[nodes[0]] > _USUAL_ERROR:
        return None
    # 2. Short cycles and detours, which may be too rare for the trial to have met one.
    glances = _GLANCE * np.diff(chain.move.indptr)[nodes] + 2
    meeting = nodes[bounds(nodes, glances, only_meeting=True)[0] > 0]
    budget = min(int(glances.sum()) // max(len(meeting), 1), _FAR)
    if budget < _NEAR or not improves(meeting, budget):
        return None
    # 3. The `top` highest. An estimate errs upwards, so none of them is overlooked.
    for _ in range(_TOP_ROUNDS):
        hopes = np.where(chain.ranked, score, -1)
        if not is_open[highest_places(hopes, top)].any():
            return score, error
        highest = highest_places(hopes, top + top // 8 + 1)
        if not improves(highest[is_open[highest]], _FAR):
            return None
        is_open[highest] = False
    return None


def _push_run(job: _Job, start: int, stop: int) -> Array:
    nodes, budgets = job.nodes[start:stop], job.budgets[start:stop]
    room = np.maximum(job.move.indptr[nodes + 1] - job.move.indptr[nodes], budgets).max() + 1
    pushed, found = Pushed.empty(len(job.score), int(room)), np.zeros((len(nodes), 2))
    _push_bounds(job._replace(nodes=nodes, budgets=budgets), pushed, found)
    return found


@lean_kernel
def _push_bounds(job: _Job, pushed: Pushed, found: Array) -> None:
    """Each row of `found` gets the most and the least that a node's score can be.

    With `only_meeting`, the row stays zero unless two of the node's paths have met.
    """
    indptr, places = job.move.indptr, job.places
    for row in range(len(job.nodes)):
        count, _ = push(job.move, job.nodes[row], 1 / 16, job.budgets[row], pushed)
        followed = 0
        for at in range(count):
            node = pushed.nodes[at]
            if pushed.waiting[at] < pushed.arrived[at]:
                followed += indptr[node + 1] - indptr[node]
        if job.only_meeting and followed < count:  # each edge led to a new node
            continue
        ended = onward = under_way = 0.0
        for at in range(count):
            node = pushed.nodes[at]
            waiting = pushed.waiting[at] if indptr[node + 1] > indptr[node] else 0.0
            share = (pushed.arrived[at] - waiting) * places.stop[node]
            ended += share * (surprise(share) + places.inner[node])
            onward += waiting * (surprise(waiting) + job.score[node])
            under_way += waiting
        # At most, the walks under way meet no others. At least, they add nothing to the entropy.
        found[row, 0] = ended + onward
        found[row, 1] = ended - (1 - under_way) * surprise(1 - under_way)
