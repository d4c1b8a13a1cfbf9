"""The graph and the settings as the walker's kernels see them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from streamd.compute.kernels import Array, step
from streamd.graph.reading import Adjacency, in_core, is_relay, is_tagged_service
from streamd.graph.window import Graph
from streamd.walker.settings import WalkerSettings

BY_COUNT, BY_AMOUNT, BY_TWIST = range(3)


class WalkGraph(NamedTuple):
    adjacency: Adjacency
    transaction: Array  # for each log row
    values: Array  # for each log row: what a biased tour weighs

    @classmethod
    def of(cls, graph: Graph, settings: WalkerSettings) -> WalkGraph:
        values = graph.log.weight
        if settings.bias == "twist" and settings.twist_attribute:
            values = graph.edge_attribute(settings.twist_attribute)
        return cls(graph.adjacency, graph.log.transaction, values)

    def portable(self, graph: Graph) -> WalkGraph:
        """Without the spare room of its arrays, to send to another machine."""
        adjacency, rows = graph.used_adjacency(), slice(graph.log_end)
        return WalkGraph(adjacency, self.transaction[rows], self.values[rows])


class WalkLimits(NamedTuple):
    core: bool  # whether a walked node must be in the 2-core
    max_entropy: float  # in nats
    bias: int
    theta: float
    min_size: int
    max_size: int
    min_cohesion: float
    hub_degree: int

    @classmethod
    def of(cls, settings: WalkerSettings) -> WalkLimits:
        # The slack keeps a tour with no repeat acceptable at a threshold of 1, despite rounding.
        most = settings.entropy_threshold * math.log(settings.tour_length + 1) + 1e-12
        return cls(
            core=settings.two_core and settings.algorithm == "refined",
            max_entropy=most,
            bias={"count": BY_COUNT, "amount": BY_AMOUNT, "twist": BY_TWIST}[settings.bias],
            theta=float(settings.theta),
            min_size=settings.min_size,
            max_size=settings.max_size,
            min_cohesion=float(settings.min_cohesion),
            hub_degree=settings.hub_degree,
        )


@step
def may_visit(node: Any, limits: WalkLimits) -> bool:
    return (not is_tagged_service(node)) & (in_core(node) | (not limits.core))


@step
def may_belong(node: Any, limits: WalkLimits) -> bool:
    return may_visit(node, limits) and not is_relay(node) and node.pairs <= limits.hub_degree
