"""The live graph: the transfers of a sliding window of event time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import strings
from connectors.assets import ZERO_ADDRESSES
from connectors.events import EventBatch
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, unpack
from streamd.graph import staging
from streamd.graph.contents import Contents
from streamd.graph.frozen import FrozenGraph, FrozenLog, snapshot_of
from streamd.graph.ingest import remove_rows
from streamd.graph.journal import Entry, horizon_of
from streamd.graph.layout import CHANGED, DEAD, HELD, INHERITED, NAMED, SERVICE
from streamd.graph.look_alikes import LookAlikes
from streamd.graph.memory import grown
from streamd.graph.names import look_up
from streamd.graph.needs import Need
from streamd.graph.role_changes import RoleChanges
from streamd.graph.run import Run
from streamd.graph.saving import Header, load_saved, load_snapshot
from streamd.graph.snapshot import Snapshot
from streamd.graph.storage import Storage
from streamd.graph.taking_back import (
    TakenBack,
    forget_after,
)
from streamd.graph.text import encoded
from streamd.graph.ticks import Tick

MAX_EDGES = 250_000_000  # log indices, with their spare room and two flag bits, fit in an int32
_RUN_RECORDS = 16_384  # applied at a time, so that a reader waits milliseconds for the lock


class Counters(NamedTuple):
    """What became of the input so far."""

    events: int  # records applied
    duplicates: int  # records that the window held already
    late: int  # records older than the window when they came
    retracted: int  # records of replaced blocks, and replaced transactions
    evicted: int  # transfers dropped for `max_edges`


class Graph(Contents):
    """A directed multigraph over named nodes, changed by one thread.

    A transfer leaves once it is `window_seconds` older than the latest event, or, oldest arrival
    first, when there are more than `max_edges`. Other threads read while they hold `lock`; node
    numbers mean nothing once they let go of it, and no result may depend on their values.
    """

    def __init__(self, window_seconds: float = math.inf, max_edges: int = MAX_EDGES) -> None:
        super().__init__(Storage(window_seconds, min(max_edges, MAX_EDGES)))
        self.taken_back: list[TakenBack] = []  # by the open tick, or by the last `apply`
        self.journal: Callable[[Entry], None] | None = None  # hears of each run, without the lock
        self.needs: list[Need] | None = None  # a list in a graph that holds a part of the past
        self.role_changes = RoleChanges()
        self._node_sets: list[NodeSet] = []
        self.look_alikes = LookAlikes(self, self._storage)

    @classmethod
    def restore(
        cls, saved: StateArrays, window_seconds: float = math.inf, max_edges: int = MAX_EDGES
    ) -> Graph:
        """The graph that `saving` laid out."""
        graph, header = cls(window_seconds, max_edges), unpack(saved["header"], Header)
        graph.unit, graph._chain, graph.taken_back = header.unit, header.chain, header.taken_back
        load_saved(graph._storage, saved, header)
        return graph

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> Graph:
        """A graph to walk on, whose node numbers are the snapshot's."""
        graph = cls()
        load_snapshot(graph._storage, snapshot)
        return graph

    def empty_like(self) -> Graph:
        """A graph that keeps everything, and names nodes and trusts tokens as this one does."""
        graph = Graph()
        graph.unit, graph._storage.former_names = self.unit, self._storage.former_names
        graph._storage.assets.listed, graph.bridges = self._storage.assets.listed, self.bridges
        return graph

    def need(self, nodes: Array, shares: Array | float = 1.0, only_a_sample: bool = False) -> None:
        """Say that an answer depends on these nodes' histories: see `Need` and `archive.past`.

        The window has no more to give, and takes no notice.
        """
        if self.needs is not None:
            self.needs.append(Need(nodes.copy(), np.full(len(nodes), shares), only_a_sample))

    @contextmanager
    def optional_needs(self, share: float) -> Iterator[None]:
        """For a side question on which this share of the answer rests, which may be left open."""
        first = len(self.needs or ())
        yield
        if self.needs:
            own = self.needs[first:]
            self.needs[first:] = [
                Need(it.nodes, it.shares * share, it.only_a_sample, True) for it in own
            ]

    def edge_attribute(self, name: str) -> Array:
        """The attribute of each log row, float64; NaN where the input gave none."""
        return self._storage.edge_attribute(name)

    @property
    def attribute_names(self) -> Collection[str]:
        """The edge attributes that any row has had."""
        return self._storage.edge_attributes.keys()

    def has_attribute(self, name: str, rows: Array) -> Array:
        """For each log row, whether its attribute of that name is 1."""
        values = self._storage.edge_attributes.get(name)
        return np.zeros(len(rows), np.bool_) if values is None else values[rows] == 1

    def set_attribute(self, name: str, rows: Array) -> None:
        """Make it 1 for these log rows."""
        if len(rows):
            self.edge_attribute(name)[rows] = 1.0
            self.look_alikes.forget_verdicts()

    def vouch_for(self, contracts: Iterable[str]) -> None:
        """No transfer of these tokens is taken for forged, whatever their records say."""
        self._storage.assets.listed = frozenset(contracts)

    @property
    def vouched(self) -> frozenset[str]:
        """The contracts of `vouch_for`."""
        return self._storage.assets.listed

    @property
    def counters(self) -> Counters:
        return Counters(*(getattr(self._scalars, name) for name in Counters._fields))

    @counters.setter
    def counters(self, counters: Counters) -> None:
        for name, value in counters._asdict().items():
            setattr(self._scalars, name, value)

    @property
    def horizon(self) -> float:
        """No record later than this has left the window, by age or for `max_edges`."""
        return horizon_of(self._storage)

    def open_tick(self, shedding: bool = False) -> Tick:
        """The tick that holds the rows since the last `close_tick`."""
        rows = self.tick_start, self.log_end, self.log_start
        sizes = self.nodes, self.edges, self.transfers
        return Tick(*rows, self.clock, *sizes, self.next_serial, shedding)

    def close_tick(self) -> None:
        """Start the next tick at the end of the log."""
        self._scalars.fresh = self._scalars.end
        self.taken_back = []

    @property
    def sweep_row(self) -> int:
        """Where the walker's slow sweep goes on. It follows its row through a compaction."""
        return int(self._scalars.sweep)

    @sweep_row.setter
    def sweep_row(self, row: int) -> None:
        self._scalars.sweep = row

    def apply(self, batch: EventBatch) -> None:
        """Add the batch's records, and expire what they push out of the window."""
        self.taken_back = []
        for run in self.runs(batch):
            run.apply(len(run.batch))

    def runs(self, batch: EventBatch) -> Iterator[Run]:
        """The batch in runs, for a driver that stops between ticks."""
        staging.check(batch)
        self.unit = self.unit or batch.unit
        done = 0
        while done < len(batch):
            records = batch.slice(done, done + _RUN_RECORDS)
            records = records.slice(0, self._chain.run_length(records))
            yield (run := Run(self, self._storage, self._chain, records))
            run.end()
            done += len(records)

    def keep_only(self, since: float, until: float) -> None:
        """Remove the transfers outside this span of time, which includes both ends."""
        with self.lock:
            time, state = self.log.time[: self.log_end], self.log.state[: self.log_end]
            rows = np.flatnonzero(((time < since) | (time > until)) & (state != DEAD))
            if len(rows):
                remove_rows(self._storage.arrays, rows)

    def limit_rows(self, max_rows: int) -> None:
        """Change `max_edges` between two batches. The oldest rows over it are evicted at once."""
        with self.lock:
            self._storage.limit_rows(min(max_rows, MAX_EDGES))

    def rewind_clock(self, time: float) -> None:
        """Between two batches, forget all that is stamped after `time`, and go on from there."""
        with self.lock:
            forget_after(self._storage, time)

    def freeze(self) -> FrozenGraph:
        """The window as it stands, for another thread to read."""
        with self.lock:
            return FrozenGraph(self._storage, self._chain, self.unit, self.taken_back)

    def freeze_log(self) -> FrozenLog:
        """As `freeze`, but only what a snapshot needs."""
        with self.lock:
            return FrozenLog(self._storage)

    def snapshot(self) -> Snapshot:
        """The window with the transfers of each ordered pair added up."""
        return snapshot_of(self.freeze_log())

    def mark(self, names: Iterable[str], flag: int, on: bool = True) -> None:
        """Give or take away a `Role`, whether or not the names are in the window.

        `names` may be an Arrow column. Every role that a list gives covers an address in every
        asset. A zero address stays a service.
        """
        flag, names = int(flag), _sized(names)
        if flag == SERVICE and not on:
            names = [name for name in names if name not in ZERO_ADDRESSES]
        if not len(names):
            return
        with self.lock:
            nodes = self.intern(names)
            flags = self.adjacency.nodes["flags"]
            if flag & INHERITED:
                flags[nodes] |= NAMED * on
                nodes = np.append(nodes, self._in_other_assets(names)).astype(np.int32)
            flags[nodes] = flags[nodes] | flag if on else flags[nodes] & ~np.uint16(flag)
            if not on:
                self._storage.let_go(nodes)
            if flag & INHERITED:
                self.role_changes.add(names, flag, on)

    def intern(self, names: Iterable[str]) -> Array:
        """The number of each name, entering those that are new. Only a mark keeps it."""
        with self.lock:
            names = _sized(names)
            nodes, _ = look_up(self._storage.names, *encoded(names), create=False)
            return self._storage.intern(strings(names))[0] if (nodes < 0).any() else nodes

    def enter(self, names: Iterable[str]) -> Array:
        """As `intern`, for nodes that once had rows: each gets its asset and its roles again."""
        with self.lock:
            return self._storage.enter(strings(list(names)), {})[0]

    def take_changed_members(self) -> list[str]:
        """The nodes that were flagged CHANGED since the last call."""
        if not self._scalars.changed_members:
            return []
        with self.lock:
            nodes = self._storage.arrays.changed_members[: self._scalars.changed_members]
            self.adjacency.nodes["flags"][nodes] &= ~np.uint16(CHANGED)
            self._scalars.changed_members = 0
            return self.names(nodes)


