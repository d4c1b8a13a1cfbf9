"""Where stolen money went, worked out in the plainest way: ground truth for tests and figures."""

from collections import defaultdict
from collections.abc import Container, Sequence


def haircut(
    rows: Sequence[tuple[str, str, float, float]], sources: Container[str], ends: Container[str]
) -> list[float]:
    """The stolen part of each transfer. Transfers of one moment are paid from one pool."""
    balance, stolen, parts = defaultdict(float), defaultdict(float), [0.0] * len(rows)
    moments = defaultdict(list)
    for at, row in enumerate(rows):
        moments[row[3]].append(at)
    for _, moment in sorted(moments.items()):
        paid, got = defaultdict(float), defaultdict(float)
        for source, target, weight, *_ in map(rows.__getitem__, moment):
            paid[source] += weight
            got[target] += weight
        pool = {name: max(balance[name] + got[name], paid[name]) for name in {*paid, *got}}
        for _ in range(1 if paid.keys().isdisjoint(got) else 50):
            inflow = defaultdict(float)
            for at in moment:
                inflow[rows[at][1]] += parts[at]
            for at in moment:
                source, _, weight, *_ = rows[at]
                share = (stolen[source] + inflow[source]) / (pool[source] or 1)
                parts[at] = weight * (1 if source in sources else 0 if source in ends else share)
        for at in moment:
            stolen[rows[at][0]] -= parts[at]
            stolen[rows[at][1]] += parts[at]
        for name in pool:
            balance[name] = pool[name] - paid[name]
    return parts
