"""A query's raw cluster: the highest of the three groups into which Ward linkage splits its row."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamd.centrality.markov.chain import Rows
from streamd.compute.kernels import Array, lean_kernel, step

TIE = 1e-9  # probabilities this close, relatively, differ only by rounding
# Neighbouring values. `cost` is that of merging with the group below it on the stack.
_GROUP = np.dtype([("sum", "f8"), ("size", "f8"), ("first", "i8"), ("cost", "f8")], align=True)


def raw_clusters(rows: Rows, population: int) -> Rows:
    """Each row cut down to its highest group, most probable first. `rows` is sorted in place.

    A row lists no zero and not its own node. It is padded with zeros to `population` values.
    """
    longest = int(np.diff(rows.indptr).max(initial=0))
    raw = Rows(np.zeros_like(rows.indptr), np.empty_like(rows.indices), np.empty_like(rows.data))
    _keep_highest(rows, population, np.empty(longest + 2, _GROUP), raw)
    return Rows(raw.indptr, *(part[: raw.indptr[-1]].copy() for part in raw[1:]))


@lean_kernel
def _keep_highest(rows: Rows, population: int, groups: Array, raw: Rows) -> None:
    size = 0
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if stop > start:
            _sort_descending(rows.indices[start:stop], rows.data[start:stop])
            for at in range(
                start, start + _highest_group(rows.data[start:stop], population, groups)
            ):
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
