"""How many transfers each ordered pair has, in an open-addressed table. Count 0 is empty."""

from typing import Any

from streamd.compiled import Array, lean_kernel, step
from streamd.graph.slots import following, may_move_back
from streamd.randomness import below, mix


@step
def pair_home(pairs: Array, source: int, target: int) -> int:
    """Both directions share a home, so the second look-up finds its cache line waiting."""
    return below(mix((min(source, target) << 32) | max(source, target)), len(pairs))


@step
def find_pair(pairs: Array, source: int, target: int) -> int:
    """The place of the pair, or the empty one where it belongs."""
    at = pair_home(pairs, source, target)
    while pairs[at].count != 0 and (pairs[at].source != source or pairs[at].target != target):
        at = following(pairs, at)
    return at


@step
def trusted_count(pairs: Array, source: int, target: int) -> int:
    """Transfers from source to target that are not distrust."""
    return pairs[find_pair(pairs, source, target)].trusted


@step
def _copy(pair: Any, into: Any) -> None:
    into.source, into.target = pair.source, pair.target
    into.count, into.trusted = pair.count, pair.trusted


@step
def vacate_pair(pairs: Array, gap: int) -> None:
    at = following(pairs, gap)
    while pairs[at].count != 0:
        if may_move_back(gap, at, pair_home(pairs, pairs[at].source, pairs[at].target)):
            _copy(pairs[at], pairs[gap])
            gap = at
        at = following(pairs, at)
    pairs[gap].count = pairs[gap].trusted = 0


@lean_kernel
def copy_pairs(pairs: Array, into: Array) -> None:
    for at in range(len(pairs)):
        if pairs[at].count != 0:
            _copy(pairs[at], into[find_pair(into, pairs[at].source, pairs[at].target)])
