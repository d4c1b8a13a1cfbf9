"""Follows a unit of flow along simple paths, and records where it ends.

A path can meet itself only inside one strong component. Flows are therefore merged where they
enter a component, and components are taken in topological order: only cycles cost a search.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.compiled import Array, lean_kernel, step

_WIDE = 32  # a node with more edges than this needs that much more flow to be worth opening
_ROW = np.dtype(
    [
        ("ends", np.int64),
        ("queued", np.int64),
        ("steps", np.int64),
        ("pruned", np.float64),
        ("hub_bits", np.float64),
    ]
)


class Choices(NamedTuple):
    """What a flow may do at each of `n` nodes. A node's shares and its `stop` sum to 1."""

    indptr: Array  # (n + 1,) int64
    target: Array  # (m,) int32
    share: Array  # (m,)
    stop: Array  # (n,)
    component: Array  # (n,) int32; no edge leads to a higher one
    relay: Array  # (n,)
    bits: Array  # (n,) the entropy of the node's own choice


class Limits(NamedTuple):
    threshold: float  # a smaller flow stays where it is
    steps: int  # for one start node; after that every flow stays where it is


class Scratch(NamedTuple):
    """One thread's working memory. Every array but `row` has a place for each node."""

    row: Array  # (1,) the counters of the current start node
    ended: Array  # flow that has come to rest
    ends: Array  # the nodes that hold some
    waiting: Array  # flow about to enter the node's component there
    queue: Array  # a max-heap of those nodes, each under its component in the high half
    on_path: Array
    path: Array
    cursor: Array  # the next edge of each node on the path
    rate: Array  # its flow for each unit of share

    @classmethod
    def of(cls, nodes: int) -> Scratch:
        types = ("f8", "i4", "f8", "i8", "?", "i4", "i8", "f8")
        return cls(np.zeros(1, _ROW), *(np.zeros(nodes, dtype) for dtype in types))


@step
def _settle(scratch: Scratch, node: int, flow: float) -> None:
    if flow > 0:
        if scratch.ended[node] == 0:
            scratch.ends[scratch.row[0]["ends"]] = node
            scratch.row[0]["ends"] += 1
        scratch.ended[node] += flow


@step
def _enqueue(scratch: Scratch, node: int, component: int, flow: float) -> None:
    if scratch.waiting[node] == 0:
        queue, at = scratch.queue, scratch.row[0]["queued"]
        key = (np.int64(component) << 32) | node
        scratch.row[0]["queued"] += 1
        while at > 0 and queue[(at - 1) >> 1] < key:
            queue[at] = queue[(at - 1) >> 1]
            at = (at - 1) >> 1
        queue[at] = key
    scratch.waiting[node] += flow


@step
def _dequeue(scratch: Scratch) -> int:
    scratch.row[0]["queued"] -= 1
    queue, size = scratch.queue, scratch.row[0]["queued"]
    first, last, at = queue[0], queue[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and queue[child + 1] > queue[child]
        if queue[child] <= last:
            break
        queue[at], at = queue[child], child
    queue[at] = last
    return first & 0xFFFFFFFF


@step
def _arrive(
    choices: Choices, scratch: Scratch, limits: Limits, node: int, flow: float, depth: int
) -> int:
    """Bring `flow` to `node` at the end of a path of `depth` nodes. Returns the new depth."""
    row, first, last = scratch.row[0], choices.indptr[node], choices.indptr[node + 1]
    needed = limits.threshold * max(last - first, _WIDE) / _WIDE
    if row["steps"] > 0 and (flow < needed or row["steps"] > limits.steps):
        row["pruned"] += flow
        if (last - first) * limits.threshold > 1:
            row["hub_bits"] += flow * choices.bits[node]
        _settle(scratch, node, flow)
        return depth
    row["steps"] += last - first
    onward = 0.0
    for edge in range(first, last):
        onward += 0.0 if scratch.on_path[choices.target[edge]] else choices.share[edge]
    if onward == 0:
        _settle(scratch, scratch.path[depth - 1] if choices.relay[node] and depth else node, flow)
        return depth
    rate = flow / (onward + choices.stop[node])
    _settle(scratch, node, rate * choices.stop[node])
    scratch.on_path[node] = True
    scratch.path[depth], scratch.cursor[depth], scratch.rate[depth] = node, first, rate
    return depth + 1


@lean_kernel
def follow(choices: Choices, scratch: Scratch, limits: Limits, start: int) -> None:
    """Fill `scratch.ended`, `ends` and `row` for the flow from `start`."""
    row = scratch.row[0]
    for at in range(row["ends"]):
        scratch.ended[scratch.ends[at]] = 0.0
    row["ends"] = row["steps"] = 0
    row["pruned"] = row["hub_bits"] = 0.0
    node, flow = start, 1.0
    depth = 0
    while True:
        if choices.indptr[node] == choices.indptr[node + 1]:
            _settle(scratch, node, flow)
        elif depth and choices.component[node] != choices.component[scratch.path[0]]:
            _enqueue(scratch, node, choices.component[node], flow)
        else:
            depth = _arrive(choices, scratch, limits, node, flow, depth)
        flow = 0.0
        while depth and flow == 0:
            tip, edge = scratch.path[depth - 1], scratch.cursor[depth - 1]
            if edge == choices.indptr[tip + 1]:
                scratch.on_path[tip] = False
                depth -= 1
            else:
                scratch.cursor[depth - 1] += 1
                node = choices.target[edge]
                if not scratch.on_path[node]:
                    flow = scratch.rate[depth - 1] * choices.share[edge]
        if flow == 0:
            if row["queued"] == 0:
                return
            node = _dequeue(scratch)
            flow, scratch.waiting[node] = scratch.waiting[node], 0.0


@lean_kernel
def score_nodes(
    choices: Choices, scratch: Scratch, limits: Limits, nodes: Array, allowance: int, found: Array
) -> int:
    """Write bits and pruned flow into the rows of `found` until `allowance` steps are spent.

    Returns the steps taken.
    """
    row, spent = scratch.row[0], 0
    for at in range(len(nodes)):
        if spent > allowance:
            break
        follow(choices, scratch, limits, np.int64(nodes[at]))
        bits = row["hub_bits"]
        if row["ends"] > 1:
            for end in range(row["ends"]):
                flow = scratch.ended[scratch.ends[end]]
                bits -= flow * math.log2(flow)
        found[at, 0], found[at, 1] = max(bits, 0.0), row["pruned"]
        spent += row["steps"]
    return spent
