"""Who pays whom inside a community, in the few numbers that tell its shape."""

from typing import NamedTuple

from streamd.communities.interior import Interior
from streamd.compute.kernels import Array, lean_kernel, step


class Outline(NamedTuple):
    pairs: int
    ordered_pairs: int
    passing: int  # members that both pay and are paid
    most_neighbours: int
    most_transfers: int  # of one member
    most_detours: int  # paths of two hops from one member to another


def outline_of(interior: Interior) -> Outline:
    return Outline(*_measure(interior.counts))


@step
def _detours(counts: Array, source: int, target: int) -> int:
    paths = 0
    for middle in range(len(counts)):
        paths += counts[source, middle] > 0 and counts[middle, target] > 0
    return paths


@lean_kernel
def _measure(counts: Array) -> tuple[int, int, int, int, int, int]:
    ends = ordered = passing = most_neighbours = most_transfers = most_detours = 0
    for member in range(len(counts)):
        neighbours = paid = received = 0
        for other in range(len(counts)):
            paid, received = paid + counts[member, other], received + counts[other, member]
            neighbours += counts[member, other] + counts[other, member] > 0
            ordered += counts[member, other] > 0
            if other != member:
                most_detours = max(most_detours, _detours(counts, member, other))
        ends += neighbours
        passing += paid > 0 and received > 0
        most_neighbours = max(most_neighbours, neighbours)
        most_transfers = max(most_transfers, paid + received)
    return ends // 2, ordered, passing, most_neighbours, most_transfers, most_detours
