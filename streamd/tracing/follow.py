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
from streamd.tracing.pooling.layout import Flow, new_flow
from streamd.tracing.pooling.spread import spread

End = Literal["", "service", "hub", "limit"]
_ENDS: tuple[End, ...] = ("", "service", "hub", "limit")


class Stop(msgspec.Struct, frozen=True):
    """An address that the money reached."""

    node: str
    share: float  # of the money traced: what rests here
    amount: float  # the same, in the stream's unit
    received: float  # what reached it, whether it stayed or not
    hops: int
    end: End  # why it was not followed further; empty if it was
    path: tuple[Transfer, ...]  # the way of the largest part, oldest first


class Leg(msgspec.Struct, frozen=True):
    """A transfer that carried some of the money."""

    transfer: Transfer
    amount: float  # the traced part of its weight
    hop: int  # 1 for the origin's own transfers


class Trail(msgspec.Struct, frozen=True):
    origin: str
    backwards: bool
    total: float  # what the origin paid, or backwards, was paid
    unfollowed: float  # the share that was lost from sight, in parts too small to follow
    truncated: bool  # the work bound was reached
    reached: int  # addresses; `stops` may hold fewer
    stops: tuple[Stop, ...]  # the largest share first
    legs: tuple[Leg, ...]  # the largest amount first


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
    legs: int = 0,
) -> Trail:
    """Follow all that `name` paid, or was paid, from the time `since` on.

    It looks at up to `max_work` transfers, and describes up to `limit` stops and `legs` transfers.
    """
    with graph.lock:
        node = graph.find(name)
        if node < 0:
            raise InputError(f'"{name}" has no transfer in the graph; check its spelling')
        adjacency, rows = graph.arrays.adjacency, int(graph.tally["rows"])
        holders = min(max_work, 2 * rows) + 1
        flow = new_flow(len(adjacency.nodes), holders, min(max_work, 128 * rows))
        tally = flow.tally[0]
        tally["backwards"], tally["stop_flags"], tally["max_hops"] = backwards, SERVICE, max_hops
        tally["min_share"], tally["hub_transfers"] = min_share, hub_transfers
        if since is not None:
            tally["since"] = since
        spread(flow, adjacency, graph.arrays.log, np.array([node], np.int64), np.array([True]))
        held = flow.holders[: tally["holders"]]
        total = float(held[0]["received"])
        lost = float(tally["unfollowed"] + held["held"][held["relay"]].sum())
        listed = ~held["relay"]
        listed[0] = held[0]["held"] > 0
        return Trail(
            origin=name,
            backwards=backwards,
            total=total,
            unfollowed=lost / total if total else 0.0,
            truncated=bool(tally["truncated"]),
            reached=int(listed.sum()),
            stops=tuple(_stops(graph, flow, np.flatnonzero(listed), limit)),
            legs=tuple(_legs(graph, flow, legs)),
        )


def _stops(graph: Graph, flow: Flow, numbers: Array, limit: int | None) -> Iterable[Stop]:
    order = np.lexsort((-flow.holders["received"][numbers], -flow.holders["held"][numbers]))
    numbers = numbers[order[:limit]]
    holders, total = flow.holders[numbers], float(flow.holders[0]["received"])
    is_origin = numbers == 0  # listed for the money that came back to it
    return map(
        Stop,
        graph.names(holders["node"]),
        (holders["held"] / total).tolist(),
        holders["held"].tolist(),
        np.where(is_origin, holders["held"], holders["received"]).tolist(),
        holders["depth"].tolist(),
        [_ENDS[end] for end in holders["end"]],
        _paths(graph, flow, np.where(is_origin, -1, holders["hop"])),
    )


def _paths(graph: Graph, flow: Flow, last_hops: Array) -> list[tuple[Transfer, ...]]:
    hops = flow.hops[: flow.tally[0]["hops"]]
    needed, frontier = np.zeros(len(hops), bool), last_hops
    while len(frontier := frontier[frontier >= 0]):
        frontier = frontier[~needed[frontier]]
        needed[frontier] = True
        frontier = hops["previous"][frontier]
    numbers, backwards = np.flatnonzero(needed), flow.tally[0]["backwards"]
    transfers = graph.describe(Transfers.at(graph.arrays.log, hops["row"][numbers]))
    paths: dict[int, tuple[Transfer, ...]] = {-1: ()}
    steps = zip(numbers.tolist(), hops["previous"][numbers].tolist(), transfers, strict=True)
    for number, previous, transfer in steps:
        paths[number] = (transfer, *paths[previous]) if backwards else (*paths[previous], transfer)
    return [paths[number] for number in last_hops.tolist()]


def _legs(graph: Graph, flow: Flow, limit: int) -> Iterable[Leg]:
    entries = flow.entries[: flow.tally[0]["entries"] if limit else 0]
    entries = entries[entries["moved"] > 0]
    entries = entries[np.argsort(-entries["moved"], kind="stable")[:limit]]
    return map(
        Leg,
        graph.describe(Transfers.at(graph.arrays.log, entries["row"])),
        entries["moved"].tolist(),
        (flow.holders["depth"][entries["payer"]] + 1).tolist(),
    )
