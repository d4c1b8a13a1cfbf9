"""The three base samples of paths, and sums over them in time that grows only with the edges.

A path is one leg, or two that meet at a middle node. Its probability is `alone` of its only leg,
or `first` of one leg times `second` of the next, so no pair of legs is ever listed.

A two-leg path's measures depend only on the two signs and the lesser level. With the legs at each
middle node sorted by level, the partners of a leg are a prefix and a suffix of that list.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from connectors.errors import InputError
from streamd.centrality.settings import Measure, TwistedSettings
from streamd.centrality.twisted.theta import MeasureDistribution
from streamd.compute.kernels import Array, lean_kernel
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

_PAGERANK_ERROR = 1e-13


class PathSample(NamedTuple):
    """Node `n` stands for PageRank's jump: a leg into it and a leg out of it, both of sign 0."""

    source: Array
    target: Array
    sign: Array
    alone: Array
    first: Array
    second: Array
    level: Array  # the lesser topic affinity of its two ends, as an index into `affinities`
    affinities: Array  # the distinct values, ascending


def base_sample(
    snapshot: Snapshot, settings: TwistedSettings, measures: Sequence[Measure], direction: Direction
) -> PathSample:
    """The untwisted distribution of paths. Raises `InputError` if a measure has no data."""
    n, signed = len(snapshot), bool({"influence", "trust"} & set(measures))
    source, target, sign, weight = _edges(snapshot, settings, direction, signed)
    sent = np.bincount(source, weight, n)
    onward = np.where(snapshot.service[source], 0.0, weight / sent[source])
    ends = (sent == 0) | snapshot.service
    if settings.sampler == "pagerank":
        rank = _pagerank(csr_array((onward, (target, source)), shape=(n, n)), settings.damping)
        nodes, jump, none = np.arange(n), np.full(n, n), np.zeros(n)
        alone = np.r_[settings.damping * rank[source] * onward, none, none]
        first = np.r_[0 * onward, rank * np.where(ends, 1.0, 1 - settings.damping), none]
        second = np.r_[0 * onward, none, np.full(n, 1 / n)]
        sign = np.r_[sign, np.zeros(2 * n, np.int8)]
        legs = np.r_[source, nodes, jump], np.r_[target, jump, nodes], sign, alone, first, second
    else:
        drawn = weight / weight.sum()
        share = settings.two_step_share if settings.sampler == "walk" else 0.0
        first = np.where(ends[target], 0.0, share * drawn)
        legs = source, target, sign, drawn - first, first, onward
    affinity = np.zeros(n)
    if "topic" in measures:
        affinity = _spread(_affinity(snapshot, settings), snapshot, settings)
    affinities, level = np.unique(affinity, return_inverse=True)
    level = np.append(level, len(affinities))
    return PathSample(*legs, np.minimum(level[legs[0]], level[legs[1]]), affinities)


def _edges(
    snapshot: Snapshot, settings: TwistedSettings, direction: Direction, signed: bool
) -> tuple[Array, Array, Array, Array]:
    """Undirected, a pair with trust one way and distrust the other keeps an edge of each sign."""
    layers = [snapshot.matrix(direction, settings.weighting).tocoo()]
    if signed:
        distrust = replace(snapshot, weight=np.where(snapshot.weight < 0, -snapshot.weight, -1.0))
        layers.append(distrust.matrix(direction, settings.weighting).tocoo())
        if not all(layer.nnz for layer in layers):
            missing = "negative" if layers[0].nnz else "positive"
            raise InputError(
                f"influence and trust need edges of both signs, and this graph has no {missing} "
                "one; a negative weight marks distrust"
            )
    elif not layers[0].nnz:
        raise InputError("twisted sampling needs an edge of positive weight, and there is none")
    return (
        np.concatenate([layer.row for layer in layers]),
        np.concatenate([layer.col for layer in layers]),
        np.repeat(np.array([1, -1], np.int8)[: len(layers)], [layer.nnz for layer in layers]),
        np.concatenate([layer.data for layer in layers]),
    )


def _pagerank(inflow: csr_array, damping: float) -> Array:
    """Equation 2. Whatever does not follow an edge jumps, from a sink too."""
    n = inflow.shape[0]
    rank, change = np.full(n, 1 / n), 1.0
    for _ in range(int(np.log(_PAGERANK_ERROR) / np.log(max(damping, 0.01))) + 1):
        followed = damping * (inflow @ rank)
        followed += (1 - followed.sum()) / n
        rank, change = followed, np.abs(followed - rank).sum()
        if change < _PAGERANK_ERROR:
            break
    return rank


def _affinity(snapshot: Snapshot, settings: TwistedSettings) -> Array:
    """The inner product of the topic and each node's attributes, an unset one counting as 0."""
    known = snapshot.node_attributes
    if not known:
        raise InputError(
            "topic needs node attributes; give them with --attributes FILE, as tags in "
            "watch.lists, or as events"
        )
    affinity = np.zeros(len(snapshot))
    for name, weight in (settings.topic or dict.fromkeys(sorted(known), 1.0)).items():
        if name not in known:
            raise InputError(
                f"twisted.topic names the attribute {name!r}, which no node has; "
                f"choose from {', '.join(map(repr, sorted(known)[:20]))}"
            )
        affinity += weight * np.where(np.isnan(known[name]), 0.0, known[name])
    if not np.isfinite(affinity).all():
        raise InputError("node attributes must be finite numbers")
    return affinity


