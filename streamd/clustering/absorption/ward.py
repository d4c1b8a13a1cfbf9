"""A query's raw cluster: the highest of the three groups into which Ward linkage splits its row."""

from __future__ import annotations

import numpy as np

from streamd.centrality.markov.chain import Rows
from streamd.compute.kernels import Array, lean_kernel, step

TIE = 1e-9  # probabilities this close, relatively, differ only by rounding
_SUM, _SIZE, _FIRST = range(3)  # of a group of neighbouring values


def raw_clusters(rows: Rows, population: int) -> Rows:
    """Each row cut down to its highest group, most probable first. `rows` is sorted in place.

    A row lists no zero and not its own node. It is padded with zeros to `population` values.
    """
    longest = int(np.diff(rows.indptr).max(initial=0))
    raw = Rows(np.zeros_like(rows.indptr), np.empty_like(rows.indices), np.empty_like(rows.data))
    _keep_highest(rows, population, np.empty((longest + 2, 3)), raw)
    return Rows(raw.indptr, *(part[: raw.indptr[-1]].copy() for part in raw[1:]))


@lean_kernel
def _keep_highest(rows: Rows, population: int, groups: Array, raw: Rows) -> None:
    size = 0
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if stop > start:
            _sort_descending(rows, start, stop)
            for at in range(
                start, start + _highest_group(rows.data[start:stop], population, groups)
            ):
                raw.indices[size], raw.data[size] = rows.indices[at], rows.data[at]
                size += 1
        raw.indptr[row + 1] = size


@step
def _sort_descending(rows: Rows, start: int, stop: int) -> None:
    """Shell sort, which is quick on the short and nearly sorted rows that a push leaves."""
    gap = 1
    while 12 * gap < stop - start:
        gap = 3 * gap + 1
    while gap > 0:
        for at in range(start + gap, stop):
            node, value, place = rows.indices[at], rows.data[at], at
            while place - gap >= start and rows.data[place - gap] < value:
                rows.indices[place], rows.data[place] = (
                    rows.indices[place - gap],
                    rows.data[place - gap],
                )
                place -= gap
            rows.indices[place], rows.data[place] = node, value
        gap //= 3


@step
def _highest_group(values: Array, population: int, groups: Array) -> int:
    """How many of the descending `values` lie above both of Ward's last two merges.

    On a line only neighbours merge, so the nearest-neighbour chain is a stack, `groups[:depth]`,
    whose costs of merging fall towards the top. `groups[ahead:count]` have yet to join it.
    """
    count = _group_ties(values, population, groups)
    depth = ahead = 0
    highest = second = 0.0
    cut = second_cut = len(values)
    while depth + count - ahead > 1:
        if depth >= 3 and _cost(groups, depth - 3) <= _cost(groups, depth - 2):
            depth, ahead = depth - 1, ahead - 1
            _copy(groups, depth, ahead)
        elif ahead < count:
            _copy(groups, ahead, depth)
            depth, ahead = depth + 1, ahead + 1
            continue
        cost, boundary = _cost(groups, depth - 2), int(groups[depth - 1, _FIRST])
        if cost > highest:
            highest, second, cut, second_cut = cost, highest, boundary, cut
        elif cost > second:
            second, second_cut = cost, boundary
        groups[depth - 2, _SUM] += groups[depth - 1, _SUM]
        groups[depth - 2, _SIZE] += groups[depth - 1, _SIZE]
        depth, ahead = depth - 2, ahead - 1
        _copy(groups, depth, ahead)
    return min(cut, second_cut)


@step
def _group_ties(values: Array, population: int, groups: Array) -> int:
    """Equal values start as one group, and so do the zeros. Returns how many groups there are."""
    count = at = 0
    while at < len(values):
        first, total = at, 0.0
        while at < len(values) and values[at] >= values[first] * (1 - TIE):
            total += values[at]
            at += 1
        groups[count, _SUM], groups[count, _SIZE], groups[count, _FIRST] = total, at - first, first
        count += 1
    groups[count, _SUM], groups[count, _SIZE], groups[count, _FIRST] = 0.0, population - at, at
    return count + 1


@step
def _copy(groups: Array, source: int, target: int) -> None:
    for column in range(3):
        groups[target, column] = groups[source, column]


@step
def _cost(groups: Array, left: int) -> float:
    """The squared error that merging a group with the next would add."""
    size, other = groups[left, _SIZE], groups[left + 1, _SIZE]
    gap = groups[left, _SUM] * other - groups[left + 1, _SUM] * size
    return gap * gap / (size * other * (size + other))
