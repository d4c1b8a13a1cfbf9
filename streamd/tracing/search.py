"""Runs from one address, as traces, paths and screening all make them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from connectors.errors import InputError
from connectors.wording import clipped, moment, percent
from streamd.compute.kernels import Array
from streamd.graph.reading import Role
from streamd.graph.services import are_services
from streamd.graph.window import Graph
from streamd.tracing.bridges import rows_of_bridges
from streamd.tracing.moves import conversions_of, rule_of
from streamd.tracing.propagation import layout, propagate
from streamd.tracing.propagation.layout import TraceState, holders_of, new_state, resting_at
from streamd.tracing.propagation.mules import MULE_SHARE
from streamd.tracing.records import RULES, UNSEEN, Limits

MAX_WORK = 4_000_000  # transfers that one trace looks at
MAX_HOPS, HUB_TRANSFERS = 200, 10_000
_MIN_SHARES = (1e-2, 1e-3, 1e-4, 1e-6, 0.0)  # the smallest part that each pass of a search follows
# A search looks into so many likely services, and gives up after a few that really are services.
_HUBS_TESTED, _SERVICES_TESTED = 32, 4
_GO_BETWEEN_TRANSFERS, _HUB_WORK = 2000, 10_000  # the most that one has; and to look into it
# Of the payers whose funds the input lacks, so many are checked for receipts, and so many of those
# for where the receipts came from.
_PAYERS_READ, _PAYERS_TESTED = 1000, 32
_FIRST_WORK = 512  # most runs need no more, and room for more takes longer to get than they take
_NO_NODES = np.zeros(0, np.int64)


def node_of(graph: Graph, name: str) -> int:
    """The number of a node that must be in the graph."""
    if (node := graph.find(name)) < 0:
        raise InputError(f'"{name}" has no transfer in the graph; check its spelling')
    return node


def run_from(graph: Graph, name: str, max_work: int, **limits: Any) -> TraceState:
    """Follow one address's money; it is holder 0. `limits` are those of `new_state`."""
    node, limits["bridges"] = node_of(graph, name), rows_of_bridges(graph)
    return _past_go_betweens(graph, node, lambda **more: _run(graph, node, max_work, limits | more))


def search_from(
    graph: Graph,
    name: str,
    max_work: int,
    enough_work: float,
    negligible: float = 0.0,
    **limits: Any,
) -> TraceState:
    """As `run_from`, several times with ever smaller parts. It keeps the last pass that finished.

    A pass that runs out of work stops at some moment in time, and could miss even a direct payment,
    while a coarser one misses only small parts. No finer one is tried once a pass has used the
    share `enough_work` of `max_work`, or has left no more than the amount `negligible` unfollowed.
    """
    node, limits["bridges"] = node_of(graph, name), rows_of_bridges(graph)

    def passes(**more: Any) -> TraceState:
        shares = ({"min_share": share, "min_coin_share": share} for share in _MIN_SHARES)
        runs = (_run(graph, node, max_work, limits | more | each) for each in shares)
        state = next(runs)
        for _ in _MIN_SHARES[1:]:
            scalars = state.scalars[0]
            is_costly = max(scalars["work"], scalars["rows"]) > enough_work * max_work
            if scalars["truncated"] or is_costly or scalars["unfollowed"] <= negligible:
                break
            if (finer := next(runs)).scalars[0]["truncated"]:
                break
            state = finer
        return state

    return _past_go_betweens(graph, node, passes)


def _run(graph: Graph, node: int, max_work: int, limits: dict[str, Any]) -> TraceState:
    limits = {"max_hops": MAX_HOPS, "hub_transfers": HUB_TRANSFERS, "every_coin": True, **limits}
    earlier = len(graph.needs or ())

    def within(work: int) -> TraceState:
        state = new_state(min(work, 2 * graph.live_rows) + 2, work, **limits)
        return propagate(state, graph, np.array([node], np.int64), np.array([True]))

    if max_work > _FIRST_WORK:
        if not (state := within(_FIRST_WORK)).scalars[0]["truncated"]:
            return state
        if graph.needs:
            del graph.needs[earlier:]
    return within(max_work)


