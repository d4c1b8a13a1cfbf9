"""Each node's raw cluster: the nodes where its walks are likeliest to end.

A node's row of the absorption matrix holds the probability of ending at each other node. It is
solved whole on a small graph; on a large one a push finds its peaks. Ward linkage then splits the
row's values into three groups, and the highest group is the raw cluster.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamd.centrality.markov.centrality import EXACT_RESIDUAL
from streamd.centrality.markov.chain import Chain
from streamd.centrality.markov.program import LANES, RowOperations
from streamd.centrality.markov.reduction import Pushed, push
from streamd.centrality.markov.solver import build_solver
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.pool import Pool
from streamd.compute.sparse import Rows
from streamd.graph.memory import give_back

_PUSH_WORK, _LEAST_BUDGET, _MOST_BUDGET = 10_000_000, 32, 512  # edges, in all and for a row
_WHOLE_BUDGET = 4096  # edges within which a push must end all walks, for its row to count as whole
_RUN_ENTRIES = 1_000_000
_MOST_RUNS = 64
_NODE_BITS = 14  # enough for any graph whose rows are taken whole
TIE = 1e-9  # probabilities this close, relatively, differ only by rounding
# Neighbouring values. `cost` is that of merging with the group below it on the stack.
_GROUP = np.dtype([("sum", "f8"), ("size", "f8"), ("first", "i8"), ("cost", "f8")], align=True)


class _Job(NamedTuple):
    chain: Chain
    ends: Array  # (n,) the chance of stopping at each node that a row may list; else 0
    program: RowOperations | None
    budget: int
    keep_rows: bool


def push_budget(nodes: int) -> int:
    """The edges that the search for one row may follow, in a graph of this many nodes."""
    return int(np.clip(_PUSH_WORK // nodes, _LEAST_BUDGET, _MOST_BUDGET))


def rows_and_raw_clusters(
    chain: Chain, exact: bool, keep_rows: bool, pool: Pool
) -> tuple[Rows, Rows]:
    """Both leave out relays, and each row its own node. The rows are empty unless kept."""
    ends = chain.stop * chain.ranked
    if exact and not keep_rows and (rows := _short_rows(chain, ends)) is not None:
        return Rows.empty(len(chain), 0), raw_clusters(rows, int(np.count_nonzero(chain.ranked)))
    program = build_solver(chain).program(EXACT_RESIDUAL) if exact else None
    budget = len(chain) if exact else push_budget(len(chain))
    job = _Job(chain, ends, program, budget, keep_rows)
    grain = max(_RUN_ENTRIES // job.budget, len(chain) // _MOST_RUNS, 1)
    parts = [part for run in pool.map(_run, job, len(chain), grain) for part in run]
    raw = Rows.stacked([raw for _, raw in parts])
    rows = Rows.stacked([rows for rows, _ in parts]) if keep_rows else Rows.empty(len(chain), 0)
    del parts
    give_back(len(chain))
    return rows, raw


def _run(job: _Job, start: int, stop: int) -> list[tuple[Rows, Rows]]:
    chain, parts = job.chain, []
    population, grain = int(np.count_nonzero(chain.ranked)), max(_RUN_ENTRIES // job.budget, 1)
    for first in range(start, stop, grain):
        nodes = np.arange(first, min(first + grain, stop))
        if job.program is None:
            rows, _ = _pushed_rows(chain, job.ends, nodes, job.budget)
        else:
            rows = _whole_rows(chain, nodes, job.program)
        raw = raw_clusters(rows, population)
        parts.append((rows.trimmed() if job.keep_rows else Rows.empty(len(nodes), 0), raw))
    return parts


def _whole_rows(chain: Chain, nodes: Array, program: RowOperations) -> Rows:
    block, dense = program.block(np.float64), np.empty((len(nodes), len(chain)))
    for at in range(0, len(nodes), LANES):
        starts = nodes[at : at + LANES]
        dense[at : at + LANES] = program.rows(starts, block).T[: len(starts)]
    dense[np.arange(len(nodes)), nodes] = 0
    dense[:, ~chain.ranked] = dense[~chain.ranked[nodes]] = 0
    # NumPy sorts plain words fastest, so the last bits of each probability give way to its node.
    words, node_bits = dense.view(np.int64), (1 << _NODE_BITS) - 1
    words &= ~node_bits
    words |= np.arange(len(chain))
    words.sort(axis=1)
    listed = words[:, ::-1] > node_bits
    words, indptr = words[:, ::-1][listed], np.append(0, np.cumsum(listed.sum(axis=1)))
    return Rows(indptr, (words & node_bits).astype(np.int32), (words & ~node_bits).view(np.float64))


def _short_rows(chain: Chain, ends: Array) -> Rows | None:
    """Whole rows without a solver, if all walks are short, as on most small graphs of payments."""
    if chain.steps or len(chain) > _WHOLE_BUDGET:
        return None
    nodes = np.arange(len(chain))
    rows, is_whole = _pushed_rows(chain, ends, nodes, _WHOLE_BUDGET, whole=True)
    if not is_whole:
        return None
    rows = rows.trimmed()  # rounded and ordered as `_whole_rows` does, since that decides ties
    rows.data.view(np.int64)[:] &= -(1 << _NODE_BITS)
    order = np.lexsort((-rows.indices, -rows.data, rows.spread(nodes)))
    return Rows(rows.indptr, rows.indices[order], rows.data[order])


def _pushed_rows(
    chain: Chain, ends: Array, nodes: Array, budget: int, whole: bool = False
) -> tuple[Rows, bool]:
    """With `whole` it gives up at the first row that is not, and then says False."""
    degrees = chain.move.indptr[nodes + 1] - chain.move.indptr[nodes]
    most = np.where(degrees > 0, np.clip(degrees, min(budget, len(chain)), None), 0)
    rows = Rows.empty(len(nodes), int(most.sum()))
    pushed = Pushed.empty(len(chain), int(most.max()) + 1)
    return rows, _push_rows(chain.move, ends, chain.ranked, nodes, budget, whole, pushed, rows)


@lean_kernel
def _push_rows(
    move: Rows,
    ends: Array,
    ranked: Array,
    nodes: Array,
    budget: int,
    whole: bool,
    pushed: Pushed,
    rows: Rows,
) -> bool:
    size = 0
    for row in range(len(nodes)):
        if ranked[nodes[row]]:
            count, settled = push(move, nodes[row], 0.0 if whole else 1 / 16, budget, pushed)
            if whole and not settled:
                return False
            for place in range(1, count):  # without a branch, so that the cache misses overlap
                node = np.uint32(pushed.nodes[place])
                share = pushed.arrived[place] * ends[node]
                rows.indices[size], rows.data[size] = node, share
                size += share > 0
        rows.indptr[row + 1] = size
    return True


def raw_clusters(rows: Rows, population: int) -> Rows:
    """Each row cut down to its highest group, most probable first. `rows` is sorted in place.

    A row lists no zero and not its own node. It is padded with zeros to `population` values.
    """
    longest = int(np.diff(rows.indptr).max(initial=0))
    raw = Rows.empty(len(rows.indptr) - 1, len(rows.data))
    _keep_highest(rows, population, np.empty(longest + 2, _GROUP), raw)
    return raw.trimmed()


@lean_kernel
def _keep_highest(rows: Rows, population: int, groups: Array, raw: Rows) -> None:
    size = 0
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if stop > start:
            _sort_descending(rows.indices[start:stop], rows.data[start:stop])
            kept = _highest_group(rows.data[start:stop], population, groups)
            for at in range(start, start + kept):
                raw.indices[size], raw.data[size] = rows.indices[at], rows.data[at]
                size += 1
        raw.indptr[row + 1] = size


@step
def _sort_descending(nodes: Array, values: Array) -> None:
    """Shell sort, which is quick on the short and nearly sorted rows that a push leaves."""
    gap = np.uint64(1)  # unsigned indices spare the wrap-around test
    while 12 * gap < len(values):
        gap = np.uint64(3 * gap + 1)
    while gap > 0:
        for at in range(gap, np.uint64(len(values))):
            node, value, place = nodes[at], values[at], np.uint64(at)
            while place >= gap and values[place - gap] < value:
                nodes[place], values[place] = nodes[place - gap], values[place - gap]
                place -= gap
            nodes[place], values[place] = node, value
        gap //= np.uint64(3)


@step
def _highest_group(values: Array, population: int, stack: Array) -> int:
    """How many of the descending `values` lie above both of Ward's last two merges.

    On a line only neighbours merge, so the nearest-neighbour chain is a stack, `stack[:depth]`,
    whose costs of merging fall towards the top. `stack[ahead:count]` have yet to join it.
    """
    count = _group_ties(values, population, stack)
    depth, ahead = 1, 1
    highest = second = 0.0
    cut = second_cut = len(values)
    while depth + count - ahead > 1:
        cost = np.inf
        if ahead < count:
            cost = _cost(stack[depth - 1], stack[ahead])
        if depth < 2 or cost < stack[depth - 1].cost:
            _copy(stack[ahead], stack[depth])
            stack[depth].cost = cost
            depth, ahead = depth + 1, ahead + 1
            continue
        left, right = stack[depth - 2], stack[depth - 1]
        if right.cost > highest:
            highest, second, cut, second_cut = right.cost, highest, right.first, cut
        elif right.cost > second:
            second, second_cut = right.cost, right.first
        left.sum += right.sum
        left.size += right.size
        if depth > 2:
            depth, ahead = depth - 2, ahead - 1
            _copy(left, stack[ahead])
        else:
            depth = 1
    return min(cut, second_cut)


@step
def _group_ties(values: Array, population: int, groups: Array) -> int:
    """Equal values start as one group, and so do the zeros. Returns how many groups there are."""
    count, least = 0, np.inf
    for at in range(len(values)):
        is_new = values[at] < least
        count += is_new
        group = groups[count - 1]
        least = values[at] * (1 - TIE) if is_new else least
        group.sum = values[at] + (0.0 if is_new else group.sum)
        group.size = 1.0 + (0.0 if is_new else group.size)
        group.first = at if is_new else group.first
    zeros = groups[count]
    zeros.sum, zeros.size, zeros.first = 0.0, population - len(values), len(values)
    return count + 1


@step
def _copy(group: Any, into: Any) -> None:
    into.sum, into.size, into.first = group.sum, group.size, group.first


@step
def _cost(left: Any, right: Any) -> float:
    """The squared error that merging two groups would add."""
    gap = left.sum * right.size - right.sum * left.size
    return gap * gap / (left.size * right.size * (left.size + right.size))
