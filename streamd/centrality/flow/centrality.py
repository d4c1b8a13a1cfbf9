"""Path and split-and-transfer entropic centrality: how widely a flow from each node ends up.

Oggier, Phetsouvanh and Datta, "A split-and-transfer flow based entropic centrality".
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from connectors.errors import InputError
from streamd.centrality.flow.choices import TOO_MANY_PATHS, choices_of, refuse_if_hopeless
from streamd.centrality.flow.paths import Choices, Limits, Scratch, follow, score_nodes
from streamd.centrality.options import Options
from streamd.centrality.settings import FlowSettings
from streamd.compute.kernels import Array
from streamd.compute.pool import LocalPool, Pool
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

_STRIPES = 32  # sets of nodes: each has its own allowance, so threads do not change results
_STEPS_PER_SHARE = 64  # a node may take this many steps for each threshold in the unit of flow
_NO_LIMIT = 2**62


class _Round(NamedTuple):
    choices: Choices
    limits: Limits
    nodes: Array
    allowance: int  # steps for each stripe
    exact: bool = False


def path_centrality(snapshot: Snapshot, settings: FlowSettings, options: Options) -> Scores:
    """`flow_centrality` of a flow that splits evenly among stopping and unvisited neighbours."""
    return flow_centrality(snapshot, msgspec.structs.replace(settings, weighting="none"), options)


def flow_centrality(snapshot: Snapshot, settings: FlowSettings, options: Options) -> Scores:
    """(n,) the entropy, in bits, of where each node's flow ends; NaN for a relay.

    The column `pruned` holds the share of each node's flow that was not followed to its end.
    """
    direction, exact = options.direction, options.exact
    pool = options.pool or LocalPool(options.threads)
    factor = _scale_factors(snapshot, settings, direction)
    choices = choices_of(snapshot, settings, direction)
    nodes = np.flatnonzero((choices.nodes["degree"] > 0) & ~snapshot.relay)
    found = np.zeros((len(snapshot), 2))
    if exact:
        steps = settings.budget
        refuse_if_hopeless(choices, nodes, steps)
        found[nodes], _ = _run(_Round(choices, Limits(0.0, steps), nodes, steps, exact), pool)
        scores = Scores(found[:, 0])
    else:
        first = np.zeros(len(snapshot), np.bool_)
        first[np.asarray(options.watched, np.int64)] = True
        coarse = _refine(choices, nodes, found, first, settings, pool)
        scores = _report(found, ~snapshot.relay, coarse, settings)
    values = np.where(snapshot.relay, np.nan, scores.values * factor)
    return replace(scores, values=values, columns={"pruned": found[:, 1].copy()})


def thresholds(prune: float) -> list[float]:
    """Powers of ten from 0.1 down to `prune`, each a hair lower so that rounding decides no tie."""
    ladder = [10.0**-power for power in range(1, 16) if 10.0**-power > prune * 1.001]
    return [threshold * (1 - 1e-9) for threshold in (*ladder, prune)]


def _refine(
    choices: Choices, nodes: Array, found: Array, first: Array, settings: FlowSettings, pool: Pool
) -> int:
    """Prune ever more finely, `first` nodes and then the highest, while the budget lasts.

    Returns how many nodes were left with a coarser threshold than the settings ask for.
    """
    left, coarse = settings.budget, 0
    found[nodes, 1] = np.inf
    for level, threshold in enumerate(thresholds(settings.prune)):
        nodes = nodes[np.lexsort((-found[nodes, 0].round(9), ~first[nodes]))]
        steps = int(_STEPS_PER_SHARE / threshold)
        if level == 0:
            limits, allowance = Limits(threshold, steps), _NO_LIMIT
        else:
            allowance = max(left, settings.budget // 4) // (2 * _STRIPES)
            limits = Limits(threshold, min(steps, settings.budget // _STRIPES))
        result, spent = _run(_Round(choices, limits, nodes, allowance), pool)
        left -= spent
        reached = ~np.isnan(result[:, 1])
        better = result[:, 1] <= found[nodes, 1] + 1e-9  # not so if its steps ran out midway
        found[nodes[better]] = result[better]
        coarse += int(np.count_nonzero(~better))
        nodes = nodes[reached & better & (result[:, 1] > 0)]
    return coarse


def _run(work: _Round, pool: Pool) -> tuple[Array, int]:
    """Bits and pruned flow of each node, NaN for those not reached, and the steps taken."""
    stripes = pool.map(_run_stripe, work, min(_STRIPES, len(work.nodes)), 1)
    result = np.empty((len(work.nodes), 2))
    for stripe, (found, _) in enumerate(stripes):
        result[stripe::_STRIPES] = found
    return result, sum(spent for _, spent in stripes)


def _run_stripe(work: _Round, stripe: int, _: int) -> tuple[Array, int]:
    nodes = work.nodes[stripe::_STRIPES].copy()
    found, scratch = np.full((len(nodes), 2), np.nan), Scratch.of(len(work.choices.nodes))
    spent = score_nodes(work.choices, scratch, work.limits, nodes, work.allowance, found)
    if work.exact and spent > work.allowance:
        raise InputError(TOO_MANY_PATHS)
    return found, spent


def _report(found: Array, ranked: Array, coarse: int, settings: FlowSettings) -> Scores:
    pruned = found[ranked, 1]
    if not pruned.any():
        return Scores(found[:, 0])
    notes = [
        f"Pruning left {100 * pruned.mean():.3g}% of a node's flow where it stood on average, "
        f"and {100 * pruned.max():.3g}% at most."
    ]
    if coarse:
        notes.append(
            f"flow.budget ran out: {coarse:,} nodes, the lowest first, were pruned above "
            f"{settings.prune:g}."
        )
    figures = {"mean_pruned": float(pruned.mean()), "max_pruned": float(pruned.max())}
    return Scores(found[:, 0], coarse > 0, tuple(notes), figures)


def _scale_factors(snapshot: Snapshot, settings: FlowSettings, direction: Direction) -> Array:
    """F(f) of the paper's Definition 1."""
    if settings.scale == "none":
        return np.ones(len(snapshot))
    volume = _volumes(snapshot, settings, direction)
    if settings.scale != "log":
        return volume if settings.scale == "linear" else np.sqrt(volume)
    # A bare logarithm would rank by the unit of account, and be negative below 1.
    unit = np.median(volume[volume > 0]) if volume.any() else 1.0
    return np.log2(1 + volume / unit)


