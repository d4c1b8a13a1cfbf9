"""The sampled graph of a twisted sample: how often each pair of nodes ends a path (equation 7)."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from streamd.centrality.twisted.paths import Twist
from streamd.centrality.twisted.sample import PathSample
from streamd.compute.kernels import Array

MAX_PATHS = 6_000_000  # of two legs


def sampled_pairs(
    legs: PathSample, twist: Twist, nodes: int, seed: int, max_paths: int = MAX_PATHS
) -> tuple[csr_array, int]:
    """The pairs, up to a common factor, and how many legs had their next leg drawn, not listed."""
    firsts, seconds, mass, drawn = _two_leg_paths(legs, nodes, seed, max_paths)
    single = np.flatnonzero(legs.alone)
    with np.errstate(divide="ignore"):
        logs = np.log(np.r_[legs.alone[single], mass])
    logs[: len(single)] += twist.of_signs(legs.sign[single])
    logs[len(single) :] += twist.of_signs(legs.sign[firsts], legs.sign[seconds])
    level = np.r_[legs.level[single], np.minimum(legs.level[firsts], legs.level[seconds])]
    logs += twist.topic * legs.affinities[level]
    ends = legs.source[np.r_[single, firsts]], legs.target[np.r_[single, seconds]]
    return csr_array((np.exp(logs - logs.max()), ends), shape=(nodes, nodes)), drawn


def _two_leg_paths(
    legs: PathSample, nodes: int, seed: int, max_paths: int
) -> tuple[Array, Array, Array, int]:
    """First leg, second leg and probability. Past a hub a few draws stand for all second legs."""
    firsts, nexts = np.flatnonzero(legs.first), np.flatnonzero(legs.second)
    nexts = nexts[np.argsort(legs.source[nexts], kind="stable")]
    bounds = np.searchsorted(legs.source[nexts], np.arange(nodes + 2))
    choices = np.diff(bounds)[legs.target[firsts]]
    width = _widest(choices, max_paths)
    counts = np.minimum(choices, width)
    turn = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts, wide = np.repeat(firsts, counts), np.repeat(choices > width, counts)
    middle = legs.target[firsts]
    place = bounds[middle] + turn
    # One draw from each of `width` equally likely stretches of the middle node's legs.
    reach = np.append(0.0, np.cumsum(legs.second[nexts]))
    low, high = bounds[middle[wide]], bounds[middle[wide] + 1]
    point = reach[low] + (turn[wide] + np.random.default_rng(seed).random(len(low))) / width
    place[wide] = np.clip(np.searchsorted(reach, point, side="right") - 1, low, high - 1)
    seconds = nexts[place]
    mass = legs.first[firsts] * np.where(wide, 1 / width, legs.second[seconds])
    return firsts, seconds, mass, int(np.count_nonzero(choices > width))


def _widest(choices: Array, max_paths: int) -> int:
    """The most second legs that any first leg may have, for `max_paths` in all; at least 1."""
    with_more = np.cumsum(np.bincount(choices)[::-1])[::-1][1:]
    return max(int(np.searchsorted(np.cumsum(with_more), max_paths, side="right")), 1)
