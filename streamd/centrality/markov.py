"""Markov entropic centrality: the entropy, in bits, of where a walk from a node ends.

Oggier, Phetsouvanh and Datta, "A Modular Framework for Centrality and Clustering in Complex
Networks". Nodes whose walks stay near are solved one by one. The rest are solved as whole rows if
that is cheap; otherwise they are estimated together, and the highest are then solved as rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from connectors.errors import InputError
from streamd.centrality.markov_chain import Chain, build_chain
from streamd.centrality.markov_program import Program
from streamd.centrality.markov_push import Known, solve_nearby
from streamd.centrality.markov_rows import LANES, solve_rows, work_of_rows
from streamd.centrality.markov_settings import MarkovSettings
from streamd.centrality.markov_sketch import estimate
from streamd.centrality.markov_solver import Solver, build_solver
from streamd.centrality.markov_summary import summarise
from streamd.compiled import Array, thread_count
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction
from streamd.recompute.index import name_keys
from streamd.recompute.pool import LocalPool, Pool
from streamd.results import Scores

# Work is counted in rows of a block read or written, each a nanosecond or two.
CHEAP_WORK = 2_500_000_000
MOST_WORK = 200_000_000_000
# The share of a walk that may be left under way.
EXACT_RESIDUAL, ROW_RESIDUAL, SKETCH_RESIDUAL, NOTED_RESIDUAL = 1e-10, 1e-6, 3e-3, 1e-2
_TOP_ROUNDS = 4
_BLOCK_BYTES = 4 << 30  # for all threads together


class Solution(NamedTuple):
    """Indexed like the chain."""

    known: Known
    error: Array  # standard error in bits
    residual: Array


def markov_centrality(
    snapshot: Snapshot,
    settings: MarkovSettings,
    *,
    direction: Direction = "directed",
    exact: bool = False,
    watched: Sequence[int] | Array = (),
    seed: int = 0,
    threads: int = 0,
    pool: Pool | None = None,
) -> Scores:
    """`watched` nodes are solved exactly, and with `exact` all are."""
    chain = build_chain(snapshot, settings, direction)
    solution = solve(
        chain,
        settings,
        name_keys(snapshot.names),
        exact=exact,
        watched=watched,
        seed=seed,
        pool=pool or local_pool(chain, threads),
    )
    return as_scores(chain, solution)


def local_pool(chain: Chain, threads: int) -> Pool:
    """Each thread needs a block of its own, so a large graph may get fewer."""
    return LocalPool(min(thread_count(threads), max(_BLOCK_BYTES // (96 * len(chain) + 1), 2)))


def solve(
    chain: Chain,
    settings: MarkovSettings,
    keys: Array,
    *,
    exact: bool,
    watched: Sequence[int] | Array,
    seed: int,
    pool: Pool,
) -> Solution:
    known = Known.nothing(len(chain))
    solution = Solution(known, np.zeros(len(chain)), np.zeros(len(chain)))
    if len(chain):
        solve_nearby(chain, known)
    far = np.flatnonzero(chain.ranked & ~known.exact)
    if len(far) == 0:
        return solution
    solver = build_solver(chain)
    rough = solver.program(SKETCH_RESIDUAL)
    sketch_work = work_of_rows(rough, settings.samples // 2)  # twice the lanes, half as wide
    affordable = max(CHEAP_WORK, sketch_work)
    if exact or work_of_rows(rough, len(far)) <= affordable:
        program = solver.program(EXACT_RESIDUAL)
        if exact or work_of_rows(program, len(far)) <= affordable:
            _refuse_past_limit(
                work_of_rows(program, len(far)),
                f"solving {len(far):,} rows exactly",
                "leave out --exact: the highest scores and watched nodes are exact anyway",
            )
            solve_rows(program, chain.node_weight, far, known, pool)
            solution.residual[far] = solver.residual(program)[far]
            return solution
    _refuse_past_limit(
        sketch_work,
        f"{settings.samples:,} samples of this graph",
        "lower markov.steps" if chain.steps else "lower markov.samples",
    )
    # A graph of middling size gets more samples than asked for, as they cost next to nothing.
    samples = settings.samples * int(np.clip(CHEAP_WORK // 2 // sketch_work, 1, 4))
    scores, errors = estimate(rough, chain.node_weight, keys[chain.order], samples, seed, pool)
    known.score[far], solution.error[far] = scores[far], errors[far]
    solution.residual[far] = solver.residual(rough)[far]
    refine(chain, solver, solution, watched, settings.exact_top, pool)
    return solution


def _refuse_past_limit(work: int, what: str, cure: str) -> None:
    if work > MOST_WORK:
        raise InputError(
            f"{what} would take {work / MOST_WORK:,.1f} times the work allowed; {cure}"
        )


def refine(
    chain: Chain,
    solver: Solver,
    solution: Solution,
    watched: Sequence[int] | Array,
    top: int,
    pool: Pool,
) -> None:
    """Solve the watched nodes, then the highest, until no estimate is left among the highest."""
    known, is_watched = solution.known, np.zeros(len(chain), np.bool_)
    is_watched[np.asarray(watched, np.int64)] = True
    estimated = chain.ranked & ~known.exact
    wanted = np.flatnonzero(is_watched[chain.order] & estimated)
    if not top and not len(wanted):
        return
    program = solver.program(ROW_RESIDUAL)
    _solve_affordable(program, chain, wanted, known, pool)
    for _ in range(_TOP_ROUNDS if top else 0):
        highest = _highest(np.where(chain.ranked, known.score, -1), top)
        doubtful = np.count_nonzero(chain.ranked[highest] & ~known.exact[highest])
        if not doubtful:
            break
        # An estimate may be low as well as high, so those within two errors get their chance.
        hopes = np.where(chain.ranked & ~known.exact, known.score + 2 * solution.error, -1)
        rivals = np.count_nonzero(hopes >= known.score[highest].min())
        count = -(-min(int(rivals), int(doubtful) + top // 4) // LANES) * LANES
        wanted = _highest(hopes, count)
        _solve_affordable(program, chain, wanted[hopes[wanted] >= 0], known, pool)
    solved = estimated & known.exact
    solution.error[solved], solution.residual[solved] = 0, solver.residual(program)[solved]


def _solve_affordable(
    program: Program, chain: Chain, nodes: Array, known: Known, pool: Pool
) -> None:
    most = LANES * max(MOST_WORK // 8 // program.work(), 1)
    solve_rows(program, chain.node_weight, nodes[:most], known, pool)


def _highest(values: Array, count: int) -> Array:
    """The places of the `count` highest values, ascending; of equal values, the first."""
    if count >= len(values):
        return np.arange(len(values))
    least = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > least)
    return np.union1d(above, np.flatnonzero(values == least)[: count - len(above)])


def as_scores(chain: Chain, solution: Solution) -> Scores:
    known, ranked = solution.known, chain.ranked
    # Scores that differ only by rounding would rank differently in another unit of amount.
    fraction, exponent = np.frexp(np.where(known.score > 1e-12, known.score, 0.0))
    scores = np.ldexp(np.rint(fraction * 2.0**32), exponent - 32)
    figures = summarise(scores[ranked], known.largest[ranked], chain.node_weight[ranked])
    count = max(int(np.count_nonzero(ranked)), 1)
    figures["error_bits"] = float(solution.error[ranked].sum() / count)
    figures["residual"] = float(solution.residual.max(initial=0))
    notes = []
    if estimated := np.count_nonzero(solution.error[ranked]):
        error = figures["error_bits"] * count / estimated
        notes.append(
            f"{estimated:,} of {count:,} scores are estimates, with a standard error of "
            f"{error:.2g} bit; the others are exact."
        )
    if cut_short := np.count_nonzero(solution.residual > NOTED_RESIDUAL):
        notes.append(
            f"Walks from {cut_short:,} nodes circulate for too long to follow: up to "
            f"{figures['residual']:.0%} of them count as ending where they stood. Raise "
            "markov.unit or set markov.stop_probability to shorten them."
        )
    columns = {"largest": known.largest, "error": solution.error, "residual": solution.residual}
    return Scores(
        values=chain.restored(np.where(ranked, scores, np.nan)),
        truncated=bool(cut_short),
        notes=tuple(notes),
        figures=figures,
        columns={name: chain.restored(np.where(ranked, c, np.nan)) for name, c in columns.items()},
    )