def _past_go_betweens(
    graph: Graph, origin: int, run: Callable[..., TraceState], judged: dict[int, bool] | None = None
) -> TraceState:
    """Run again for as long as the money ends at a likely service that is really a go-between.

    A busy go-between behaves as a service does. It is told by where its money came from: at least
    half from risky or watched addresses, or from the origin. Exposure judges its mules likewise.
    `judged` holds the verdicts so far, for the searches that one search starts.
    """
    judged, opened = {} if judged is None else judged, _NO_NODES
    while True:
        state = run(go_betweens=opened)
        backwards, holders = state.scalars[0]["backwards"], holders_of(state)
        if not len(hubs := holders[holders["end"] == layout.AT_HUB]):
            return state
        hubs = hubs[np.argsort(-resting_at(hubs), kind="stable")]
        nodes, shares = hubs["node"].tolist(), resting_at(hubs) / (holders[0]["received"] or 1.0)
        most = min(_GO_BETWEEN_TRANSFERS, state.scalars[0]["hub_transfers"])
        for node, share in zip(nodes, shares, strict=True):
            services = len(judged) - sum(judged.values())
            has_room = services < _SERVICES_TESTED and len(judged) < _HUBS_TESTED
            if has_room and node not in judged and graph.degree(node) <= most:
                judged[node] = False  # while the search from it lasts
                payers = _NO_NODES if backwards else np.append(opened, origin)
                # In the archive, a real service's payers and their pasts are too much to read.
                with graph.optional_needs(share):
                    deeper = judged if backwards else None
                    judged[node] = _lives_on_case(graph, node, payers, deeper)
        if not (found := [node for node in nodes if judged.get(node) and node not in opened]):
            return state
        opened = np.append(opened, found)


def _lives_on_case(graph: Graph, node: int, payers: Array, judged: dict[int, bool] | None) -> bool:
    """Whether half of a node's receipts came from `payers`, or from risky or watched addresses.

    With `judged`, the likely services behind it are looked into as well.
    """
    roles = Role.RISKY | Role.WATCHED
    limits = {"backwards": True, "sought": roles, "targets": payers, "min_share": 1e-3}

    def run(**more: Any) -> TraceState:
        return _run(graph, node, _HUB_WORK, limits | more)

    holders = holders_of(run() if judged is None else _past_go_betweens(graph, node, run, judged))
    is_case = graph.has_role(holders["node"], roles) | np.isin(holders["node"], payers)
    traced = resting_at(holders[1:][is_case[1:]]).sum()
    return bool(traced >= MULE_SHARE * holders[0]["received"] > 0)


def mules_among(graph: Graph, payers: Array) -> tuple[Array, Array]:
    """For each of (n,) payers, whether half of what it received came from risky or watched ones.

    Only the first few are looked into. The second mask has those of the rest that may be mules.
    """
    is_mule, left = np.zeros(len(payers), np.bool_), _PAYERS_TESTED
    is_unjudged = np.array([graph.degree(it) > 1 for it in payers.tolist()], np.bool_)
    for at in np.flatnonzero(is_unjudged)[:_PAYERS_READ].tolist():
        node = int(payers[at])
        has_received = (graph.transfers_at(node, graph.degree(node)).target == node).any()
        if has_received and not left:
            continue
        is_unjudged[at] = False
        if has_received:
            is_mule[at], left = _lives_on_case(graph, node, _NO_NODES, None), left - 1
    return is_mule, is_unjudged


def services_passed(graph: Graph, state: TraceState) -> tuple[str, ...]:
    """Up to three likely services that passed traced coins on, those that passed the most first.

    A coin that a service spends is still that coin, though it has probably changed hands.
    """
    holders = holders_of(state)[1:]
    passed = holders["received"] - resting_at(holders)
    found = np.flatnonzero((passed > 1e-9 * holders["received"]) & ~holders["flowing"])
    found = found[are_services(graph, holders["node"][found])]
    found = found[np.argsort(-passed[found], kind="stable")[:3]]
    return tuple(graph.names(holders["node"][found]))


def limits_of(graph: Graph, state: TraceState, found: Array) -> Limits:
    """Where a search lost sight of the money that did not reach the holders `found`."""
    scalars, holders = state.scalars[0], holders_of(state)
    total = float(holders[0]["received"]) or 1.0
    shares = resting_at(holders) / total
    shares[found] = 0.0
    by_end = np.bincount(holders["end"], shares, layout.AT_UNSEEN + 1).tolist()
    services, hubs, unseen = (
        by_end[it] for it in (layout.AT_SERVICE, layout.AT_HUB, layout.AT_UNSEEN)
    )
    limited = by_end[layout.AT_LIMIT] + float(scalars["unfollowed"]) / total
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
