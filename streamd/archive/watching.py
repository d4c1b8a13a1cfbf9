"""Fetching the archived past of addresses that have just come to be watched, or risky."""

from __future__ import annotations

import math
from collections.abc import Sequence

from streamd.archive.excerpt import Bounds
from streamd.archive.past import Answer, Past
from streamd.graph.window import Graph
from streamd.tracing.exposure.recalling import Recalled, follow_past
from streamd.tracing.exposure.tracker import ExposureTracker

_BOUNDS = Bounds(groups=20_000, rows=500_000, rounds=250)  # nobody waits, but a tick follows it
_LOOKED_UP, _AT_ONCE = 5000, 20  # addresses


def recall(
    past: Past, awaited: Sequence[str], trackers: Sequence[ExposureTracker]
) -> tuple[Sequence[str], Answer[Recalled] | None]:
    """Which of the first `awaited` addresses are now dealt with, and the past of those with one.

    Any thread may call it. The `trackers` give the settings by which their money is followed.
    """
    addresses = awaited[:_LOOKED_UP]
    known = past.known(addresses)
    if len(known) > _AT_ONCE:
        addresses, known = addresses[: addresses.index(known[_AT_ONCE])], known[:_AT_ONCE]

    def histories(graph: Graph) -> Recalled:
        for tracker in trackers:
            follow_past(Recalled(known, graph), tracker.holders)
        return Recalled(known, graph)

    if not known:
        return addresses, None
    found = past.answer(known, histories, bounds=_BOUNDS)
    graph = found.value.graph
    nodes = graph.find_all(graph.in_every_asset(known)).tolist()
    times = (graph.transfers_at(node, graph.degree(node)).time for node in nodes if node >= 0)
    first = min((it.min(initial=math.inf) for it in times), default=math.inf)
    return addresses, found if first <= past.window.horizon else None
