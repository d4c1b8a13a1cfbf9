"""Who holds the money of watched addresses, kept up to date tick by tick."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, pack, unpack
from streamd.findings.records import Transfer
from streamd.graph.layout import SERVICE, TRACKED, WATCHED
from streamd.graph.memory import grown
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.pooling.holders import index_holders
from streamd.tracing.pooling.layout import HOLDER, SAVED_FIELDS, Pools, new_pools
from streamd.tracing.pooling.propagation import followed_rows, propagate
from streamd.tracing.settings import WatchSettings

_TICK_WORK = 2_000_000  # transfers looked at in one tick
_KEPT_SHARE = 0.4  # of `max_tracked`, when the table is thinned; their origins come on top


class Exposure(msgspec.Struct, frozen=True):
    """What an address has received of one watched address's money."""

    node: str
    origin: str
    received: float
    share: float  # of all the origin's money: what it has paid out, and what it still has
    held: float  # what it has not passed on
    hops: int
    path: tuple[Transfer, ...]  # the way of the largest part, oldest first


class _PathEnd(NamedTuple):
    """The end of a path. Paths share their beginnings, and outlive the window."""

    transfer: Transfer
    previous: _PathEnd | None


class _Paths(msgspec.Struct, frozen=True):
    names: list[str]  # of each holder
    last: list[int]  # its last link, or -1
    transfers: list[Transfer]  # of each link
    previous: list[int]


