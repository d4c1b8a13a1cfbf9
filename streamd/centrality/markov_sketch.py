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
from numba.cpython.unsafe.numbers import leading_zeros

from streamd.centrality.markov_program import Program, forwards
from streamd.compiled import Array, lean_kernel
from streamd.randomness import draw
from streamd.recompute.pool import Pool

LANES = 16
_MOST_RUNS = 16  # each returns an array as long as the graph
_CHUNK = 4096  # nodes whose lanes are worked on while they are in the cache
_OCTAVE_BITS, _GUMBEL_BITS = 8, 11


class _Job(NamedTuple):
    program: Program
    keys: Array  # (n,) uint64, from the node's name, so that its draws survive renumbering
    seed: int
    node_weight: Array | None
    mean_weight: Array | None


def standard_error(samples: int) -> float:
    """In bits, for node weights of 1: exp(-X) has mean 1 and variance 3."""
    return math.sqrt(3 / samples) / math.log(2)


def estimate(
    program: Program, node_weight: Array, keys: Array, samples: int, seed: int, pool: Pool
) -> tuple[Array, Array]:
    """Scores, and their standard errors."""
    job, mean_weight, shift = _Job(program, keys, seed, None, None), np.ones(program.nodes), 0.0
    if (node_weight != 1).any():
        # The draws are scaled by mu, which gives the entropy of mu * p over its sum. Undo that.
        mean_weight, mean_log = program.means(node_weight, node_weight * np.log2(node_weight))
        mean_weight = np.maximum(mean_weight, node_weight.min())
        shift = mean_log - mean_weight * np.log2(mean_weight)
        job = _Job(program, keys, seed, node_weight[:, None], mean_weight[:, None])
    blocks = -(-samples // LANES)
    total = np.zeros(program.nodes)
    for part in pool.map(_sum_exponentials, job, blocks, -(-blocks // _MOST_RUNS)):
        total += part
    entropy = -np.log2(np.maximum(total / (blocks * LANES), 1 / program.nodes))
    return np.maximum(mean_weight * entropy + shift, 0), mean_weight * standard_error(samples)


def _sum_exponentials(job: _Job, start: int, stop: int) -> Array:
    block, total = job.program.block(np.float32), np.zeros(job.program.nodes, np.float32)
    values = block[: job.program.nodes]
    for number in range(start, stop):
        _draw(job.keys, job.seed, number, *_tables(), values)
        if job.node_weight is not None:
            values *= job.node_weight
        forwards(job.program, block)
        if job.mean_weight is not None:
            values /= job.mean_weight
        _add_exponentials(values, total)
    return total


@cache
def _tables() -> tuple[Array, Array]:
    """Zolotarev's form of a draw: log a(U) - log E, for U uniform and E exponential.

    The first term has a tail like 1 / (1 - U), so its table gives each octave of 1 - U equal room.
    """
    steps = 1 << _OCTAVE_BITS
    tail = 2.0 ** -np.arange(1, 66)[:, None] * (1 + (np.arange(steps) + 0.5) / steps)
    angle = np.pi * (1 - tail)
    sine = np.sin(np.pi * tail)
    heavy = np.log(angle / sine) - angle * np.cos(angle) / sine
    # Each entry holds the mean of E over its slice of the distribution, which keeps E[exp(-X)] 1.
    above = np.linspace(1, 0, (1 << _GUMBEL_BITS) + 1).clip(1e-300)
    exponential = -np.diff(above * (1 - np.log(above))) * (1 << _GUMBEL_BITS)
    return heavy.astype(np.float32).ravel(), -np.log(exponential).astype(np.float32)


@lean_kernel
def _draw(keys: Array, seed: int, number: int, heavy: Array, light: Array, values: Array) -> None:
    salt = draw(seed, number)
    for node in range(len(keys)):
        for lane in range(LANES):
            word = draw(keys[node] ^ salt, lane)
            octave = np.uint64(leading_zeros(word))  # type: ignore[call-arg]
            within = (word >> np.uint64(_GUMBEL_BITS)) & np.uint64((1 << _OCTAVE_BITS) - 1)
            values[node, lane] = (
                heavy[(octave << np.uint64(_OCTAVE_BITS)) | within]
                + light[word & np.uint64((1 << _GUMBEL_BITS) - 1)]
            )


def _add_exponentials(values: Array, total: Array) -> None:
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        np.negative(chunk, out=chunk)
        np.maximum(chunk, -80, out=chunk)
        np.exp(chunk, out=chunk)
        total[start : start + _CHUNK] += np.einsum("ij->i", chunk)
