"""The walker exactly as Argerich gives it: no 2-core, no refinement, and tours merged by bucket.

On payment graphs most of what it finds are trees; it is here for comparison and for other graphs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from streamd.compute.kernels import Array
from streamd.graph.reading import Role, have_role
from streamd.walker.settings import WalkerSettings
from streamd.walker.similar import SimilarSets
from streamd.walker.tours import WalkGraph, WalkLimits


@dataclass
class Bucket:
    tours: int = 0
    visits: Counter[str] = field(default_factory=Counter)

    def members(self, most: int) -> frozenset[str]:
        return frozenset(name for name, _ in self.visits.most_common(most))


def frequencies(walk_graph: WalkGraph, visits: Array) -> Iterator[Counter[int]]:
    """Each tour's visits by node, without the relays."""
    kept = ~have_role(walk_graph.adjacency, visits, Role.RELAY)
    return (Counter(tour[keep].tolist()) for tour, keep in zip(visits, kept, strict=True))


def most_visited(
    walk_graph: WalkGraph, limits: WalkLimits, visits: Array
) -> Iterator[frozenset[int]]:
    for tour in frequencies(walk_graph, visits):
        if len(tour) >= limits.min_size:
            yield frozenset(node for node, _ in tour.most_common(limits.max_size))


def merge_tours(tours: Iterable[Counter[str]], settings: WalkerSettings) -> list[Bucket]:
    """Add up the frequencies of tours that share a bucket.

    The key is either the `min_size` most frequent nodes, or a MinHash of all that were visited.
    """
    buckets: dict[object, Bucket] = {}
    similar = SimilarSets(settings.similarity)
    for tour in tours:
        if len(tour) < settings.min_size:
            continue
        key: object
        if settings.bucket == "frequent":
            key = frozenset(name for name, _ in tour.most_common(settings.min_size))
        elif matches := similar.like(frozenset(tour)):
            key = matches[0]
        else:
            key = f"{len(buckets):012d}"
            similar.add(key, frozenset(tour))
        bucket = buckets.setdefault(key, Bucket())
        bucket.tours += 1
        bucket.visits.update(tour)
    return list(buckets.values())
