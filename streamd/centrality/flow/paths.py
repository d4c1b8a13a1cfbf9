"""Follows a unit of flow along simple paths, and records where it ends.

A path can meet itself only inside one strong component. Flows are therefore merged where they
enter a component, and components are taken in topological order: only cycles cost a search.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, prefetch, step, widened

INNER, ONWARD, FINAL = range(3)  # an edge stays in its component, leaves it, or leads to a sink
NODE = np.dtype(
    [
        ("first", np.int64),  # edge
        ("degree", np.int32),
        ("component", np.int32),  # no edge leads to a higher one
        ("stop", np.float64),  # 0 for a relay
        ("bits", np.float32),  # the entropy of the node's own choice
        ("relay", np.bool_),
    ],
    align=True,
)
_HELD = np.dtype(
    [
        ("ended", np.float64),  # flow that has come to rest
        ("waiting", np.float64),  # flow about to enter the node's component here
        ("reached", np.bool_),
        ("on_path", np.bool_),
    ],
    align=True,
)
_FRAME = np.dtype([("node", "i8"), ("edge", "i8"), ("last", "i8"), ("rate", "f8")])
_ROW = np.dtype(
    [("reached", "i8"), ("queued", "i8"), ("steps", "i8"), ("pruned", "f8"), ("hub_bits", "f8")]
)
_WIDE = 32  # a node with more edges than this needs that much more flow to be worth opening
_AHEAD = 8


class Choices(NamedTuple):
    """What a flow may do at each node. A node's shares and its `stop` sum to 1."""

    nodes: Array  # (n,) NODE
    target: Array  # (m,) int32
    share: Array  # (m,)
    kind: Array  # (m,) uint8

    def edges_of(self, node: int) -> slice:
        first = int(self.nodes["first"][node])
        return slice(first, first + int(self.nodes["degree"][node]))


class Limits(NamedTuple):
    threshold: float  # a smaller flow stays where it is
    steps: int  # for one start node; after that every flow stays where it is


class Scratch(NamedTuple):
    """One thread's working memory. Every array but `row` has a place for each node."""

    row: Array  # (1,) the counters of the current start node
    held: Array
    reached: Array  # the nodes whose `held` is in use
    queue: Array  # a max-heap of nodes with enough flow waiting, by component in the high half
    path: Array  # each node on it, its next edge, and its flow for each unit of share

    @classmethod
    def of(cls, nodes: int) -> Scratch:
        return cls(np.zeros(1, _ROW), *(np.zeros(nodes, t) for t in (_HELD, "i4", "i8", _FRAME)))


@step
def _reach(scratch: Scratch, node: int) -> None:
    if not scratch.held[node]["reached"]:
        scratch.held[node]["reached"] = True
        scratch.reached[scratch.row[0]["reached"]] = node
        scratch.row[0]["reached"] += 1


@step
def _settle(scratch: Scratch, node: int, flow: float) -> None:
    _reach(scratch, node)
    scratch.held[node]["ended"] += flow


@step
def _prune(choices: Choices, scratch: Scratch, limits: Limits, node: int, flow: float) -> None:
    """A hub may be too wide to open for any flow, so what stands there counts as spread by it."""
    scratch.row[0]["pruned"] += flow
    if choices.nodes[node]["degree"] * limits.threshold > 1:
        scratch.row[0]["hub_bits"] += flow * choices.nodes[node]["bits"]
    _settle(scratch, node, flow)