def _spread(affinity: Array, snapshot: Snapshot, settings: TwistedSettings) -> Array:
    """Fill in relays and, for `spread` hops, the nodes with no affinity of their own."""
    if not settings.spread and not snapshot.relay.any():
        return affinity
    payees = snapshot.matrix("directed", settings.weighting)
    both = payees + payees.T
    blank = (affinity == 0) & ~snapshot.service
    for _ in range(settings.spread):
        affinity = np.where(snapshot.relay, _mean(both, affinity), affinity)
        affinity = np.where(blank, _mean(both, affinity), affinity)
    # A path through a relay joins a payer to a payee, and counts as the lesser of the two.
    lesser = np.minimum(_mean(payees, affinity), _mean(payees.T, affinity))
    return np.where(snapshot.relay, lesser, affinity)


def _mean(neighbours: csr_array, values: Array) -> Array:
    total = neighbours.sum(axis=1)
    return np.divide(neighbours @ values, total, out=np.zeros(len(values)), where=total > 0)


class Twist(NamedTuple):
    """Theta of each measure; 0 for one that is not in use."""

    influence: float = 0.0
    trust: float = 0.0
    topic: float = 0.0

    def of_signs(self, sign: Array, other: Array | int = 1) -> Array:
        """The exponent from equations 21 and 28. A single leg is a path whose other sign is 1."""
        return self.influence * (sign * other) + self.trust * np.minimum(sign, other)


def backwards(legs: PathSample) -> PathSample:
    """The same paths, each read from its end."""
    return legs._replace(
        source=legs.target, target=legs.source, first=legs.second, second=legs.first
    )


def measure_distribution(legs: PathSample, measures: Sequence[Measure]) -> MeasureDistribution:
    """The base distribution of the measures."""
    levels = len(legs.affinities)
    mass = np.zeros(9 * levels)  # by the product of the signs, the least sign and the level

    def add(chosen: Array | slice, other: int, probability: Array) -> None:
        sign = legs.sign[chosen].astype(np.int64)
        kind = 3 * (sign * other + 1) + np.minimum(sign, other) + 1
        mass[:] += np.bincount(kind * levels + legs.level[chosen], probability, len(mass))

    add(slice(None), 1, legs.alone)
    # Count each path at its lower leg, and a tie at the first.
    for view, ties in ((legs, 0), (backwards(legs), 1)):
        for chosen, sign, _, higher in _partners(view, 0.0, ties):
            add(chosen, sign, view.first[chosen] * np.exp(higher))
    kind, level = np.divmod(np.flatnonzero(mass), levels)
    columns = {
        "influence": kind // 3 - 1.0,
        "trust": kind % 3 - 1.0,
        "topic": legs.affinities[level],
    }
    return MeasureDistribution(
        np.column_stack([columns[name] for name in measures]), np.log(mass[mass > 0])
    )


def log_starts(legs: PathSample, twist: Twist) -> Array:
    """For each leg, the log of the twisted weight of all the paths that start with it."""
    own = twist.topic * legs.affinities[legs.level]
    with np.errstate(divide="ignore"):
        total = np.log(legs.alone) + twist.of_signs(legs.sign) + own
    for chosen, sign, lower, higher in _partners(legs, twist.topic, 0):
        onward = np.logaddexp(lower, higher + own[chosen]) + twist.of_signs(legs.sign[chosen], sign)
        total[chosen] = np.logaddexp(total[chosen], np.log(legs.first[chosen]) + onward)
    return total


def _partners(
    legs: PathSample, theta: float, ties: int
) -> Iterator[tuple[Array, int, Array, Array]]:
    """The legs that can come first and, for each sign of the next leg, two log sums over those.

    One is of the lower legs, twisted by their level; the other of the rest, untwisted. With
    `ties` 1, a leg of the same level counts as lower.
    """
    levels, chosen = len(legs.affinities), np.flatnonzero(legs.first)
    middle = legs.target[chosen].astype(np.int64)
    wanted = middle * levels + legs.level[chosen] + ties
    order = np.argsort(wanted)
    chosen, middle, wanted = chosen[order], middle[order], wanted[order]
    for sign in (1, 0, -1):
        nexts = np.flatnonzero((legs.second > 0) & (legs.sign == sign))
        if len(nexts) == 0 or len(chosen) == 0:
            continue
        key = legs.source[nexts].astype(np.int64) * levels + legs.level[nexts]
        nexts = nexts[np.argsort(key, kind="stable")]
        key.sort()
        node, plain = key // levels, np.log(legs.second[nexts])
        up_to, from_on = plain + theta * legs.affinities[legs.level[nexts]], plain[::-1].copy()
        _accumulate(up_to, node)
        _accumulate(from_on, node[::-1].copy())
        from_on = from_on[::-1]
        at, node = np.searchsorted(key, wanted), np.append(node, -1)
        lower = np.where(node[at - 1] == middle, up_to[at - 1], -np.inf)
        higher = np.where(node[at] == middle, from_on[np.minimum(at, len(key) - 1)], -np.inf)
        yield chosen, sign, lower, higher


@lean_kernel
def _accumulate(logs: Array, group: Array) -> None:
    """The running log of a sum of exponentials, started afresh with each group."""
    peak = total = 0.0
    for at in range(len(logs)):
        if at == 0 or group[at] != group[at - 1]:
            peak, total = logs[at], 1.0
        elif logs[at] > peak:
            peak, total = logs[at], total * math.exp(peak - logs[at]) + 1.0
        else:
            total += math.exp(logs[at] - peak)
        logs[at] = peak + math.log(total)
