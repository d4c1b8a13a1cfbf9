"""An address that suddenly deals with many new counterparties: fan-in, fan-out, gather-scatter."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from connectors.duration import Duration
from connectors.section import Positive, duration
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.randomness import mix
from streamd.detectors.detector import Detector, DetectorSection, Pattern, Tick
from streamd.findings.records import Shape
from streamd.graph.reading import (
    Window,
    entry_at,
    is_outgoing,
    is_walkable,
    row_of,
    same_transaction,
)
from streamd.thresholds import FAN_SIZEABLE, GATHER_SCATTER_IN_ORDER, GATHER_SCATTER_SIDE

_READ = 2048  # of the address's latest transfers
IN, OUT = 0, 1

# Of one address. Counterparties count once for each transaction, so a batch is no burst.
BURST = np.dtype(
    [
        ("new", "i8", 2),  # counterparties first met within the span, IN and OUT
        ("old", "i8", 2),  # and before it
        ("amount", "f8", 2),  # dealt with the new ones
        ("in_order", "i8"),  # pairs of a new payer and a new payee in which the payer came first
    ],
    align=True,
)


class BurstSettings(DetectorSection, frozen=True):
    """The table of `fan_in`, `fan_out` or `gather_scatter` under `[detectors]`."""

    span: Duration = duration("10d")  # within which the new counterparties come
    min_rise: Positive = 3.0  # times the rate at which the address met new ones before


class BurstDetector(Detector[BurstSettings], ABC):
    Settings = BurstSettings
    shape: ClassVar[Shape]
    sides: ClassVar[tuple[int, ...]]  # whose transfers make up the pattern

    @abstractmethod
    def fits(self, bursts: Array, least: int) -> Array:
        """For (n,) BURST, whether each has this shape. `least` counterparties are unusual."""

    def on_tick(self, tick: Tick) -> Iterator[Pattern]:
        graph, screen, span = self.graph, self.context.screen, float(self.settings.span)
        if not (len(screen.fans) and self.settings.enabled):
            return
        since = graph.clock - span
        if span not in screen.bursts:
            nodes = np.fromiter(dict.fromkeys(screen.fans.tolist()), np.int32)
            bursts = np.zeros(len(nodes), BURST)
            _measure(self.graph.window, nodes, since, np.empty(2 * _READ, np.int32), bursts)
            screen.bursts[span] = nodes, bursts
        nodes, bursts = screen.bursts[span]
        least, sides = screen.least_fan, list(self.sides)
        if not len(fitting := np.flatnonzero(self.fits(bursts, least))):
            return
        columns = (bursts[key][:, sides].sum(axis=1) for key in ("new", "old", "amount"))
        totals = np.column_stack([*columns]).tolist()
        for at in fitting.tolist():
            (centre,), (new, old, amount) = graph.names(nodes[at : at + 1]), totals[at]
            if amount < FAN_SIZEABLE * least * screen.typical(centre):
                continue
            rows = graph.transfers_at(nodes[at], _READ)
            if new * max(since - rows.time[0], span) < self.settings.min_rise * old * span:
                continue
            paid = rows.source == nodes[at]
            others = np.where(paid, rows.target, rows.source)
            chosen = np.where(paid, OUT in sides, IN in sides)
            chosen &= (rows.weight > 0) & (others != nodes[at])
            if len(earlier := others[rows.time < since]):
                chosen &= ~np.isin(others, earlier)
            yield Pattern(self.shape, rows[chosen], centre)


@step
def _is_first(seen: Array, size: int, number: int) -> bool:
    """Enter a node in the hash set `seen[:size]`."""
    at = np.int64(mix(number) & np.uint64(size - 1))
    while seen[at] >= 0 and seen[at] != number:
        at = (at + 1) & (size - 1)
    is_first, seen[at] = seen[at] < 0, number
    return is_first


@lean_kernel
def _measure(window: Window, nodes: Array, since: float, seen: Array, bursts: Array) -> None:
    log = window.log
    for at in range(len(nodes)):
        node, burst, last = window.adjacency.nodes[nodes[at]], bursts[at], -1
        size = 2
        while size < min(2 * node.size, len(seen)):
            size *= 2
        for slot in range(size):
            seen[slot] = -1
        for rank in range(max(node.size - _READ, 0), node.size):
            entry = entry_at(window.adjacency, node, rank)
            row, side = row_of(entry), OUT if is_outgoing(entry) else IN
            if not is_walkable(entry) or not _is_first(seen, size, entry.neighbour):
                continue
            counts, last = last < 0 or not same_transaction(log, row, last), row
            if log.time[row] < since:
                burst.old[side] += counts
            elif log.weight[row] > 0:
                burst.new[side] += counts
                burst.amount[side] += log.weight[row]
                burst.in_order += side * counts * burst.new[IN]


class FanIn(BurstDetector):
    """An address that suddenly is paid by many addresses that it never dealt with."""

    name = "fan_in"
    shape, sides = "fan-in", (IN,)

    def fits(self, bursts: Array, least: int) -> Array:
        new = bursts["new"]
        return (new[:, IN] >= least) & (new[:, IN] >= 3 * new[:, OUT])


class FanOut(BurstDetector):
    """An address that suddenly pays many addresses that it never dealt with."""

    name = "fan_out"
    shape, sides = "fan-out", (OUT,)

    def fits(self, bursts: Array, least: int) -> Array:
        new = bursts["new"]
        return (new[:, OUT] >= least) & (new[:, OUT] >= 3 * new[:, IN])


class GatherScatter(BurstDetector):
    """An address that collects from many new payers, and then pays many new payees."""

    name = "gather_scatter"
    shape, sides = "gather-scatter", (IN, OUT)

    def fits(self, bursts: Array, least: int) -> Array:
        payers, payees = bursts["new"][:, IN], bursts["new"][:, OUT]
        in_order = bursts["in_order"] >= GATHER_SCATTER_IN_ORDER * payers * payees
        both = np.minimum(payers, payees) >= GATHER_SCATTER_SIDE
        return in_order & both & (payers + payees > least + 1)
