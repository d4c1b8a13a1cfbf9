"""Every node's score at once, by a linear sketch of entropy.

Give each node an independent draw X from the maximally skewed 1-stable (Landau) distribution. The
mean of X under any distribution is then one more such draw, shifted by that distribution's entropy
(Clifford and Cosma, "A simple sketching algorithm for entropy estimation over streaming data").
A program finds that mean for all nodes in one run, so the error depends on the number of draws
alone: not on the graph's size, nor on how widely its flows scatter and merge.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from streamd.centrality.markov.program import RowOperations, forwards
from streamd.centrality.markov.reduction import Endpoints
from streamd.compute.kernels import Array, lean_kernel
from streamd.compute.pool import Pool
from streamd.compute.randomness import below, draw, mix, uniform
from streamd.compute.simd import add_scaled, load, store, sum_as_bits, window

LANES = 16
_MOST_RUNS = 16  # each returns an array as long as the graph
_QUANTILES, _SLICES = 4096, 128
_TAIL_SHARE = 1 / 512
_TAIL_SHIFT = float(np.euler_gamma) - 1  # a draw with u above it is near 1 / u - log u + this
# The bits of 1.0, less what makes the mean ratio of the linear mantissa to the true power 1.
_ONE_BITS = 2**23 * (127 + math.log2(2 * math.log(2) ** 2))


class _Job(NamedTuple):
    program: RowOperations
    keys: Array  # (n,) uint64, from the node's name, so that its draws survive renumbering
    seed: int
    node_weight: Array | None
    mean_weight: Array | None


def standard_error(samples: int) -> float:
    """In bits, for node weights of 1: exp(-X) has mean 1 and variance 3."""
    return math.sqrt(3 / samples) / math.log(2)


def estimate(
    program: RowOperations, places: Endpoints, keys: Array, samples: int, seed: int, pool: Pool
) -> tuple[Array, Array]:
    """Scores, and their standard errors."""
    weight = places.weight
    if np.allclose(weight, 1, rtol=1e-9, atol=0):
        job, mean_weight = _Job(program, keys, seed, None, None), np.ones(program.nodes)
        (shift,) = program.means(places.inner)
    else:
        # The draws are scaled by mu, which gives the entropy of mu * p over its sum. Undo that.
        mean_weight, shift = program.means(weight, places.inner + weight * np.log2(weight))
        mean_weight = np.maximum(mean_weight, weight.min())
        shift -= mean_weight * np.log2(mean_weight)
        job = _Job(program, keys, seed, weight[:, None], mean_weight[:, None])
    blocks = -(-samples // LANES)
    total = np.zeros(program.nodes)
    for part in pool.map(_sum_exponentials, job, blocks, max(-(-blocks // _MOST_RUNS), 2)):
        total += part
    entropy = -np.log2(np.maximum(total / (blocks * LANES), 1 / program.nodes))
    return np.maximum(mean_weight * entropy + shift, 0), mean_weight * standard_error(samples)


def _sum_exponentials(job: _Job, start: int, stop: int) -> Array:
    block, total = job.program.block(np.float32), np.zeros(job.program.nodes, np.float32)
    values, bias = block[: job.program.nodes], np.full(LANES, _ONE_BITS, np.float32)
    for number in range(start, stop):
        _draw(job.keys, job.seed, number, _body(), values)
        if job.node_weight is not None:
            values *= job.node_weight
        forwards(job.program, block)
        if job.mean_weight is not None:
            values /= job.mean_weight
        _add_exponentials(values, bias, total)
    return total


@cache
def _body() -> Array:
    """Quantiles of the draws that are not in the tail, shuffled, with the first few repeated.

    In Zolotarev's form a draw is log a(U) - log E, for U uniform and E exponential.
    """
    angle = np.pi * (1 - _TAIL_SHARE) * (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    heavy = np.log(angle / np.sin(angle)) - angle / np.tan(angle)
    fine = (np.arange(_SLICES * 512) + 0.5) / (_SLICES * 512)
    light = -np.log(-np.log(fine)).reshape(_SLICES, -1).mean(axis=1)
    draws = np.sort((heavy[:, None] + light).astype(np.float32), axis=None)
    quantiles = draws.reshape(_QUANTILES, _SLICES).mean(axis=1, dtype=np.float64)
    shuffled = quantiles[np.random.RandomState(0).permutation(_QUANTILES)]
    return np.append(shuffled, shuffled[:LANES]).astype(np.float32)


@lean_kernel
def _draw(keys: Array, seed: int, number: int, body: Array, values: Array) -> None:
    """One random word serves all of a node's lanes: only different nodes must be independent."""
    salt = draw(seed, number)
    for node in range(len(keys)):
        word = mix(keys[node] ^ salt)
        store(values, node, window(body, word % np.uint64(_QUANTILES)))
        lane = below(word, round(1 / _TAIL_SHARE))
        if lane < LANES:
            rest = _TAIL_SHARE * (1 - uniform(mix(word)))
            values[node, lane] = 1 / rest - math.log(rest) + _TAIL_SHIFT


@lean_kernel
def _add_exponentials(values: Array, bias: Array, total: Array) -> None:
    """Schraudolph's exp(-x): its few per cent of error average out over the draws."""
    for node in range(len(total)):
        bits = add_scaled(window(bias, 0), -(2**23) / math.log(2), load(values, node))
        total[node] += sum_as_bits(bits)
