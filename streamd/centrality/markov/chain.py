"""The walk of Oggier, Phetsouvanh and Datta, "A Modular Framework for Centrality and Clustering in
Complex Networks", as transition probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamd.centrality.settings import MarkovSettings
from streamd.compute.kernels import Array, lean_kernel, prefetch
from streamd.compute.sparse import Rows
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

# Converted weights are held within this factor of the unit, so that their products stay finite.
_WEIGHT_RANGE = 1e15
_SETTLED_BITS = 5e-3


@dataclass(frozen=True)
class Chain:
    """At each step a walker stops, stays where it is, or moves.

    Nodes are renumbered so that a strong component is a run of numbers, and comes after all that
    it can reach. With unlimited steps, staying changes nothing, and is divided out.
    """

    order: Array  # (n,) the snapshot's number of each node
    component: Array  # (n,) ascending
    move: Rows
    stop: Array  # (n,) 0 for a relay
    stay: Array  # (n,)
    node_weight: Array  # (n,) the paper's mu
    ranked: Array  # (n,) all but relays
    steps: int  # 0 is unlimited

    def __len__(self) -> int:
        return len(self.order)

    @property
    def is_plain(self) -> bool:
        """Whether steps are unlimited, and all nodes count alike."""
        return not self.steps and bool((self.node_weight == 1).all())

    def part(self, nodes: Array, move: Rows, stop: Array) -> Chain:
        """A chain on `nodes`, which `move` never leaves. Its `order` holds numbers of this one."""
        order = nodes.astype(np.int32)
        return Chain(
            order=order,
            component=self.component[nodes],
            move=_renumbered(move, order),
            stop=stop,
            stay=self.stay[nodes] if self.steps else np.zeros(len(nodes)),
            node_weight=self.node_weight[nodes],
            ranked=self.ranked[nodes],
            steps=self.steps,
        )

    def restored(self, values: Array) -> Array:
        """The same values, indexed like the snapshot."""
        result = np.empty_like(values)
        result[self.order] = values
        return result


def build_chain(snapshot: Snapshot, settings: MarkovSettings, direction: Direction) -> Chain:
    """The walk on the snapshot's n nodes. A service ends every walk that reaches it."""
    matrix = snapshot.matrix(direction, settings.weighting)
    if settings.weighting != "none":
        matrix.data = _in_units(matrix.data, settings.unit, settings.beta)
    if snapshot.service.any():
        matrix.data[np.repeat(snapshot.service, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
    edges = Rows.of(matrix)
    order, component = strong_components(edges)
    out_weight, relays = (matrix @ np.ones(len(snapshot)))[order], snapshot.relay[order]
    # A relay with no address to pay has to keep the flow: among relays it could circle for ever.
    passes = np.flatnonzero(relays)
    passes = passes[matrix[order[passes]] @ ~snapshot.relay > 0]
    stop, stay, per_weight = _probabilities(out_weight, passes, settings)
    del matrix, out_weight
    move = _renumbered(edges, order)
    del edges
    move.data[:] *= move.spread(per_weight)
    return Chain(
        order=order,
        component=component,
        move=move,
        stop=stop,
        stay=stay,
        node_weight=_node_weights(snapshot, settings, direction, order),
        ranked=~relays,
        steps=settings.steps,
    )


def _in_units(weights: Array, unit: float, power: float) -> Array:
    if len(weights) == 0:
        return weights
    with np.errstate(over="ignore", divide="ignore"):
        converted = (weights / (unit or np.median(weights))) ** power
    return np.clip(converted, 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)


def _probabilities(
    out_weight: Array, passes: Array, settings: MarkovSettings
) -> tuple[Array, Array, Array]:
    """Of stopping, of staying, and of moving along an edge of weight 1."""
    chance = settings.stop_probability
    # Against an edge of weight 1, staying weighs 1, and stopping 1 or what gives it its chance.
    stopping = (out_weight + 1) * chance if chance else 1.0
    staying, moving = (1 - chance) * bool(settings.steps), 1 - chance
    per_weight = 1 / (moving * out_weight + (stopping + staying))
    stop = stopping * per_weight
    stay = staying * per_weight if staying else np.zeros(len(stop))
    per_weight *= moving
    stop[passes], stay[passes], per_weight[passes] = 0, 0, 1 / out_weight[passes]
    return stop, stay, per_weight


def _node_weights(
    snapshot: Snapshot, settings: MarkovSettings, direction: Direction, order: Array
) -> Array:
    if settings.node_weight == "none":
        return np.ones(len(snapshot))
    matrix = snapshot.matrix(direction, "count" if settings.weighting == "count" else "amount")
    matrix.data = _in_units(matrix.data, settings.unit, 1.0)
    weight, degree = matrix @ np.ones(len(snapshot)), np.diff(matrix.indptr).astype(np.float64)
    if settings.node_weight == "log_ratio":
        # The self-loop counts, or a node with one edge would divide by log 1.
        weight, degree = np.log1p(weight), np.log1p(degree)
    ratio = np.divide(weight, degree, out=np.ones(len(weight)), where=degree > 0)
    return _in_units(ratio[order], 1.0, settings.gamma)


def _renumbered(edges: Rows, order: Array) -> Rows:
    """The rows of the nodes in `order`, with each node numbered by its place there."""
    number = np.empty(len(edges.indptr) - 1, np.int32)
    number[order] = np.arange(len(order), dtype=np.int32)
    moved = edges.take(order)
    return moved._replace(indices=number[moved.indices])


@lean_kernel
def settle(move: Rows, gain: Array, fixed: Array, values: Array, most_sweeps: int) -> bool:
    """Sweep towards `values = gain + move @ values`, where not `fixed`; say if they got there."""
    for _ in range(most_sweeps):
        largest = 0.0
        for node in range(len(values)):
            if not fixed[node]:
                total = gain[node]
                for at in range(np.uint64(move.indptr[node]), np.uint64(move.indptr[node + 1])):
                    total += move.data[at] * values[np.uint32(move.indices[at])]
                largest, values[node] = max(largest, abs(total - values[node])), total
        if largest <= _SETTLED_BITS:
            return True
    return False


def strong_components(edges: Rows) -> tuple[Array, Array]:
    """The nodes, component by component with sinks first, and the component at each place."""
    size = len(edges.indptr) - 1
    order, component = np.empty(size, np.int32), np.empty(size, np.int32)
    _tarjan(edges, order, component, np.zeros(size, np.int32), np.empty((size, 4), np.int64))
    return order, component


@lean_kernel
def _tarjan(edges: Rows, order: Array, component: Array, low: Array, stacks: Array) -> None:
    """Tarjan's algorithm. Unlike SciPy's it releases the GIL, and it lists a component's nodes as
    the search leaves them, which is the order in which Gauss-Seidel sweeps converge fastest."""
    path, cursor, entered, waiting = stacks[:, 0], stacks[:, 1], stacks[:, 2], stacks[:, 3]
    finished = len(low) + 1
    clock = placed = components = held = 0
    for root in range(len(low)):
        if low[root] != 0:
            continue
        clock += 1
        depth, path[0], cursor[0], entered[0], low[root] = 0, root, edges.indptr[root], clock, clock
        while depth >= 0:
            node, at = path[depth], cursor[depth]
            while at < edges.indptr[node + 1] and low[edges.indices[at]] != 0:
                low[node] = min(low[node], low[edges.indices[at]])
                at += 1
            if at < edges.indptr[node + 1]:
                cursor[depth], child = at, edges.indices[at]
                depth, clock = depth + 1, clock + 1
                path[depth], cursor[depth] = child, edges.indptr[child]
                entered[depth] = low[child] = clock
                for ahead in range(cursor[depth], edges.indptr[child + 1]):
                    prefetch(low, edges.indices[ahead])
                    prefetch(edges.indptr, edges.indices[ahead])
                continue
            waiting[held] = node
            held += 1
            if low[node] == entered[depth]:
                first = held
                while first > 0 and low[waiting[first - 1]] >= entered[depth]:
                    first -= 1
                for place in range(first, held):
                    order[placed], component[placed] = waiting[place], components
                    low[waiting[place]] = finished
                    placed += 1
                held, components = first, components + 1
            depth -= 1
