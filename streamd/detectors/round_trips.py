"""Money that went round once: cycles that run forward in time and roughly keep their amount.

Each new transfer is tried as the last hop, and the search goes backwards from its payer through
earlier transfers of a fitting amount. Where many payers fit, the amount proves nothing, so a path
is given up once the product of the choices along it passes `max_ambiguity`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta

from connectors.duration import Duration
from connectors.section import Positive, PositiveCount, Section, Share, duration
from streamd.compute.kernels import Array, lean_kernel, map_ranges, pasted_step, prefetch, step
from streamd.detectors.detector import Detector, DetectorContext, Proposal, Tick
from streamd.detectors.hops import spends
from streamd.graph.coins import Coins, has_outpoints
from streamd.graph.reading import (
    Adjacency,
    Log,
    Window,
    entry_at,
    in_core,
    is_edge,
    is_payment,
    is_receipt,
    is_relay,
    rank_of_row,
    request_entry,
    row_of,
    same_transaction,
)
from streamd.graph.services import ends_flow
from streamd.graph.ticks import Check
from streamd.thresholds import FITS_BY_CHANCE

_BEFORE = 1024  # a node's transfers that are read before the hop that left it ...
_AFTER = 64  # ... and after it, since a block is not in spend order
_BUDGET = 8192  # transfers read in one search
_GRAIN = 8192
_AHEAD = 8
_RESOLUTION_SECONDS = 1.0
_STAMP_SLACK = 7200.0  # seconds by which the stamp of a later block may be earlier
_LEVEL = np.dtype([("choices", "i4"), ("taken", "i4"), ("ambiguity", "i8")], align=True)


Hops = Annotated[int, Meta(ge=3, le=30)]


class CycleSettings(Section, frozen=True):
    """The `[cycles]` table."""

    enabled: bool = True
    min_hops: Hops = 3
    max_hops: Hops = 15
    max_loss: Annotated[float, Meta(ge=0, le=0.9)] = 0.05
    max_gain: Share = 0.01
    max_gap: Duration = duration("7d")
    max_ambiguity: PositiveCount = 8
    max_chance: Positive = 0.05  # cycles like it that unrelated payments would make in the window

    def __post_init__(self) -> None:
        if self.min_hops > self.max_hops:
            raise ValueError(f"min_hops {self.min_hops} is above max_hops {self.max_hops}")


class _Limits(NamedTuple):
    min_hops: int
    max_hops: int  # 0 if the search is off
    least: float  # of a hop's amount, as a share of the one before
    most: float
    max_gap: float
    max_ambiguity: int
    max_chance: float


class _Path(NamedTuple):
    """Depth 0 is the last hop; each further depth is a hop earlier."""

    levels: Array  # _LEVEL
    choices: Array  # (max_hops, max_ambiguity + 1) log rows
    nodes: Array  # the payer at each depth


class RoundTrips(Detector[CycleSettings]):
    name = "cycles"
    Settings = CycleSettings

    def __init__(self, settings: CycleSettings, context: DetectorContext) -> None:
        super().__init__(settings, context)
        self._limits = _Limits(
            settings.min_hops,
            settings.max_hops if settings.enabled else 0,
            1.0 - settings.max_loss,
            1.0 + settings.max_gain,
            float(settings.max_gap),
            settings.max_ambiguity,
            float(settings.max_chance),
        )

    def make_check(self) -> Check:
        own = self._limits, self._new_path()
        return Check(_next_cycle, lambda: own)

    def on_tick(self, tick: Tick) -> Iterator[Proposal]:
        if self.settings.enabled and tick.end > tick.first:
            for nodes in dict.fromkeys(self.ending_in(tick.first, tick.end)):
                yield Proposal(frozenset(self.graph.names(nodes)), round_trip=True)

    def ending_in(self, first: int, end: int) -> list[frozenset[int]]:
        """The nodes of each cycle whose last hop is among the log rows `first:end`."""
        threads = self.context.threads
        parts = map_ranges(
            lambda a, b: self._search(first + a, first + b), end - first, threads, _GRAIN
        )
        return [cycle for part in parts for cycle in part]

    def _search(self, row: int, end: int) -> list[frozenset[int]]:
        window, tick, path, cycles = self.graph.window, self.graph.open_tick(), self._new_path(), []
        while row := _next_cycle(window, tick._replace(first=row, end=end), (self._limits, path)):
            nodes = path.nodes.tolist()
            cycles.append(frozenset(nodes[: nodes.index(window.log.target[row - 1]) + 1]))
        return cycles

    def _new_path(self) -> _Path:
        hops, choices = self.settings.max_hops, self.settings.max_ambiguity + 1
        return _Path(
            np.empty(hops, _LEVEL), np.empty((hops, choices), np.int32), np.empty(hops, np.int32)
        )


@step
def _passes_money(window: Window, number: int) -> bool:
    node = window.adjacency.nodes[number]
    return (
        in_core(node) and not is_relay(node) and not ends_flow(window.adjacency, window.log, number)
    )


@step
def _nearby(adjacency: Adjacency, node: Any, row: int) -> tuple[int, int]:
    """The ranks of the node's transfers around a log row."""
    rank = rank_of_row(adjacency, node, row) if node.size > _AFTER else 0
    return max(rank - _BEFORE, 0), min(rank + _AFTER, node.size)


@step
def _may_have_started_it(window: Window, limits: _Limits, row: int) -> bool:
    """Whether the payee of the last hop ever sent enough. This spares most searches."""
    adjacency, log, _ = window
    node = adjacency.nodes[log.target[row]]
    least = log.weight[row] / limits.most ** (limits.max_hops - 1)
    most = log.weight[row] / limits.least ** (limits.max_hops - 1)
    low, high = _nearby(adjacency, node, row)
    for rank in range(high - 1, low - 1, -1):
        entry = entry_at(adjacency, node, rank)
        sent = row_of(entry)
        if not is_payment(entry):
            continue
        if least <= log.weight[sent] <= most and log.time[sent] <= log.time[row] + _STAMP_SLACK:
            return True
    return False