def _sized(names: Iterable[str]) -> list[str] | pa.LargeStringArray:
    return names if isinstance(names, pa.LargeStringArray) else list(names)


class NodeSet:
    """Nodes that a detector has marked, for its kernels to test with `reading.is_in`.

    A member keeps its number even when it has no transfer left. The set is not saved with the
    graph: its owner saves the names, and adds them again.
    """

    def __init__(self, graph: Graph) -> None:
        self.members: Array = np.zeros(1, np.bool_)  # by node number; `add` may replace it
        self._graph = graph
        graph._node_sets.append(self)

    def has(self, nodes: Array) -> Array:
        """For each node number, whether it is a member. The number -1 is not."""
        return self.members.take(nodes, mode="clip") & (nodes >= 0) & (nodes < len(self.members))

    def add(self, names: Iterable[str]) -> None:
        """The names need not be in the window."""
        with self._graph.lock:
            self.add_nodes(self._graph.intern(names))

    def add_nodes(self, nodes: Array) -> None:
        """As `add`, by node number."""
        table = self._graph.adjacency.nodes
        if len(self.members) < len(table):
            self.members = grown(self.members, len(self.members), len(table))
        self.members[nodes] = True
        table["flags"][nodes] |= HELD

    def close(self) -> None:
        """Give the set up. Another one must hold all its members by now."""
        self._graph._node_sets.remove(self)

    def remove(self, names: Iterable[str]) -> None:
        """A name that is no member is passed over."""
        graph = self._graph
        with graph.lock:
            nodes, _ = look_up(graph._storage.names, *encoded(names), create=False)
            nodes = nodes[self.has(nodes)]
            self.members[nodes] = False
            for other in graph._node_sets:
                nodes = nodes[~other.has(nodes)]
            graph.adjacency.nodes["flags"][nodes] &= ~np.uint16(HELD)
            graph._storage.let_go(nodes)