class ExposureTracker:
    """Every holder's node is marked TRACKED, so that its number lasts."""

    _pools: Pools

    def __init__(self, graph: Graph, settings: WatchSettings) -> None:
        self._graph, self._settings = graph, settings
        self._paths: list[_PathEnd | None] = []
        self._rebuild(np.zeros(0, HOLDER))

    def __len__(self) -> int:
        return len(self._paths)

    @property
    def _holders(self) -> Array:
        return self._pools.holders[: len(self)]

    def fresh_transfers(self, first_row: int) -> Transfers | None:
        """From a row of the log on, those of watched addresses and of holders of their money."""
        nodes, log = self._graph.adjacency.nodes, self._graph.log
        rows = np.empty(self._graph.log_end - first_row, np.int64)
        count = followed_rows(nodes, self._pools.flowing_at, log, int(first_row), rows)
        return Transfers.at(log, rows[:count]) if count else None

    def advance(self, fresh: Transfers, first_row: int) -> Array:
        """Follow a tick's `fresh_transfers`. Returns the holders that received something.

        Their numbers hold until the next call.
        """
        if len(self) > self._settings.max_tracked:
            self._drop_smallest()
        graph, adjacency = self._graph, self._graph.adjacency
        if len(self._pools.flowing_at) < len(adjacency.nodes):
            old = self._pools.flowing_at
            self._pools = self._pools._replace(
                flowing_at=grown(old, len(old), len(adjacency.nodes))
            )
        pools, scalars = self._pools, self._pools.scalars[0]
        scalars["first_row"] = first_row
        nodes = np.stack([fresh.source, fresh.target], axis=1).ravel().astype(np.int64)
        propagate(pools, adjacency, graph.log, nodes, graph.flags(nodes) & WATCHED != 0)
        graph.mark_nodes(pools.holders["node"][len(self) : scalars["holders"]], TRACKED)
        self._paths += [None] * (scalars["holders"] - len(self))
        if scalars["hops"]:
            self._extend_paths(pools.hops[: scalars["hops"]])
        credited = pools.credited[: scalars["credited"]]
        return credited[~pools.holders["relay"][credited]]

    def names(self, numbers: Array) -> list[str]:
        """The address of each of these holders."""
        return self._graph.names(self._pools.holders["node"][numbers])

    def amounts(self, numbers: Array) -> tuple[Array, Array]:
        """What each of these holders has received, and what share of its origin's money that is."""
        holders = self._pools.holders[numbers]
        origins = self._pools.holders[holders["origin"]]
        received = np.minimum(holders["received"], origins["received"])
        return received, received / (origins["received"] + origins["balance"])

    def describe(self, numbers: Array) -> list[Exposure]:
        """These holders as records, in the same order."""
        holders, (received, share) = self._pools.holders[numbers], self.amounts(numbers)
        return list(
            map(
                Exposure,
                self.names(numbers),
                self.names(holders["origin"]),
                received.tolist(),
                share.tolist(),
                holders["held"].tolist(),
                holders["depth"].tolist(),
                [_path(self._paths[number]) for number in numbers.tolist()],
            )
        )

    def exposures_of(self, names: Sequence[str]) -> list[Exposure]:
        """Of those names that are in the window; the largest amount first."""
        nodes = self._graph.find_all(names) if len(self) else np.zeros(0, np.int64)
        nodes = nodes[nodes >= 0]
        nodes = nodes[self._graph.flags(nodes) & TRACKED != 0]
        if not len(nodes):
            return []
        numbers = np.flatnonzero(np.isin(self._holders["node"], nodes))
        numbers = numbers[self._holders["origin"][numbers] != numbers]
        return sorted(self.describe(numbers), key=lambda exposure: -exposure.received)

    def reconfigure(self, settings: WatchSettings) -> None:
        """Also forget the money of addresses that are no longer watched."""
        self._settings = settings
        holders = self._holders
        self._keep(self._graph.flags(holders["node"][holders["origin"]]) & WATCHED != 0)

    def saved(self) -> StateArrays:
        """The holders and their paths, by name, since node numbers do not survive a restart."""
        paths = _Paths(self._graph.names(self._holders["node"]), [], [], [])
        numbered: dict[int, int] = {id(None): -1}

        def number_of(link: _PathEnd | None) -> int:
            for unseen in reversed(_unseen(link, numbered)):
                numbered[id(unseen)] = len(paths.transfers)
                paths.transfers.append(unseen.transfer)
                paths.previous.append(numbered[id(unseen.previous)])
            return numbered[id(link)]

        paths.last.extend(map(number_of, self._paths))
        columns = {name: self._holders[name].copy() for name in SAVED_FIELDS if name != "node"}
        return {"paths": pack(paths), **columns}

    def load(self, saved: StateArrays) -> None:
        """Take up what `saved` gave, in a new tracker."""
        paths = unpack(saved["paths"], _Paths)
        links: dict[int, _PathEnd | None] = {-1: None}
        for number, transfer in enumerate(paths.transfers):
            links[number] = _PathEnd(transfer, links[paths.previous[number]])
        self._paths = [links[number] for number in paths.last]
        self._graph.mark(paths.names, TRACKED)
        holders = np.zeros(len(self), HOLDER)
        holders["node"] = self._graph.intern(paths.names)
        for name in set(SAVED_FIELDS) - {"node"}:
            holders[name] = saved[name]
        self._rebuild(holders)
        self.reconfigure(self._settings)

    def _extend_paths(self, hops: Array) -> None:
        transfers = self._graph.describe(Transfers.at(self._graph.log, hops["row"]))
        links: list[_PathEnd] = []
        for transfer, (_, payer, _, previous) in zip(transfers, hops.tolist(), strict=True):
            links.append(
                _PathEnd(transfer, links[previous] if previous >= 0 else self._paths[payer])
            )
        for link, holder in zip(links, hops["holder"].tolist(), strict=True):
            self._paths[holder] = link

    def _drop_smallest(self) -> None:
        """Keep those that hold the largest shares, and among equals the latest."""
        holders = self._holders
        sent = holders["received"][holders["origin"]]
        share = np.divide(holders["held"], sent, out=np.zeros(len(sent)), where=sent > 0)
        order = np.argsort(share, kind="stable")
        keep = np.zeros(len(holders), bool)
        keep[order[-int(_KEPT_SHARE * self._settings.max_tracked) :]] = True
        keep[holders["origin"][keep]] = True
        self._keep(keep)

    def _keep(self, keep: Array) -> None:
        holders = self._holders[keep]
        dropped = np.setdiff1d(self._holders["node"], holders["node"])
        renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        for column in ("origin", "parent"):
            holders[column] = renumbered[holders[column]]
        self._paths = [path for path, kept in zip(self._paths, keep, strict=True) if kept]
        self._rebuild(holders)
        if len(dropped):
            self._graph.mark(self._graph.names(dropped), TRACKED, on=False)

    def _rebuild(self, holders: Array) -> None:
        settings, nodes = self._settings, len(self._graph.adjacency.nodes)
        self._pools = pools = new_pools(
            nodes, max(2 * settings.max_tracked, len(holders)), _TICK_WORK
        )
        for name in SAVED_FIELDS:
            pools.holders[name][: len(holders)] = holders[name]
        scalars = pools.scalars[0]
        # Money that reaches another watched address is followed on as that address's own.
        scalars["stop_flags"], scalars["holders"] = SERVICE | WATCHED, len(holders)
        for name in ("max_hops", "min_share", "hub_transfers"):
            scalars[name] = getattr(settings, name)
        if len(holders):
            index_holders(pools)


def _unseen(link: _PathEnd | None, seen: dict[int, int]) -> list[_PathEnd]:
    """The links of a path, last first, back to one that has been seen."""
    links = []
    while link is not None and id(link) not in seen:
        links.append(link)
        link = link.previous
    return links


def _path(last: _PathEnd | None) -> tuple[Transfer, ...]:
    return tuple(link.transfer for link in reversed(_unseen(last, {})))
