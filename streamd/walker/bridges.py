"""The tours of highest entropy. No group trapped them, so they tend to run between groups."""

from __future__ import annotations

import math

import msgspec
import numpy as np

from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.walker.explore import TourPlan, every_start
from streamd.walker.settings import WalkerSettings

_MOST_VISITS = 8_000_000


class Bridge(msgspec.Struct, frozen=True):
    nodes: tuple[str, ...]  # in the order visited, without relays
    entropy: float  # as a share of the greatest that a tour can have


def bridges(graph: Graph, settings: WalkerSettings, count: int, seed: int = 0) -> list[Bridge]:
    plan = TourPlan.of(graph, settings, seed)
    starts = np.repeat(every_start(graph, plan.limits), max(settings.tours_per_node, 1))
    stride = len(starts) * settings.tour_length // _MOST_VISITS + 1
    tours = plan.walk(np.ascontiguousarray(starts[::stride]), 0)
    entropy = np.round(tours.entropy / math.log(settings.tour_length + 1), 9)
    finished = np.flatnonzero(np.isfinite(entropy))
    found: dict[frozenset[int], Bridge] = {}
    for tour in finished[np.argsort(-entropy[finished], kind="stable")]:
        if len(found) == count:
            break
        visits = tours.visits[tour][~graph.has_role(tours.visits[tour], Role.RELAY)]
        bridge = Bridge(tuple(graph.names(visits)), float(entropy[tour]))
        found.setdefault(frozenset(visits.tolist()), bridge)
    return list(found.values())
