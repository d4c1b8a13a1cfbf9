"""Sums over all sampled paths, in time that grows with the edges and not with the paths.

A two-leg path's measures depend only on the two signs and the lesser level. With the legs at each
middle node sorted by level, the partners of a leg are a prefix and a suffix of that list.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamd.centrality.settings import Measure
from streamd.centrality.twisted.sample import PathSample
from streamd.centrality.twisted.theta import MeasureDistribution
from streamd.compute.kernels import Array, lean_kernel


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
