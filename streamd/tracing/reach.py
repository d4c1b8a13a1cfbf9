"""Two questions about paths: did A's money reach B, and whose watched money did B receive?"""

from __future__ import annotations

from typing import Any

import numpy as np

from connectors.errors import InputError
from connectors.wording import amount, clipped, counted, moment, percent
from streamd.compute.kernels import Array
from streamd.findings.records import Held
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.tracing.follow import MAX_WORK, node_of, run_from, services_passed
from streamd.tracing.moves import Junctions, conversions_of, rule_of
from streamd.tracing.propagation import layout
from streamd.tracing.propagation.layout import TraceState, holders_of, resting_at, resting_local
from streamd.tracing.records import RULES, UNSEEN, Limits, Reach, Screening, Source

_MIN_SHARES = (1e-2, 1e-3, 1e-4, 1e-6, 0.0)  # the smallest part that each pass of a search follows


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
        state = _search(graph, source, max_work, 1.0, since=since, until=until, targets=nodes)
        holders, unit = holders_of(state), graph.unit_of(source)
        found = np.flatnonzero(np.isin(holders["node"], nodes))
        total, reached = float(holders[0]["received"]), float(resting_at(holders[found]).sum())
        paths = Junctions(graph, state).paths_to(found, limit) if reached else ()
        local = resting_local(holders[found]).tolist()
        arrived = tuple(map(Held, graph.names(holders["node"][found]), local))
        limits = _limits(graph, state, found)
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


def screen(
    graph: Graph,
    name: str,
    *,
    since: float | None = None,
    until: float | None = None,
    paths: int = 3,
    limit: int = 20,
    max_work: int = 100_000,
) -> Screening:
    """Follow all that `name` received back to the nearest watched addresses.

    It describes up to `limit` of them, each with up to `paths` paths.
    """
    with graph.lock:
        limited = {"since": since, "until": until, "sought": Role.WATCHED}
        state = _search(graph, name, max_work, 0.2, backwards=True, **limited)
        holders, unit = holders_of(state), graph.unit_of(name)
        total, resting = float(holders[0]["received"]), resting_at(holders)
        is_watched = graph.has_role(holders["node"], Role.WATCHED)
        found = 1 + np.flatnonzero((is_watched & (resting > 0))[1:])
        found = found[np.argsort(-resting[found], kind="stable")]
        junctions, sources = Junctions(graph, state) if len(found) else None, []
        for number in found[:limit].tolist():
            (source,), part = graph.names([holders["node"][number]]), float(resting[number])
            hops = int(holders["depth"][number])
            ways = junctions.paths_to(np.array([number]), paths) if junctions else ()
            sources.append(Source(source, part, min(1.0, part / total), hops, ways))
        limits = _limits(graph, state, found)
    exposed = float(resting[found].sum())
    share, who = min(1.0, exposed / (total or 1)), clipped(name)
    received = f"of the {amount(total, unit)} that {who} received"
    if exposed:
        origin = counted(len(found), "watched address", "watched addresses")
        summary = f"{amount(exposed, unit)}, {percent(share)} {received}, came from {origin}."
    elif total:
        summary = f"None {received} was traced to a watched address."
    else:
        summary = f"{who} received nothing."
    if is_watched[0]:
        summary = f"{summary[:-1]}; it is watched itself."
    return Screening(name, total, exposed, share, tuple(sources), len(found), limits, summary)


def _search(graph: Graph, name: str, max_work: int, enough: float, **limits: Any) -> TraceState:
    """Trace several times, following ever smaller parts, and keep the last pass that finished.

    A pass that runs out of work stops at some moment in time, and could miss even a direct payment,
    while a coarser one misses only small parts. Once a pass has used more than the share `enough`
    of `max_work`, no finer one is tried.
    """
    passes = (
        run_from(graph, name, max_work, min_share=share, min_coin_share=share, **limits)
        for share in _MIN_SHARES
    )
    state = next(passes)
    for _ in _MIN_SHARES[1:]:
        scalars = state.scalars[0]
        is_costly = max(scalars["work"], scalars["rows"]) > enough * max_work
        if scalars["truncated"] or is_costly or not scalars["unfollowed"]:
            break
        if (finer := next(passes)).scalars[0]["truncated"]:
            break
        state = finer
    return state


def _limits(graph: Graph, state: TraceState, found: Array) -> Limits:
    """Where the search lost sight of the money that did not reach the holders `found`."""
    scalars, holders = state.scalars[0], holders_of(state)
    total = float(holders[0]["received"]) or 1.0
    shares = resting_at(holders) / total
    shares[found] = 0.0
    services, hubs, limited, unseen = (
        float(shares[holders["end"] == end].sum())
        for end in (layout.AT_SERVICE, layout.AT_HUB, layout.AT_LIMIT, layout.AT_UNSEEN)
    )
    limited += float(scalars["unfollowed"]) / total
    rule, truncated = rule_of(int(holders[0]["rules"]), graph), bool(scalars["truncated"])
    span = "".join(
        f" {word} {moment(float(scalars[bound]))}"
        for word, bound in (("from", "since"), ("until", "until"))
        if np.isfinite(scalars[bound])
    )
    clauses = [f"The money was {RULES[rule]}, over the transfers in the graph{span}"]
    for share, fate in (
        (services, "was not followed through tagged services"),
        (hubs, "was not followed through likely services"),
        (limited, "was not followed, being too finely split or too far on"),
        (unseen, UNSEEN),
    ):
        if share:
            clauses.append(f"{percent(share)} {fate}")
    if through := services_passed(graph, state):
        names = ", ".join(map(clipped, through))
        clauses.append(f"coins went through likely services, and may have changed hands: {names}")
    if truncated:
        clauses.append(f"the search stopped after {len(state.moves):,} transfers")
    summary = " ".join([f"{'; '.join(clauses)}.", *conversions_of(int(holders[0]["rules"]))])
    return Limits(rule, truncated, services, hubs, limited, through, summary, unseen)
