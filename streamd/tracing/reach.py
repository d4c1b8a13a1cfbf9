"""Did one address's money reach another, and by which paths?"""

from __future__ import annotations

import numpy as np

from connectors.errors import InputError
from connectors.wording import amount, clipped, percent
from streamd.findings.records import Held
from streamd.graph.window import Graph
from streamd.tracing.moves import Junctions
from streamd.tracing.propagation.layout import holders_of, resting_at, resting_local
from streamd.tracing.records import Reach
from streamd.tracing.search import MAX_WORK, limits_of, node_of, search_from


def find_paths(
    graph: Graph,
    source: str,
    target: str,
    *,
    since: float | None = None,
    until: float | None = None,
    limit: int = 20,
    max_work: int = MAX_WORK,
) -> Reach:
    """How much of what `source` paid reached `target`, and by which `limit` largest paths.

    Money counts when it first arrives, in any asset unless `target` names one. The search looks at
    up to `max_work` transfers.
    """
    if source == target:
        raise InputError("give two different addresses; a trace lists the money that came back")
    with graph.lock:
        names = [name for name in graph.nodes_of(target) if name != source] or [target]
        nodes = np.array([node_of(graph, name) for name in names], np.int64)
        state = search_from(graph, source, max_work, 1.0, since=since, until=until, targets=nodes)
        holders, unit = holders_of(state), graph.unit_of(source)
        found = np.flatnonzero(np.isin(holders["node"], nodes))
        total, reached = float(holders[0]["received"]), float(resting_at(holders[found]).sum())
        paths = Junctions(graph, state).paths_to(found, limit) if reached else ()
        local = resting_local(holders[found]).tolist()
        arrived = tuple(map(Held, graph.names(holders["node"][found]), local))
        limits = limits_of(graph, state, found)
    share, (payer, payee) = min(1.0, reached / (total or 1)), map(clipped, (source, target))
    if reached:
        swapped = " and ".join(amount(it.amount, graph.unit_of(it.node)) for it in arrived)
        summary = (
            f"Yes: {amount(reached, unit)}, {percent(share)} of the {amount(total, unit)} "
            f"that {payer} paid, reached {payee}"
            + ("." if swapped == amount(reached, unit) else f", as {swapped}.")
        )
    elif total:
        summary = f"No: none of the {amount(total, unit)} that {payer} paid reached {payee}"
        summary += "." if limits.saw_all else ", as far as it could be followed."
    else:
        summary = f"No: {payer} paid nothing."
    if not reached and graph.asset_of(source) not in map(graph.asset_of, names):
        summary += (
            " The two have no asset in common, and a conversion is followed only within one"
            " transaction or over a linked bridge."
        )
    return Reach(source, target, total, reached, share, paths, limits, summary, arrived)
