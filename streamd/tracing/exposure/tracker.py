"""The tick of exposure: take back what was replaced, then follow what is new."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np

from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, pack, unpack
from streamd.graph.reading import Role
from streamd.graph.taking_back import TakenBack
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.exposure import saving
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Journal, Move
from streamd.tracing.exposure.recalling import Recalled, follow_on, follow_past
from streamd.tracing.exposure.run import follow, watched_check, watched_rows
from streamd.tracing.exposure.undoing import ROUNDING, Junction, restore_balances, undo
from streamd.tracing.exposure.whereabouts import Whereabouts, describe
from streamd.tracing.origins import are_origins
from streamd.tracing.records import Exposure
from streamd.tracing.settings import WatchSettings


@dataclass
class Followed:
    """What a tick did to watched money. Addresses are names."""

    taken_back: list[TakenBack] = field(default_factory=list)  # replaced records that had some
    started: list[str] = field(
        default_factory=list
    )  # new origins, followed from the window's start
    moves: dict[str, list[Move]] = field(default_factory=dict)  # the new ones, by origin
    undone: dict[str, list[Move]] = field(default_factory=dict)  # those that lost money, by origin


class _Progress(msgspec.Struct, frozen=True):
    seen_serials: int
    cases: list[tuple[str, ...]] = []  # format 2: the origins that were one case


class ExposureTracker:
    """Every watched address with a transfer is an origin, whose payments are followed."""

    def __init__(self, graph: Graph, settings: WatchSettings, role: Role = Role.WATCHED) -> None:
        """With another `role`, the addresses that have it stand in for the watched ones."""
        self._graph, self.holders, self.journal = graph, Holders(graph, settings, role), Journal()
        self.pending: list[str] = []  # newly watched, with transfers in earlier ticks
        self.lost = 0  # holders dropped for want of room, and runs that ran out of it
        self.recalled: list[Recalled] = []  # the pasts of newly watched ones, for the next tick
        self._seen_serials = np.zeros(1, np.int64)  # records below this came in earlier ticks
        self.check = watched_check(lambda: self.holders, self._seen_serials)

    def advance(self, first_row: int) -> tuple[Transfers, Followed] | None:
        """Follow watched money through the tick whose log rows start at `first_row`.

        Returns the tick's transfers of watched addresses and of holders, and what became of the
        money; None if the tick had nothing to do with either.
        """
        graph, holders, followed = self._graph, self.holders, Followed()
        seen, self._seen_serials[0] = int(self._seen_serials[0]), graph.next_serial
        if graph.taken_back:
            self._take_back(
                [each for each in graph.taken_back if each.serial < seen], first_row, followed
            )
        if holders.is_overfull:
            self.lost += int(np.count_nonzero(~(largest := holders.largest())))
            self._keep(largest)
        rows = watched_rows(graph, holders, int(first_row))
        if not (len(rows) or self.pending or self.recalled or followed.taken_back):
            return None
        nodes = np.stack([graph.log.source[rows], graph.log.target[rows]], axis=1).ravel()
        nodes, self.pending = np.append(nodes, graph.find_all(self.pending)).astype(np.int64), []
        nodes = nodes[nodes >= 0]
        is_origin = are_origins(graph, nodes, holders.role, holders.of)
        watched = graph.names(np.unique(nodes[is_origin]))
        followed.started = sorted(name for name in watched if name not in holders.of)
        self._hand_over(followed.started, followed)
        holders.make_room(len(followed.started))
        for move in follow(graph, holders, self.journal, rows, nodes, is_origin, first_row):
            followed.moves.setdefault(move.origin, []).append(move)
        self.lost += bool(holders.state.scalars[0]["truncated"])
        while self.recalled:
            self._adopt(self.recalled.pop(), followed)
        return Transfers.at(graph.log, rows[graph.is_edge(rows)]), followed

    def follows(self, name: str) -> bool:
        """Whether an address, or one node of it, is an origin."""
        return name in self.holders.first_at or name in self.holders.of

    def exposures_of(self, name: str) -> list[Exposure]:
        """Whose watched money an address has received, the most first."""
        return self.holders.exposures_of(name)

    def whereabouts(self, origins: Sequence[str], listed: int = 4) -> Whereabouts:
        """Where the money of these origins is."""
        return describe(self._graph, self.holders, origins, listed)

    def reconfigure(self, settings: WatchSettings) -> None:
        """Forget the money of addresses that are no longer watched, and note the new ones."""
        graph, holders = self._graph, self.holders
        holders.settings, records = settings, holders.records
        self._keep(graph.has_role(records["node"][records["origin"]], holders.role))
        table = graph.used_adjacency().nodes
        nodes = np.flatnonzero(table["flags"] & int(holders.role))
        nodes = nodes[table["size"][nodes] > 0]
        nodes = nodes[are_origins(graph, nodes, holders.role, holders.of)]
        self.pending = sorted(
            name
            for name, node in zip(graph.names(nodes), nodes.tolist(), strict=True)
            if name not in holders.of
            and (graph.transfers_at(node, graph.degree(node)).index < graph.tick_start).any()
        )

    def saved(self) -> StateArrays:
        """All that `load` needs."""
        progress = _Progress(int(self._seen_serials[0]))
        return {"progress": pack(progress), **saving.saved(self.holders, self.journal)}

    def load(self, saved: StateArrays) -> list[tuple[str, ...]]:
        """Take up what `saved` gave, in a new tracker. Returns format 2's cases."""
        saving.load(saved, self._graph, self.holders, self.journal)
        progress = _Progress(self._graph.next_serial)
        progress = unpack(saved["progress"], _Progress) if "progress" in saved else progress
        self._seen_serials[0] = progress.seen_serials
        self.reconfigure(self.holders.settings)
        return progress.cases

    def _adopt(self, past: Recalled, followed: Followed) -> None:
        """Replace what the window showed of some addresses' money by what their whole past does."""
        graph, holders, journal = self._graph, self.holders, self.journal
        # Rows that `max_edges` pushed out may share their time with some that are still there.
        edge = np.nextafter(graph.horizon, -np.inf) if graph.counters.evicted else graph.horizon
        before = follow_past(past, holders, edge)
        paid_before = {origin: before.holders.paid_by(origin) for origin in before.holders.of}
        coins = (coin for each in journal.unspent.values() for coin in each)
        after = follow_on(graph, before, {coin.transfer.id: coin.serial for coin in coins})
        started = [origin for origin in paid_before if origin not in holders.of]
        followed.started = sorted({*followed.started, *started})
        self._hand_over(started, followed)
        for origin in paid_before:
            of_tick = set(followed.moves.pop(origin, ()))
            told = [move for move in journal.moves.get(origin, ()) if move not in of_tick]
            whole = after.journal.moves.get(origin, [])
            known, standing = ({move.transfer for move in each} for each in (told, whole))
            if new := [move for move in whole if move.transfer not in known]:
                followed.moves[origin] = new
            if gone := [move for move in told if move.transfer not in standing]:
                followed.undone.setdefault(origin, []).extend(gone)
        origins = [holders.names[number] for number in holders.records["origin"].tolist()]
        self._keep(np.array([origin not in paid_before for origin in origins], np.bool_))
        for origin, paid in paid_before.items():
            holders.take_over(origin, paid)
        holders.join(after.holders)
        journal.add(move for moves in after.journal.moves.values() for move in moves)

    def _take_back(self, records: Sequence[TakenBack], first_row: int, followed: Followed) -> None:
        """Undo the exposure that these replaced records had caused."""
        holders, origins = self.holders, set[str]()
        for record in records:
            ends = {name for each in record.transfers for name in (each.source, each.target)}
            if touched := {origin for name in ends for origin in holders.at.get(name, ())}:
                origins |= touched
                followed.taken_back.append(record)
        paid = defaultdict[str, float](float)
        for transfer in (each for record in followed.taken_back for each in record.transfers):
            paid[transfer.source] += transfer.weight
            paid[transfer.target] -= transfer.weight
        serials = {record.serial for record in followed.taken_back}
        self._undo(origins, lambda _, serial: serial in serials, followed)
        for name in paid.keys() & holders.at.keys():
            restore_balances(self._graph, holders, name, paid[name], first_row)

    def _hand_over(self, started: Iterable[str], followed: Followed) -> None:
        """What a newly watched address paid is its own money from now on, and nobody else's."""
        names = {name for name in started if name in self.holders.at}
        origins = {origin for name in names for origin in self.holders.at[name]}
        self._undo(origins, lambda junction, _: junction[0] in names, followed)
        for name in sorted(names):
            self.journal.keep_coins([name], lambda _: False)

    def _undo(
        self, origins: Iterable[str], is_gone: Callable[[Junction, int], bool], followed: Followed
    ) -> None:
        """Call `undo` for each origin, and forget the holders that have then received nothing."""
        holders, emptied = self.holders, list[int]()
        for origin in sorted(origins):
            source, *others = holders.of[origin]
            least = ROUNDING**2 * holders.records["received"][source]
            if changed := undo(holders, self.journal, origin, is_gone):
                followed.undone.setdefault(origin, []).extend(changed)
                is_void = holders.records["received"][source] <= least
                emptied += [n for n in others if is_void or holders.paths[n] is None]
        if emptied:
            self._keep(~np.isin(np.arange(len(holders.names)), emptied))

    def _keep(self, keep: Array) -> None:
        holders, journal = self.holders, self.journal
        holders.keep(keep)
        for origin in [origin for origin in journal.moves if origin not in holders.of]:
            journal.replace(origin, [])
        journal.keep_coins(
            list(journal.unspent),
            lambda coin: coin.origin in holders.at.get(coin.transfer.target, ()),
        )