@step
def _wait(choices: Choices, scratch: Scratch, limits: Limits, node: int, flow: float) -> None:
    _reach(scratch, node)
    before = scratch.held[node]["waiting"]
    scratch.held[node]["waiting"] = before + flow
    if before <= limits.threshold < before + flow:
        queue, at = scratch.queue, scratch.row[0]["queued"]
        key = (np.int64(choices.nodes[node]["component"]) << 32) | node
        scratch.row[0]["queued"] += 1
        while at > 0 and queue[(at - 1) >> 1] < key:
            queue[at] = queue[(at - 1) >> 1]
            at = (at - 1) >> 1
        queue[at] = key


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
    row, here = scratch.row[0], choices.nodes[node]
    needed = limits.threshold * max(here["degree"], _WIDE) / _WIDE
    if row["steps"] > 0 and (flow < needed or row["steps"] > limits.steps):
        _prune(choices, scratch, limits, node, flow)
        return depth
    row["steps"] += here["degree"]
    onward, last = 0.0, here["first"] + here["degree"]
    for edge in range(here["first"], last):
        prefetch(choices.nodes, choices.target[edge])
        onward += 0.0 if scratch.held[choices.target[edge]]["on_path"] else choices.share[edge]
    if onward == 0:
        _settle(scratch, scratch.path[depth - 1]["node"] if here["relay"] and depth else node, flow)
        return depth
    frame = scratch.path[depth]
    frame["node"], frame["edge"], frame["last"] = node, here["first"], last
    frame["rate"] = flow / (onward + here["stop"])
    _settle(scratch, node, frame["rate"] * here["stop"])
    scratch.held[node]["on_path"] = True
    return depth + 1


@step
def _cross(choices: Choices, scratch: Scratch, limits: Limits, entry: int, inflow: float) -> None:
    """Take every simple path through one component, depth first."""
    depth = _arrive(choices, scratch, limits, entry, inflow, 0)
    while depth:
        frame = scratch.path[depth - 1]
        edge = frame["edge"]
        if edge == frame["last"]:
            scratch.held[frame["node"]]["on_path"] = False
            depth -= 1
            continue
        frame["edge"] += 1
        node, flow = widened(choices.target[edge]), frame["rate"] * choices.share[edge]
        if choices.kind[edge] == FINAL:
            _settle(scratch, node, flow)
        elif choices.kind[edge] == ONWARD:
            _wait(choices, scratch, limits, node, flow)
        elif not scratch.held[node]["on_path"]:
            depth = _arrive(choices, scratch, limits, node, flow, depth)


@lean_kernel
def follow(choices: Choices, scratch: Scratch, limits: Limits, start: int) -> float:
    """Fill `scratch` with the flow from `start`, and return the entropy of where it ends."""
    row = scratch.row[0]
    for node in scratch.reached[: row["reached"]]:
        scratch.held[node]["ended"], scratch.held[node]["reached"] = 0.0, False
    row["reached"] = row["steps"] = 0
    row["pruned"] = row["hub_bits"] = 0.0
    _wait(choices, scratch, limits, start, 1.0)
    while row["queued"]:
        entry = _dequeue(scratch)
        flow, scratch.held[entry]["waiting"] = scratch.held[entry]["waiting"], 0.0
        _cross(choices, scratch, limits, entry, flow)
    bits, ends = 0.0, 0
    for at in range(row["reached"]):
        prefetch(scratch.held, scratch.reached[min(at + _AHEAD, row["reached"] - 1)])
        held = scratch.held[scratch.reached[at]]
        if held["waiting"] > 0:
            _prune(choices, scratch, limits, widened(scratch.reached[at]), held["waiting"])
            held["waiting"] = 0.0
        if held["ended"] > 0:
            bits, ends = bits - held["ended"] * math.log2(held["ended"]), ends + 1
    return row["hub_bits"] + (max(bits, 0.0) if ends > 1 else 0.0)


@lean_kernel
def score_nodes(
    choices: Choices, scratch: Scratch, limits: Limits, nodes: Array, allowance: int, found: Array
) -> int:
    """Write bits and pruned flow into the rows of `found` until `allowance` steps are spent.

    Returns the steps taken.
    """
    spent = 0
    for at in range(len(nodes)):
        if spent > allowance:
            break
        found[at, 0] = follow(choices, scratch, limits, widened(nodes[at]))
        found[at, 1] = scratch.row[0]["pruned"]
        spent += scratch.row[0]["steps"]
    return spent
