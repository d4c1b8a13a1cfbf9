"""Traces in time as the commands and the library ask for them, with notes on their limits."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from connectors.errors import InputError
from connectors.span import Span
from connectors.wording import amount, look_alike_of, percent
from streamd.graph.services import service_reason
from streamd.graph.spellings import node_named
from streamd.graph.window import Graph
from streamd.tracing.follow import follow_money
from streamd.tracing.reach import find_paths
from streamd.tracing.records import RULES, UNSEEN, Reach, Trace
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist

_ALL_TIME = Span()
_ENDS = {
    "service": "was not followed through tagged services",
    "hub": "was not followed through likely services",
    "limit": "was not followed past the limits of the search",
    "unseen": UNSEEN,
}


def nodes_of(graph: Graph, address: str) -> list[str]:
    """The node in each asset of an address as someone typed it. It must have one."""
    address = address.encode(errors="replace").decode()
    nodes = graph.in_every_asset([node_named(graph, address)])
    if found := [node for node in nodes if graph.find(node) >= 0]:
        return found
    similar = graph.search(address, 3) if address else []
    hint = f"did you mean {' or '.join(map(repr, similar))}?" if similar else "check its spelling"
    raise InputError(f"there is no node {address!r} in the graph; {hint}")


def look_alike_notes(graph: Graph, names: Iterable[str]) -> list[str]:
    """A sentence for each of these addresses that is made to look like another."""
    originals = {it: graph.look_alikes.imitated_by(it) for it in map(graph.address_of, names)}
    return [f"{it} is a {look_alike_of(of)}." for it, of in originals.items() if of]


def where_money_went(
    graph: Graph,
    name: str,
    min_share: float,
    watch: WatchSettings,
    backwards: bool,
    span: Span = _ALL_TIME,
    watchlist: Watchlist | None = None,
) -> tuple[Trace, list[str]]:
    """The trace, with only the holdings at which money rests, and its notes."""
    found = follow_money(
        graph,
        name,
        backwards=backwards,
        since=span.since,
        until=span.until,
        min_share=min_share,
        hub_transfers=watch.hub_transfers,
        watchlist=watchlist,
    )
    holdings = tuple(holding for holding in found.holdings if holding.share > 0)
    total = f"{found.total:.10g} {graph.unit_of(name)}".rstrip()
    notes = [f"The {total} that it {'received' if backwards else 'paid'}, {RULES[found.rule]}."]
    notes += found.conversions
    for end, fate in _ENDS.items():
        if share := sum(holding.share for holding in holdings if holding.end == end):
            notes.append(f"{percent(share)} {fate}.")
    notes += (
        f"Coins were followed through {service}, a likely service: "
        f"{service_reason(graph, service)}. To end there, add it to watch.services."
        for service in found.through_services
    )
    if lost := found.unfollowed:
        notes.append(f"{percent(lost)} was lost from sight, in parts too small to follow.")
    if found.truncated:
        notes.append(
            "The result is truncated: the money reached too many transfers to follow them all."
        )
    notes += (deposit.summary for deposit in found.deposits)
    notes += look_alike_notes(graph, (holding.node for holding in found.holdings))
    return replace(found, holdings=holdings), notes


def paths_between(
    graph: Graph,
    sources: list[str],
    targets: list[str],
    limit: int,
    limit_name: str,
    span: Span = _ALL_TIME,
) -> tuple[list[Reach], list[str]]:
    """An answer for each of the source's assets, and their notes.

    `limit_name` is what the user calls the `limit` on paths.
    """
    target = graph.address_of(targets[0]) if len(targets) > 1 else targets[0]
    search = partial(find_paths, graph, since=span.since, until=span.until, limit=limit)
    reaches, notes = [search(source, target) for source in sources], []
    reaches = [found for found in reaches if found.total] or reaches[:1]
    for found in reaches:
        notes.append(found.summary)
        if (rest := found.amount - sum(path.amount for path in found.paths)) > 1e-9 * found.amount:
            left = amount(rest, graph.unit_of(found.source))
            notes.append(f"{left} of it came by further paths; raise {limit_name} to list more.")
        notes.append(found.limits.summary)
        notes += look_alike_notes(graph, (t.target for it in found.paths for t in it.transfers))
    return reaches, notes
