"""Where an address's money went, or came from, following only transfers that fit in time."""

from __future__ import annotations

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.window import Graph
from streamd.tracing.deposit_addresses import Deposited, deposits_among
from streamd.tracing.moves import conversions_of, main_paths, rule_of
from streamd.tracing.propagation.layout import (
    MINER,
    NOBODY,
    TraceState,
    holders_of,
    moves_of,
    resting_at,
    resting_local,
)
from streamd.tracing.records import ENDS, FEES, NO_ADDRESS, Holding, Trace
from streamd.tracing.search import HUB_TRANSFERS, MAX_HOPS, MAX_WORK, run_from, services_passed
from streamd.tracing.watchlist import Watchlist


def follow_money(
    graph: Graph,
    name: str,
    *,
    backwards: bool = False,
    since: float | None = None,
    until: float | None = None,
    max_hops: int = MAX_HOPS,
    min_share: float = 1e-6,
    hub_transfers: int = HUB_TRANSFERS,
    max_work: int = MAX_WORK,
    limit: int | None = None,
    watchlist: Watchlist | None = None,
) -> Trace:
    """Follow all that `name` paid, or was paid, over the transfers from `since` to `until`.

    It looks at up to `max_work` transfers and describes up to `limit` holdings. `max_hops` and
    `min_share` bound pooled money only: coins are followed to their end. With the graph's
    `watchlist`, a trace forwards also names the deposit addresses that the money reached.
    """
    with graph.lock:
        state = run_from(
            graph,
            name,
            max_work,
            backwards=backwards,
            since=since,
            until=until,
            max_hops=max_hops,
            min_share=min_share,
            hub_transfers=hub_transfers,
        )
        scalars, holders = state.scalars[0], holders_of(state)
        total, resting = float(holders[0]["received"]), resting_at(holders)
        lost = float(scalars["unfollowed"] + resting[holders["relay"]].sum())
        listed = ~holders["relay"]
        listed[0] = resting[0] > 0
        numbers = np.flatnonzero(listed)
        numbers = numbers[np.lexsort((-holders["received"][numbers], -resting[numbers]))]
        unnamed = _unnamed_holdings(graph, state)
        holdings = _holdings(graph, state, numbers[:limit]) + unnamed
        return Trace(
            origin=name,
            backwards=backwards,
            total=total,
            unfollowed=lost / total if total else 0.0,
            truncated=bool(scalars["truncated"]),
            reached=len(numbers) + len(unnamed),
            holdings=tuple(sorted(holdings, key=lambda holding: -holding.share)[:limit]),
            rule=rule_of(int(holders[0]["rules"]), graph),
            through_services=services_passed(graph, state),
            conversions=conversions_of(int(holders[0]["rules"])),
            deposits=_deposits(graph, watchlist, holders) if watchlist and not backwards else (),
        )


def _deposits(graph: Graph, watchlist: Watchlist, holders: Array) -> tuple[Deposited, ...]:
    reached = holders[1:][~holders["relay"][1:]]
    received = reached["received_local"]
    return deposits_among(graph, watchlist, reached["node"], lambda at: float(received[at]))


def _holdings(graph: Graph, state: TraceState, numbers: Array) -> list[Holding]:
    holders, total = state.holders[numbers], float(state.holders[0]["received"])
    resting = resting_at(holders)
    last = np.where(holders["credited_in"] > 0, holders["last_move"], -1)
    local, names = resting_local(holders), graph.names(holders["node"])
    # Money that goes round can arrive more than once, but no more was traced than the total.
    received = holders["received_local"] * (total / np.maximum(holders["received"], total))
    hops = holders["depth"]
    if (returned := numbers == 0).any():  # the origin is listed for the money that came back
        last[returned] = move = _largest_into(state, 0)
        received[returned], hops[returned] = local[returned], state.moves[move]["depth"]
    return list(
        map(
            Holding,
            names,
            (resting / total).tolist(),
            local.tolist(),
            received.tolist(),
            hops.tolist(),
            [ENDS[end] for end in holders["end"]],
            main_paths(graph, state, last),
            map(graph.unit_of, names),
        )
    )


def _unnamed_holdings(graph: Graph, state: TraceState) -> list[Holding]:
    """The rows for fees and for outputs without an address."""
    origin, found = state.holders[0], []
    unit = graph.unit_of(*graph.names([origin["node"]]))
    for name, holder, field in ((FEES, MINER, "fees"), (NO_ADDRESS, NOBODY, "no_address")):
        if (amount := float(origin[field])) > 0:
            last = _largest_into(state, holder)
            (path,) = main_paths(graph, state, np.array([last]))
            share, hops = amount / float(origin["received"]), int(state.moves[last]["depth"])
            found.append(Holding(name, share, amount, amount, hops, "", path, unit))
    return found


def _largest_into(state: TraceState, holder: int) -> int:
    moves = moves_of(state)
    return int(np.argmax(np.where(moves["holder"] == holder, moves["amount"], -1.0)))