def _volumes(snapshot: Snapshot, settings: FlowSettings, direction: Direction) -> Array:
    if not (name := settings.volume):
        matrix = snapshot.matrix(direction, "amount")
        return np.maximum(matrix.sum(axis=0), matrix.sum(axis=1) + np.maximum(snapshot.retained, 0))
    if name not in snapshot.node_attributes:
        raise InputError(f'flow.volume names the node attribute "{name}"; no node has it')
    volume = np.nan_to_num(snapshot.node_attributes[name])
    if (volume < 0).any():
        raise InputError(f'the node attribute "{name}" is a volume: none may be negative')
    return volume


def trace_flow(snapshot: Snapshot, node: int, settings: FlowSettings, options: Options) -> Scores:
    """(n,) the share of the node's money that ends up at each node; NaN where none does.

    Reversed, it is where the money came from. Time plays no part. The figure `pruned` is the share
    that was left on the way, and not followed to its end.
    """
    service, exact = snapshot.service.copy(), options.exact
    service[node] = False
    choices = choices_of(replace(snapshot, service=service), settings, options.direction)
    if snapshot.relay[node] and choices.nodes["degree"][node] == 0:
        raise InputError("that transaction has no edge to follow; trace from one of its addresses")
    scratch = Scratch.of(len(snapshot))
    steps = settings.budget // (1 if exact else 25)
    if exact:
        refuse_if_hopeless(choices, np.array([node]), steps)
    # Without cycles no edge is taken twice, so most traces need no pruning at all.
    unpruned = steps if exact else min(steps, 100_000 + 4 * len(choices.target))
    if _finishes(choices, scratch, Limits(0.0, unpruned), node):
        return _result(choices, scratch)
    if exact:
        raise InputError(TOO_MANY_PATHS)
    best = None
    for threshold in thresholds(settings.prune):
        if not _finishes(choices, scratch, Limits(threshold, steps), node):
            best = best or _result(choices, scratch)
            note = f"flow.budget ran out before shares of {settings.prune:g} were reached."
            return replace(best, truncated=True, notes=(*best.notes, note))
        best = _result(choices, scratch)
    return _result(choices, scratch)


def _finishes(choices: Choices, scratch: Scratch, limits: Limits, node: int) -> bool:
    follow(choices, scratch, limits, int(node))
    return bool(scratch.row[0]["steps"] <= limits.steps)


def _result(choices: Choices, scratch: Scratch) -> Scores:
    ended = scratch.held["ended"].copy()
    # Flow that was pruned at a relay goes on to the relay's payees.
    for relay in np.flatnonzero(choices.nodes["relay"] & (ended > 0)):
        edges = choices.edges_of(int(relay))
        ended[choices.target[edges]] += ended[relay] * choices.share[edges]
    shares = np.where(choices.nodes["relay"] | (ended == 0), np.nan, ended)
    if not (pruned := float(scratch.row[0]["pruned"])):
        return Scores(shares)
    note = f"Pruning left {100 * pruned:.3g}% of the flow where it stood, short of its end."
    return Scores(shares, notes=(note,), figures={"pruned": pruned})
