"""Where an address's money went, or came from, following only transfers that fit in time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

import msgspec
import numpy as np

from connectors.errors import InputError
from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.layout import SERVICE
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.pooling.layout import Pools, new_pools
from streamd.tracing.pooling.propagation import propagate

End = Literal["", "service", "hub", "limit"]
_ENDS: tuple[End, ...] = ("", "service", "hub", "limit")


class Holding(msgspec.Struct, frozen=True):
    """An address that the money reached."""

    node: str
    share: float  # of the money traced: what rests here
    amount: float  # the same, in the stream's unit
    received: float  # what reached it, whether it stayed or not
    hops: int
    end: End  # why it was not followed further; empty if it was
    path: tuple[Transfer, ...]  # the way of the largest part, oldest first


class TracedTransfer(msgspec.Struct, frozen=True):
    """A transfer that carried some of the money."""

    transfer: Transfer
    amount: float  # the traced part of its weight
    hop: int  # 1 for the origin's own transfers


class Trace(msgspec.Struct, frozen=True):
    """Where one address's money rests, or came from. Amounts are in the stream's unit."""

    origin: str
    backwards: bool
    total: float  # what the origin paid, or backwards, was paid
    unfollowed: float  # the share that was lost from sight, in parts too small to follow
    truncated: bool  # the work bound was reached
    reached: int  # addresses; `holdings` may hold fewer
    holdings: tuple[Holding, ...]  # the largest share first
    transfers: tuple[TracedTransfer, ...]  # the largest amount first


def follow_money(
    graph: Graph,
    name: str,
    *,
    backwards: bool = False,
    since: float | None = None,
    max_hops: int = 50,
    min_share: float = 1e-6,
    hub_transfers: int = 10_000,
    max_work: int = 4_000_000,
    limit: int | None = None,
    transfers: int = 0,
) -> Trace:
    """Follow all that `name` paid, or was paid, from the time `since` on.

    It looks at up to `max_work` transfers, and describes up to `limit` holdings and
    `transfers` of the transfers that carried the money.
    """
    with graph.lock:
        node = graph.find(name)
        if node < 0:
            raise InputError(f'"{name}" has no transfer in the graph; check its spelling')
        adjacency, rows = graph.adjacency, graph.live_rows
        holders = min(max_work, 2 * rows) + 1
        pools = new_pools(len(adjacency.nodes), holders, min(max_work, 128 * rows))
        scalars = pools.scalars[0]
        scalars["backwards"], scalars["stop_flags"], scalars["max_hops"] = (
            backwards,
            SERVICE,
            max_hops,
        )
        scalars["min_share"], scalars["hub_transfers"] = min_share, hub_transfers
        if since is not None:
            scalars["since"] = since
        propagate(pools, adjacency, graph.log, np.array([node], np.int64), np.array([True]))
        held = pools.holders[: scalars["holders"]]
        total = float(held[0]["received"])
        lost = float(scalars["unfollowed"] + held["held"][held["relay"]].sum())
        listed = ~held["relay"]
        listed[0] = held[0]["held"] > 0
        return Trace(
            origin=name,
            backwards=backwards,
            total=total,
            unfollowed=lost / total if total else 0.0,
            truncated=bool(scalars["truncated"]),
            reached=int(listed.sum()),
            holdings=tuple(_holdings(graph, pools, np.flatnonzero(listed), limit)),
            transfers=tuple(_transfers(graph, pools, transfers)),
        )


def _holdings(graph: Graph, pools: Pools, numbers: Array, limit: int | None) -> Iterable[Holding]:
    order = np.lexsort((-pools.holders["received"][numbers], -pools.holders["held"][numbers]))
    numbers = numbers[order[:limit]]
    holders, total = pools.holders[numbers], float(pools.holders[0]["received"])
    is_origin = numbers == 0  # listed for the money that came back to it
    return map(
        Holding,
        graph.names(holders["node"]),
        (holders["held"] / total).tolist(),
        holders["held"].tolist(),
        np.where(is_origin, holders["held"], holders["received"]).tolist(),
        holders["depth"].tolist(),
        [_ENDS[end] for end in holders["end"]],
        _paths(graph, pools, np.where(is_origin, -1, holders["hop"])),
    )


def _paths(graph: Graph, pools: Pools, last_hops: Array) -> list[tuple[Transfer, ...]]:
    hops = pools.hops[: pools.scalars[0]["hops"]]
    needed, frontier = np.zeros(len(hops), bool), last_hops
    while len(frontier := frontier[frontier >= 0]):
        frontier = frontier[~needed[frontier]]
        needed[frontier] = True
        frontier = hops["previous"][frontier]
    numbers, backwards = np.flatnonzero(needed), pools.scalars[0]["backwards"]
    transfers = graph.describe(Transfers.at(graph.log, hops["row"][numbers]))
    paths: dict[int, tuple[Transfer, ...]] = {-1: ()}
    steps = zip(numbers.tolist(), hops["previous"][numbers].tolist(), transfers, strict=True)
    for number, previous, transfer in steps:
        paths[number] = (transfer, *paths[previous]) if backwards else (*paths[previous], transfer)
    return [paths[number] for number in last_hops.tolist()]


def _transfers(graph: Graph, pools: Pools, limit: int) -> Iterable[TracedTransfer]:
    entries = pools.entries[: pools.scalars[0]["entries"] if limit else 0]
    entries = entries[entries["moved"] > 0]
    entries = entries[np.argsort(-entries["moved"], kind="stable")[:limit]]
    return map(
        TracedTransfer,
        graph.describe(Transfers.at(graph.log, entries["row"])),
        entries["moved"].tolist(),
        (pools.holders["depth"][entries["payer"]] + 1).tolist(),
    )
