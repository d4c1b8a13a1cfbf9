"""A query's raw cluster: the highest of the three groups into which Ward linkage splits its row."""

from __future__ import annotations

import numpy as np

from streamd.centrality.markov_chain import Rows
from streamd.compiled import Array, lean_kernel, step

TIE = 1e-9  # probabilities this close, relatively, differ only by rounding


def raw_clusters(rows: Rows, population: int) -> Rows:
    """Each row cut down to its highest group, most probable first. `rows` is sorted in place.

    A row lists no zero and not its own node. It is padded with zeros to `population` values.
    """
    longest = int(np.diff(rows.indptr).max(initial=0))
    raw = Rows(np.zeros_like(rows.indptr), np.empty_like(rows.indices), np.empty_like(rows.data))
    _keep_highest(rows, population, np.empty((longest + 2, 3)), raw)
    return Rows(raw.indptr, *(part[: raw.indptr[-1]].copy() for part in raw[1:]))


@lean_kernel
def _keep_highest(rows: Rows, population: int, stack: Array, raw: Rows) -> None:
    size = 0
    for row in range(len(rows.indptr) - 1):
        start, stop = rows.indptr[row], rows.indptr[row + 1]
        if stop > start:
            _sort_descending(rows, start, stop)
            for at in range(
                start, start + _highest_group(rows.data[start:stop], population, stack)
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
def _highest_group(values: Array, population: int, stack: Array) -> int:
    """How many of the descending `values` lie above both of Ward's last two merges.

    On a line only neighbours merge, so the nearest-neighbour chain is a stack of groups (sum,
    size, first place) whose costs of merging fall towards the top. Equal values start as a group.
    """
    depth = at = 0
    highest = second = 0.0
    cut = second_cut = len(values)
    while True:
        rises = depth >= 3 and _cost(stack, depth - 3) <= _cost(stack, depth - 2)
        if not rises and at <= len(values):
            first, total = at, 0.0
            while at < len(values) and values[at] >= values[first] * (1 - TIE):
                total += values[at]
                at += 1
            size = at - first
            if size == 0:
                size, at = population - len(values), at + 1
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = total, size, first
            depth += 1
            continue
        if depth == 1:
            return min(cut, second_cut)
        left = depth - 3 if rises else depth - 2
        cost, boundary = _cost(stack, left), int(stack[left + 1, 2])
        if cost > highest:
            highest, second, cut, second_cut = cost, highest, boundary, cut
        elif cost > second:
            second, second_cut = cost, boundary
        stack[left, 0] += stack[left + 1, 0]
        stack[left, 1] += stack[left + 1, 1]
        for column in range(3):
            stack[left + 1, column] = stack[depth - 1, column]
        depth -= 1


@step
def _cost(stack: Array, left: int) -> float:
    """The squared error that merging a group with the next would add."""
    size, other = stack[left, 1], stack[left + 1, 1]
    gap = stack[left, 0] / size - stack[left + 1, 0] / other
    return size * other / (size + other) * gap * gap
