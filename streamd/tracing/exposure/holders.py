"""The table of holders that the kernels work on, with their names and paths."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamd.compute.kernels import Array
from streamd.graph.memory import grown, zeros
from streamd.graph.reading import Role
from streamd.graph.window import Graph, NodeSet
from streamd.tracing.exposure.journal import Move, path_of
from streamd.tracing.propagation.holders import index_holders
from streamd.tracing.propagation.layout import (
    HOLDER,
    SAVED_FIELDS,
    TraceState,
    new_state,
    resting_at,
    resting_local,
)
from streamd.tracing.records import Exposure
from streamd.tracing.settings import WatchSettings

# A part below `min_share` is still followed if it is this much of its transfer. A deposit's risky
# share is the sum of many sources' parts, so those are followed more finely.
_MIN_PURITY = {Role.WATCHED: 0.01, Role.RISKY: 0.001}
_TICK_WORK = 2_000_000  # transfers looked at in one tick
_KEPT_SHARE = 0.4  # of `max_tracked`, when the table is thinned; the origins come on top


class Holders:
    """A holder's number is its place in `records`, `names` and `paths`. `keep` renumbers them."""

    state: TraceState
    names: list[str]
    paths: list[Move | None]  # the last move on the way of each holder's largest part
    at: dict[str, dict[str, int]]  # the number of each holder, by its address and then its origin
    of: dict[str, list[int]]  # the holders of each origin's money; the first is the origin itself
    first_at: dict[str, str]  # by address, the first origin among its nodes

    def __init__(self, graph: Graph, settings: WatchSettings, role: Role) -> None:
        self._graph, self.settings, self.role = graph, settings, role
        self.tracked = NodeSet(graph)  # their nodes, which so keep their numbers past the window
        self.fill(np.zeros(0, HOLDER), [], [])

    @property
    def records(self) -> Array:
        """The HOLDER records in use."""
        return self.state.holders[: len(self.names)]

    @property
    def is_overfull(self) -> bool:
        return len(self.names) - len(self.of) > self.settings.max_tracked

    def paid_by(self, origin: str) -> float:
        """All that an origin has paid."""
        return float(self.state.holders["received"][self.of[origin][0]])

    def money_of(self, origin: str) -> float:
        """All that an origin has paid, and what it still has."""
        record = self.state.holders[self.of[origin][0]]
        return float(record["received"] + record["balance"])

    def exposures_of(self, name: str) -> list[Exposure]:
        """Whose watched money an address has received, the most first."""
        found = []
        for origin, number in self.at.get(name, {}).items():
            record, source = self.records[[number, self.of[origin][0]]]
            received = float(min(record["received"], source["received"]))
            if origin != name and received > 0:
                held = float(resting_local(record) - record["passed"])
                share, path = received / self.money_of(origin), path_of(self.paths[number])
                hops = int(record["depth"])
                local = received * float(record["received_local"] / record["received"])
                found.append(Exposure(name, origin, local, share, max(held, 0.0), hops, path))
        return sorted(found, key=lambda exposure: -exposure.received)

    def make_room(self, origins: int) -> None:
        """Grow the arrays for a run with so many new origins, over the graph as it is now."""
        if len(self.of) + origins + 2 * self.settings.max_tracked > len(self.state.holders):
            self.fill(self.records, self.names, self.paths, origins)
        old, nodes = self.state.flowing_at, len(self._graph.adjacency.nodes)
        if len(old) < nodes:
            self.state = self.state._replace(flowing_at=grown(old, len(old), nodes))

    def name_new(self) -> None:
        """Take in the holders that a run has added."""
        known = len(self.names)
        nodes = self.state.holders["node"][known : self.state.scalars[0]["holders"]]
        if len(nodes):
            self.tracked.add_nodes(nodes)
            self.names += self._graph.names(nodes)
            self.paths += [None] * len(nodes)
            self._index(known)

    def largest(self) -> Array:
        """Which holders to keep when there are too many: the origins, and those that hold most."""
        records = self.records
        sent, held = records["received"][records["origin"]], resting_at(records)
        share = np.divide(held, sent, out=np.zeros(len(sent)), where=sent > 0)
        keep = records["origin"] == np.arange(len(records))
        order = np.argsort(np.where(keep, -1.0, share), kind="stable")
        keep[order[-int(_KEPT_SHARE * self.settings.max_tracked) :]] = True
        return keep

    def keep(self, keep: Array) -> None:
        """Keep only the holders marked in (n,) `keep`. Their origins must be marked too."""
        records, before = self.records[keep], self.at
        renumbered = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        for column in ("origin", "parent"):
            records[column] = renumbered[records[column]]
        kept = np.flatnonzero(keep).tolist()
        self.fill(records, [self.names[n] for n in kept], [self.paths[n] for n in kept])
        if dropped := [name for name in before if name not in self.at]:
            self.tracked.remove(dropped)

    def take_over(self, name: str, amount: float) -> None:
        """A watched address has paid this as its own, and so first the traced money that it had."""
        table, numbers = self.state.holders, list(self.at.get(name, {}).values())
        waiting = resting_local(table[numbers]) - table["passed"][numbers]
        if (total := waiting.sum()) > 0:
            table["passed"][numbers] += waiting * min(1.0, amount / total)

    def join(self, other: Holders) -> None:
        """Take over the holders of other origins in the same graph. `other` is then of no use."""
        records = other.records.copy()
        for column in ("origin", "parent"):
            records[column] += len(self.names) * (records[column] >= 0)
        self.tracked.add_nodes(records["node"])
        other.tracked.close()
        records = np.concatenate([self.records, records])
        self.fill(records, self.names + other.names, self.paths + other.paths)

    def fill(
        self, records: Array, names: Sequence[str], paths: Sequence[Move | None], origins: int = 0
    ) -> None:
        """Make these the holders, with room for so many more origins."""
        settings = self.settings
        origins += int(np.count_nonzero(records["origin"] == np.arange(len(records))))
        capacity = max(2 * (settings.max_tracked + origins), len(records) + origins)
        self.state = state = new_state(
            capacity,
            _TICK_WORK,
            holders=len(records),
            sought=self.role,  # from there it is followed on as that address's own money
            every_coin=self.role == Role.RISKY,  # as screening does, which must agree
            max_hops=settings.max_hops,
            hub_transfers=settings.hub_transfers,
            min_share=settings.min_share,
            min_coin_share=settings.min_share,
            min_purity=_MIN_PURITY[self.role],
        )._replace(flowing_at=zeros(len(self._graph.adjacency.nodes), np.int32))
        for field in SAVED_FIELDS:
            state.holders[field][: len(records)] = records[field]
        self.names, self.paths, self.at, self.of = list(names), list(paths), {}, {}
        self.first_at = {}
        if len(records):
            index_holders(state)
            self._index(0)

    def _index(self, first: int) -> None:
        for number, origin in enumerate(self.records["origin"][first:].tolist(), first):
            self.at.setdefault(self.names[number], {})[self.names[origin]] = number
            self.of.setdefault(self.names[origin], []).append(number)
            if number == origin:
                name = self.names[number]
                self.first_at.setdefault(self._graph.address_of(name), name)
