"""Communities of a graph as it stands, without tracking them. The graph is only read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace

from connectors.errors import InputError
from streamd.communities.registry import Registry
from streamd.communities.settings import DetectionSettings
from streamd.compute.kernels import Array
from streamd.compute.pool import LocalPool, Pool
from streamd.detectors.detector import DetectorContext
from streamd.detectors.round_trips import RoundTrips
from streamd.detectors.screen import Screen
from streamd.findings.records import Community
from streamd.graph.dust import median_transfer
from streamd.graph.spellings import node_named
from streamd.graph.window import Graph
from streamd.walker.explore import GRAIN, TourPlan, TourResults
from streamd.walker.literal import frequencies, merge_tours
from streamd.walker.starts import every_start

_NODES_AT_A_TIME = 512
_CIRCLE_TOURS = 512
_CIRCLE_SIZE = 10  # of a circle taken straight from tours
_MOST_LITERAL_TOURS = 2_000_000


def find_communities(
    graph: Graph, detection: DetectionSettings, *, cycles: bool = False, pool: Pool | None = None
) -> list[Community]:
    """Tours from every node and, with `cycles`, the search for round trips. Best first."""
    settings, registry = (
        detection.walker,
        Registry(graph, detection.walker, partial(median_transfer, graph)),
    )
    if cycles:
        _offer_round_trips(graph, detection, registry)
    plan = TourPlan.of(graph, settings, detection.seed)
    starts = every_start(graph, plan.limits)
    if settings.algorithm == "literal":
        if len(starts) * settings.tours_per_node > _MOST_LITERAL_TOURS:
            raise InputError(
                f"the literal walker keeps every tour, so it stops at {_MOST_LITERAL_TOURS:,};"
                " lower walker.tours_per_node, or use walker.algorithm=refined"
            )
        return _literal(graph, plan, np.repeat(starts, settings.tours_per_node), registry)
    pool = pool or LocalPool(detection.threads)
    counts = _sweep(pool, plan, starts, 0).hits
    # A set that few tours found gets a second round from its own members.
    rare = (graph.names(nodes) for nodes, hits in counts.items() if hits < settings.min_hits)
    again = graph.find_all(sorted({name for names in rare for name in sorted(names)[:3]}))
    counts.update(_sweep(pool, plan, again, len(starts)).hits)
    _offer(graph, counts, registry)
    return registry.ranked()


def circles_around(
    graph: Graph, name: str, detection: DetectionSettings, *, cycles: bool = False
) -> list[Community]:
    """The groups that tours from one node find it in, best first.

    Where it is in no cohesive group, its circles are the nodes that such tours visit most. The
    work is bounded, except that `cycles` searches the whole graph.
    """
    node, settings = graph.find(name := node_named(graph, name)), detection.walker
    if node < 0:
        raise InputError(f'there is no node "{name}" in the graph')
    starts = np.full(_CIRCLE_TOURS, node, np.int32)
    if settings.algorithm == "refined":
        registry = Registry(graph, settings, partial(median_transfer, graph))
        if cycles:
            _offer_round_trips(graph, detection, registry, through=node)
        counts = TourPlan.of(graph, settings, detection.seed).run(starts, 0, 1).hits
        _offer(graph, Counter({nodes: n for nodes, n in counts.items() if node in nodes}), registry)
        if registry.entries:
            return registry.ranked()
        size = max(settings.min_size, min(settings.max_size, _CIRCLE_SIZE))
        settings = replace(settings, algorithm="literal", max_size=size)
    plan = TourPlan.of(graph, settings, detection.seed)
    return _literal(
        graph, plan, starts, Registry(graph, settings, partial(median_transfer, graph)), always=name
    )


def _offer_round_trips(
    graph: Graph, detection: DetectionSettings, registry: Registry, through: int = -1
) -> None:
    context = DetectorContext(graph, registry.index, Screen(graph), threads=detection.threads)
    found = RoundTrips(detection.cycles, context).ending_in(0, graph.log_end)
    for nodes, hits in Counter(found).items():
        fits = detection.walker.min_size <= len(nodes) <= detection.walker.max_size
        if fits and (through < 0 or through in nodes):
            registry.offer(frozenset(graph.names(nodes)), hits, round_trip=True)


def _sweep(pool: Pool, plan: TourPlan, nodes: Array, first: int) -> TourResults:
    shared = (plan, nodes, first)
    return TourResults.total(pool.map(_sweep_range, shared, len(nodes), _NODES_AT_A_TIME))


def _sweep_range(shared: tuple[TourPlan, Array, int], start: int, stop: int) -> TourResults:
    plan, nodes, first = shared
    each = plan.settings.tours_per_node
    return plan.run(np.repeat(nodes[start:stop], each), (first + start) * each, threads=1)


def _offer(graph: Graph, counts: Counter[frozenset[int]], registry: Registry) -> None:
    for nodes, hits in counts.most_common():
        if hits >= registry.settings.min_hits:
            registry.offer(frozenset(graph.names(nodes)), hits)


def _literal(
    graph: Graph, plan: TourPlan, starts: Array, registry: Registry, always: str = ""
) -> list[Community]:
    """As in the paper, these are ranked by hits, and overlap freely."""
    settings = plan.settings
    counts: Counter[frozenset[str]] = Counter()
    for bucket in merge_tours(_accepted_tours(graph, plan, starts), settings):
        if always:
            bucket.visits[always] = bucket.visits.total()
        counts[bucket.members(settings.max_size)] += bucket.tours
    for names, hits in counts.items():
        if hits >= settings.min_hits:
            registry.enter(names, hits)
    return sorted(registry.ranked(), key=lambda community: -community.hits)


def _accepted_tours(graph: Graph, plan: TourPlan, starts: Array) -> Iterator[Counter[str]]:
    for first in range(0, len(starts), GRAIN):
        tours = plan.walk(starts[first : first + GRAIN], first)
        accepted = tours.visits[tours.entropy <= plan.limits.max_entropy]
        for tour in frequencies(plan.walk_graph, accepted):
            yield Counter(dict(zip(graph.names(tour), tour.values(), strict=True)))
