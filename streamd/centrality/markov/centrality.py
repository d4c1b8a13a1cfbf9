"""Markov entropic centrality: the entropy, in bits, of where a walk from a node ends.

Oggier, Phetsouvanh and Datta, "A Modular Framework for Centrality and Clustering in Complex
Networks". Nodes whose walks stay near are solved one by one. The rest are solved as whole rows if
that is cheap; otherwise they are estimated together, and the highest are then solved as rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from connectors.errors import InputError
from connectors.wording import percent
from streamd.centrality.markov import path_entropy, sketch
from streamd.centrality.markov.chain import Chain, build_chain, settle
from streamd.centrality.markov.program import LANES, RowOperations, score_rows
from streamd.centrality.markov.reduction import reduce_chain
from streamd.centrality.markov.solver import Solver, build_solver
from streamd.centrality.options import Options
from streamd.centrality.settings import MarkovSettings
from streamd.compute.kernels import Array, thread_count
from streamd.compute.pool import LocalPool
from streamd.findings.results import Scores
from streamd.graph.name_index import highest_places
from streamd.graph.snapshot import Snapshot

# Work is counted in rows of a block read or written, each a few nanoseconds.
_CHEAP_WORK, _LONG_WORK, _MOST_WORK = 500_000_000, 40_000_000_000, 200_000_000_000
# The share of a walk that may be left under way. At 0.02 that costs about 0.01 bit at worst.
EXACT_RESIDUAL, _TOP_RESIDUAL, _SKETCH_RESIDUAL, _COARSE_RESIDUAL = 1e-10, 1e-4, 0.02, 0.06
_NOTED_RESIDUALS = 1e-3, 0.1  # above these the user is told: for an exact score, for an estimate
_FEWEST_SAMPLES, _USUAL_SAMPLES, _MOST_SAMPLES = 256, 2048, 8192
_TOP_ROUNDS, _CORRECTION_SWEEPS = 4, 12
_BLOCK_BYTES = 4 << 30  # for all threads together
_PEAK = math.log2(math.e) / math.e  # the most that -p log2 p can be: 0.53074
# Clustering needs walks that pile up somewhere. The paper's examples draw the line at about here.
PEAKED_PROBABILITY = 0.3
# A stream waits for the result of a replay's recompute, so that gets less than the "full" effort:
# it is "coarse" if it is the last, and "interim" if only the rules and the history will read it.
Effort = Literal["full", "coarse", "interim"]
_INTERIM_WORK = _CHEAP_WORK // 16


def markov_centrality(snapshot: Snapshot, settings: MarkovSettings, options: Options) -> Scores:
    """(n,) the entropy, in bits, of where a walk from each node ends; NaN for a relay."""
    chain = build_chain(snapshot, settings, options.direction)
    solution = Solution(chain, snapshot.name_list.hashes(), options)
    solution.solve(settings)
    return solution.scores()


class Solution:
    """Scores while they are being worked out.

    Those of nodes whose walks stay near are known from the start. `chain` holds the other nodes and
    all that they can reach, and `known`, `error` and `residual` are numbered like it.
    """

    def __init__(self, whole: Chain, keys: Array, options: Options) -> None:
        self._whole, self._options = whole, options
        self._easy, (self.chain, self.places) = reduce_chain(whole)
        self.known = self._easy.part(self.chain.order)
        self.nodes = whole.order[self.chain.order]  # the snapshot's numbers
        self._keys = keys[self.nodes]
        self.error, self.residual = np.zeros((2, len(self.chain)))  # the first in bits
        # Each thread needs a block of its own, so a large graph may get fewer.
        most_threads = max(_BLOCK_BYTES // (96 * len(self.chain) + 1), 2)
        self._pool = options.pool or LocalPool(min(thread_count(options.threads), most_threads))

    def solve(self, settings: MarkovSettings, effort: Effort = "full") -> None:
        """With less than the full effort a large graph gets fewer samples, unless those are set."""
        far, coarse = np.flatnonzero(self._open()), effort != "full"
        if len(far) == 0 or (coarse and not settings.samples and self._by_paths(settings)):
            return
        cheap_work = _INTERIM_WORK if effort == "interim" else _CHEAP_WORK
        solver, exact = self._solver, self._options.exact
        rough = solver.program(_COARSE_RESIDUAL if coarse else _SKETCH_RESIDUAL)
        samples = settings.samples or _samples(rough, cheap_work, coarse)
        sketch_work = -(-samples // sketch.LANES) * rough.work()
        affordable = max(cheap_work, sketch_work)
        if exact or rough.work_of_rows(len(far)) <= affordable:
            program = solver.program(EXACT_RESIDUAL)
            work = program.work_of_rows(len(far))
            if exact or work <= affordable:
                cure = "leave out --exact: the highest scores and watched nodes are exact anyway"
                _refuse_past(_LONG_WORK, work, f"solving {len(far):,} Markov scores exactly", cure)
                self._solve_rows(program, far, np.float64)
                self.residual[far] = solver.residual(program)[far]
                return
        cure = "lower markov.steps" if self.chain.steps else "lower markov.samples"
        _refuse_past(_MOST_WORK, sketch_work, f"{samples:,} samples of Markov centrality", cure)
        scores, errors = sketch.estimate(
            rough, self.places, self._keys, samples, self._options.seed, self._pool
        )
        self.known.score[far], self.error[far] = scores[far], errors[far]
        self.residual[far] = solver.residual(rough)[far]
        self.solve_watched()
        if settings.exact_top:
            self._solve_highest(settings.exact_top, 1 if coarse else _TOP_ROUNDS, scores)

    def _by_paths(self, settings: MarkovSettings) -> bool:
        """Take the entropy of paths for the scores, if that is close enough; say whether it was."""
        top = settings.exact_top
        found = path_entropy.estimate(self.chain, self.places, self.known, top, self._pool)
        if found is not None:
            self.known.score[:], self.error[:] = found
            self.solve_watched()
        return found is not None

    @cached_property
    def _solver(self) -> Solver:
        return build_solver(self.chain)

    def solve_watched(self) -> None:
        """Solve the watched nodes exactly. Those past the limit of work keep their estimates."""
        is_watched = np.zeros(len(self._whole), np.bool_)
        is_watched[np.asarray(self._options.watched, np.int64)] = True
        nodes = np.flatnonzero(is_watched[self.nodes] & self._open())
        if len(nodes):
            solver = self._solver
            program = solver.program(EXACT_RESIDUAL)
            nodes = nodes[: _most_rows(program)]
            self._solve_rows(program, nodes, np.float64)
            self.residual[nodes] = solver.residual(program)[nodes]

    def _solve_highest(self, top: int, rounds: int, estimates: Array) -> None:
        """Solve nodes until none of the `top` highest is an estimate, in single precision."""
        known, solver, before, lanes = self.known, self._solver, self._open(), sketch.LANES
        program = solver.program(_TOP_RESIDUAL)
        for _ in range(rounds):
            highest = highest_places(np.where(self.chain.ranked, known.score, -1), top)
            # An estimate may be low as well as high, so those within two errors get their chance.
            hopes = np.where(self._open(), known.score + 2 * self.error, -1)
            rivals = int(np.count_nonzero(hopes >= max(known.score[highest].min(), 0)))
            if not rivals:
                break
            doubtful = int(np.count_nonzero(~known.exact[highest]))
            count = -(-min(rivals, doubtful + top // 4 + 1, _most_rows(program)) // lanes) * lanes
            nodes = highest_places(hopes, count)
            self._solve_rows(program, nodes[hopes[nodes] >= 0], np.float32)
            self._correct(estimates)
        solved = before & known.exact
        self.residual[solved] = solver.residual(program)[solved]

    def _correct(self, estimates: Array) -> None:
        """A node shares the errors of those that it leads to, and some of these are now known."""
        if not self.chain.steps:
            known, no_gain = self.known, np.zeros(len(estimates))
            errors = np.where(known.exact, estimates - known.score, 0.0)
            settle(self.chain.move, no_gain, known.exact, errors, _CORRECTION_SWEEPS)
            np.copyto(known.score, estimates - errors, where=~known.exact)

    def _open(self) -> Array:
        return self.chain.ranked & ~self.known.exact

    def _solve_rows(self, program: RowOperations, nodes: Array, dtype: type) -> None:
        results = score_rows(program, self.places, nodes, dtype, self._pool)
        self.known.score[nodes], self.known.largest[nodes] = results
        self.known.exact[nodes], self.error[nodes] = True, 0

    def scores(self) -> Scores:
        """(n,) in bits, numbered like the snapshot; NaN for a relay."""
        whole, easy, listed = self._whole, self._easy, self.chain.ranked
        easy.score[self.chain.order], easy.largest[self.chain.order] = self.known[:2]
        values = _rounded(easy.score)
        ranked = whole.ranked
        figures = summarise(values[ranked], easy.largest[ranked], whole.node_weight[ranked])
        count, errors = int(np.count_nonzero(ranked)), self.error[listed]
        figures["error_bits"] = float(errors.sum() / max(count, 1))
        figures["residual"] = float(self.residual[listed].max(initial=0))
        notes = []
        if estimated := np.count_nonzero(errors):
            notes.append(
                f"{estimated:,} of {count:,} scores are estimates, with a standard error of "
                f"{errors.sum() / estimated:.2g} bit; the others are exact."
            )
        allowed = np.where(self.known.exact, *_NOTED_RESIDUALS)
        if cut_short := np.count_nonzero(listed & (self.residual > allowed)):
            notes.append(
                f"Walks from {cut_short:,} nodes circulate for too long to follow: up to "
                f"{percent(figures['residual'])} of them count as ending where they stood. Raise "
                "markov.unit or set markov.stop_probability to shorten them."
            )
        values, relays = whole.restored(values), whole.order[~ranked]
        largest = whole.restored(easy.largest)
        values[relays] = largest[relays] = np.nan
        of_far = {"error": self.error, "residual": self.residual}
        columns = _Columns(largest, relays, self.nodes, of_far)
        return Scores(values, bool(cut_short), tuple(notes), figures, columns)


@dataclass(frozen=True, eq=False)
class _Columns(Mapping[str, Array]):
    """(n,) each. Those that are 0 but for some `nodes` are laid out only when they are read."""

    largest: Array
    relays: Array
    nodes: Array
    of_nodes: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        if name == "largest":
            return self.largest
        column = np.zeros(len(self.largest))
        column[self.nodes] = self.of_nodes[name]
        column[self.relays] = np.nan
        return column

    def __iter__(self) -> Iterator[str]:
        return iter(("largest", *self.of_nodes))

    def __len__(self) -> int:
        return 1 + len(self.of_nodes)


def _samples(program: RowOperations, cheap_work: int, coarse: bool) -> int:
    cheap, long = (work // program.work() * sketch.LANES for work in (cheap_work, _LONG_WORK))
    wanted = cheap if coarse else min(max(cheap, _USUAL_SAMPLES), long)
    return min(max(wanted, _FEWEST_SAMPLES), _MOST_SAMPLES)


def _refuse_past(limit: int, work: int, what: str, cure: str) -> None:
    if work > limit:
        raise InputError(f"{what} would take {work / limit:,.1f} times the work allowed; {cure}")


def _most_rows(program: RowOperations) -> int:
    return LANES * max(_LONG_WORK // 4 // program.work(), 1)


def _rounded(scores: Array) -> Array:
    """To ten digits: scores that differ only by rounding would rank differently in another unit."""
    bits = np.where(scores > 1e-12, scores, 0.0).view(np.int64)
    bits += 1 << 18
    bits &= -(1 << 19)
    return bits.view(np.float64)


def centralization_sequence(scores: Array) -> Array:
    """Each ranked node's (score - mean) / log2 n, ascending; unweighted, between -1 and 1."""
    ranked = scores[~np.isnan(scores)]
    ranked.sort()
    if len(ranked) < 2:
        return np.zeros(len(ranked))
    ranked -= ranked.mean()
    ranked /= math.log2(len(ranked))
    return ranked


def summarise(scores: Array, largest: Array, node_weight: Array) -> dict[str, float]:
    """Centralization, its sequence, and how well the graph lends itself to clustering.

    With node weights the greatest possible score is known only between two bounds. `centralization`
    then divides by the lower one, which equals log2 n for weights of 1, and `centralization_least`
    by the upper one.
    """
    size = len(scores)
    if size < 2:
        return {"centralization": 0.0}
    sequence = centralization_sequence(scores)
    figures = {
        "centralization": float(sequence[-1] / node_weight.mean()),
        "sequence_min": float(sequence[0]),
        "sequence_median": float(sequence[(size - 1) // 2] + sequence[size // 2]) / 2,
        "sequence_max": float(sequence[-1]),
    }
    if (node_weight != 1).any():
        excess = float(scores.max() - scores.mean())
        figures["centralization_least"] = excess / (_PEAK * float(node_weight.sum()))
    return figures | {"clusterability": float(np.mean(largest >= PEAKED_PROBABILITY))}