@step
def _fits(log: Log, limits: _Limits, earlier: int, row: int) -> bool:
    return (
        limits.least * log.weight[earlier] <= log.weight[row] <= limits.most * log.weight[earlier]
    )


@step
def _feeds(coins: Coins, limits: _Limits, earlier: int, row: int) -> bool:
    log = coins.log
    wait = log.time[row] - log.time[earlier]
    if not _fits(log, limits, earlier, row) or wait > limits.max_gap:
        return False
    if has_outpoints(coins, log.payment[row]):
        return spends(coins, earlier, row)
    return wait >= 0 and not same_transaction(log, row, earlier)


@pasted_step
def _expected_by_chance(
    window: Window, limits: _Limits, path: _Path, hops: int, age: float
) -> float:
    """How many cycles as quick as this one, and as steady in amount, unrelated payments would make.

    Any receipt of the origin could be the last hop. Each earlier hop then needs a receipt that fits
    in amount and comes in time, unless the coins show that it is the same money. The window
    spans `age` seconds.
    """
    (adjacency, log, coins), expected, longest = window, 1.0, _RESOLUTION_SECONDS
    for depth in range(1, hops):
        longest = max(longest, log.time[_hop(path, depth - 1)] - log.time[_hop(path, depth)])
    for depth in range(hops):
        row, receipts, fitting = _hop(path, depth), 0, 0
        if depth < hops - 1 and has_outpoints(coins, log.payment[row]):
            return 0.0
        node = adjacency.nodes[log.source[row]]
        low, high = _nearby(adjacency, node, row)
        for rank in range(low, high):
            entry = entry_at(adjacency, node, rank)
            if is_receipt(entry):
                receipts += 1
                fitting += _fits(log, limits, row_of(entry), row)
        if depth == hops - 1:
            expected *= receipts
        else:
            in_time = min(longest / max(age, _RESOLUTION_SECONDS), 1.0)
            expected *= (fitting - 1 + FITS_BY_CHANCE * receipts) * in_time
    return expected


@step
def _hop(path: _Path, depth: int) -> int:
    return path.choices[depth, path.levels[depth].taken - 1]


@pasted_step
def _list_choices(window: Window, limits: _Limits, path: _Path, depth: int, row: int) -> int:
    """List the latest fitting transfer from each payer, at `depth`; returns the transfers read."""
    adjacency, log, coins = window
    node, level = adjacency.nodes[log.source[row]], path.levels[depth]
    allowed = limits.max_ambiguity // path.levels[depth - 1].ambiguity
    level.choices = level.taken = 0
    low, high = _nearby(adjacency, node, row)
    for rank in range(high - 1, low - 1, -1):
        entry = entry_at(adjacency, node, rank)
        earlier = row_of(entry)
        if not is_receipt(entry):
            continue
        if not _feeds(coins, limits, earlier, row):
            continue
        new = _passes_money(window, entry.neighbour)
        for at in range(level.choices):
            new &= log.source[path.choices[depth, at]] != entry.neighbour
        for at in range(depth):
            new &= path.nodes[at] != entry.neighbour
        if new:
            path.choices[depth, level.choices] = earlier
            level.choices += 1
            if level.choices > allowed:
                level.choices = 0
                break
    level.ambiguity = path.levels[depth - 1].ambiguity * level.choices
    return high - low


@pasted_step
def _ends_cycle(window: Window, limits: _Limits, path: _Path, row: int, age: float) -> bool:
    """A depth-first search, which leaves the cycle's nodes in `path.nodes`."""
    log = window.log
    origin, depth, work = log.target[row], 0, 0
    path.choices[0, 0] = row
    path.levels[0].choices, path.levels[0].taken, path.levels[0].ambiguity = 1, 0, 1
    while depth >= 0 and work < _BUDGET:
        level = path.levels[depth]
        if level.taken == level.choices:
            depth -= 1
            continue
        hop = path.choices[depth, level.taken]
        level.taken += 1
        path.nodes[depth] = log.source[hop]
        if log.source[hop] == origin:
            if depth + 1 >= limits.min_hops:
                chance = _expected_by_chance(window, limits, path, depth + 1, age)
                if chance <= limits.max_chance:
                    return True
        elif depth + 1 < limits.max_hops:
            depth += 1
            work += _list_choices(window, limits, path, depth, hop)
    return False


@lean_kernel
def _next_cycle(window: Window, tick: Tick, own: tuple[_Limits, _Path]) -> int:
    """The row after the tick's first one that ends a cycle, or 0.

    The path's nodes are then the cycle's, up to that row's payee.
    """
    adjacency, nodes, log = window.adjacency, window.adjacency.nodes, window.log
    (limits, path), first, end = own, tick.first, tick.end
    if limits.max_hops == 0 or first == end:
        return 0
    age = tick.clock - log.time[min(tick.log_start, first)]
    for row in range(first, end):
        for column in (log.source, log.target):
            prefetch(nodes, column[min(row + 2 * _AHEAD, end - 1)])
            request_entry(adjacency, nodes[column[min(row + _AHEAD, end - 1)]], 0)
        if not is_edge(log, row) or log.weight[row] == 0:
            continue
        if not _passes_money(window, log.source[row]):
            continue
        if not _passes_money(window, log.target[row]):
            continue
        if _may_have_started_it(window, limits, row) and _ends_cycle(
            window, limits, path, row, age
        ):
            return row + 1
    return 0
