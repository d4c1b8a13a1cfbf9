"""One pass over a tick's transfers, for all the detectors of flows.

It picks the few transfers that are worth a closer look, and measures what is ordinary in this
window: the typical amount, and how often money is passed on anyway. Every threshold of those
detectors is relative to these, and none to a currency.
"""

from __future__ import annotations

import math
import statistics
from typing import Any

import numpy as np

from streamd.compute.kernels import Array, lean_kernel, pasted_step, prefetch, step
from streamd.compute.serialization import StateArrays, pack, unpack
from streamd.detectors.fans import FANS, fan_chance, fan_shapes
from streamd.detectors.forwarding import (
    MOST_HOPS,
    RECEIPTS_READ,
    chain_hops,
    ends_chain,
    go_betweens,
)
from streamd.detectors.hops import conduit_amount, forwarded_receipt, is_end
from streamd.graph.reading import (
    Adjacency,
    Window,
    entry_at,
    in_main_asset,
    is_edge,
    is_in,
    is_payment,
    rank_of_row,
    request_entry,
    row_at,
    row_of,
)
from streamd.graph.ticks import LARGE_TICK, Check, Tick
from streamd.graph.window import Graph, NodeSet
from streamd.thresholds import (
    FAN_COUNTERPARTIES,
    FAN_DUST,
    FAN_FACTOR,
    FAN_LARGE_SHARE,
    FANS_AT_RANDOM,
)

_SAMPLES = 512  # amounts, spread over the window
_OTHER_SAMPLES, _LEAST_SAMPLES, _OTHER_ASSETS = 63, 9, 1000
_REPEAT_LOOK_BACK = 256
_AHEAD = 8
_REQUESTED = 8  # of a payer's latest transfers
_UNKNOWN_AMOUNTS = 0.0, math.inf

_FORWARDED, _CONDUITS, _FANS, _GROWING, _SERVICES, _SAMPLED = range(6)
# A checkpoint holds this as bytes, and an older one only its first fields: add new ones last.
_COUNTS = np.dtype(
    [
        ("transfers", "f8"),  # seen lately, and of those
        ("forwarded", "f8"),
        ("conduits", "f8"),
        ("unsampled", "i8"),  # transfers since the last sample
        ("samples", "i8"),  # ever taken
        ("median_at", "i8"),  # how many there were when the median was last found
        ("median", "f8"),
        ("large", "f8"),  # the least of the `FAN_LARGE_SHARE` largest amounts
        ("busy", "f8"),  # see `_look_for_fan`
        ("sudden", "f8"),
        ("sweeps", "f8"),  # of the `conduits`, those that paid a service
        ("twos", "f8"),  # of the `conduits`, those that made a tree of two, and of three
        ("threes", "f8"),
    ],
    align=True,
)
# The fewest hops of a chain, and go-betweens of a scatter-gather; 0 if that detector is off.
_FORWARDING = np.dtype([("hops", "i8"), ("go_betweens", "i8")])


class Screen:
    """After `update`, these hold log rows or nodes of the tick, in its order."""

    forwarded: Array  # rows that pass on a receipt, and complete a chain or a scatter-gather
    conduits: Array  # payers that have just become conduits, and are in no layering flow
    fans: Array  # nodes that have a new counterparty, and may be the centre of a fan
    growing: Array  # payers and payees that are in a layering flow
    services: Array  # likely services that were the centre of a fan

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # Kept up by whoever joins patterns into flows.
        self.layered = NodeSet(graph)  # the members of layering flows
        self.centres = NodeSet(graph)  # of fans and gatherings
        self._state, self._amounts = np.zeros(1, _COUNTS), np.zeros(_SAMPLES)
        self._counts = self._state[0]
        self._fans = np.zeros(1, FANS)
        self.fan_rules = self._fans["rules"][0]  # each detector of fans enters its own
        self._forwarding = np.zeros(1, _FORWARDING)
        self.forwarding_rules = self._forwarding[0]  # likewise
        self._scratch = np.empty(MOST_HOPS, np.int64), np.empty((RECEIPTS_READ, 2), np.int64)
        self._judged: list[tuple[int, str, float, int]] | None = None
        self._other_amounts: dict[str, list[float]] = {}  # by asset, the least recent first
        self._found, self._sizes = np.empty((6, 2 * LARGE_TICK), np.int32), np.zeros(6, np.int64)
        self.check = Check(_screen, self._arrays)

    def _arrays(self) -> tuple[Array, ...]:
        marks = self.layered.members, self.centres.members
        state = self._state, self._fans, self._forwarding, self._amounts
        return *marks, *state, self._found, self._sizes, *self._scratch

    def update(self, tick: Tick, is_screened: bool = False) -> None:
        """Screen the tick's rows, unless `check` has just done that."""
        graph, counts = self._graph, self._counts
        if self._found.shape[1] < 2 * (tick.end - tick.first):
            self._found = np.empty((6, 4 * (tick.end - tick.first)), np.int32)
        if not is_screened:
            self.check.ask(graph.window, tick)
        found, self._judged = self._found, None
        self.forwarded, self.conduits, self.fans, self.growing, self.services, sampled = (
            found[kind, :size] for kind, size in enumerate(self._sizes.tolist())
        )
        taken = int(counts["samples"])
        if _median_is_due(taken, int(counts["median_at"])):
            counts["median_at"] = taken
            counts["median"], counts["large"] = _median_and_large(self._amounts[:taken])
        if len(sampled):
            self._sample_other_assets(sampled)

    def typical(self, name: str) -> float:
        """The median transfer in a node's asset; 0 where there have been too few to say."""
        if asset := self._graph.asset_of(name):
            amounts = self._other_amounts.get(asset, ())
            return statistics.median(amounts) if len(amounts) >= _LEAST_SAMPLES else 0.0
        return float(self._counts["median"])

    def judged_fans(self) -> list[tuple[int, str, float, int]]:
        """Each of `fans` with its name, its asset's median transfer, and its `fan_shapes`."""
        if self._judged is None:
            graph, self._judged = self._graph, []
            names = graph.names(self.fans) if len(self.fans) else ()
            for node, name in zip(self.fans.tolist(), names, strict=True):
                amounts = float(self._counts["median"]), float(self._counts["large"])
                if asset := graph.asset_of(name):
                    sample = self._other_amounts.get(asset, ())
                    is_known = len(sample) >= _LEAST_SAMPLES
                    amounts = _median_and_large(np.array(sample)) if is_known else _UNKNOWN_AMOUNTS
                shapes = _judge_fan(graph.window, node, self._fans, amounts)
                self._judged.append((node, name, amounts[0], shapes))
        return self._judged

    def share_above(self, amount: float, name: str = "") -> float:
        """The share of transfers that are as large, in a node's asset or the main one; never 0."""
        if asset := self._graph.asset_of(name):
            amounts = np.array(self._other_amounts.get(asset, ()))
        else:
            amounts = self._amounts[: self._counts["samples"]]
        return (np.count_nonzero(amounts >= amount) + 1) / (len(amounts) + 1)

    @property
    def forwarding_rate(self) -> float:
        """The share of recent transfers that passed on a receipt."""
        return float((self._counts["forwarded"] + 1) / (self._counts["transfers"] + 100))

    @property
    def conduit_rate(self) -> float:
        """The share of recent transfers that made their payer a conduit."""
        return float((self._counts["conduits"] + 1) / (self._counts["transfers"] + 100))

    @property
    def relay_rate(self) -> float:
        """As `conduit_rate`, without the conduits that paid a service, as deposit addresses do."""
        relays = self._counts["conduits"] - self._counts["sweeps"]
        return float((relays + 1) / (self._counts["transfers"] + 100))

    @property
    def branching_rate(self) -> float:
        """How often a tree of two conduits has lately gained a third; at first, a quarter.

        An exchange's deposits make many conduits and hardly any trees, so it can be far below what
        the other rates suggest.
        """
        return float((self._counts["threes"] + 1) / (self._counts["twos"] + 4))

    def count_trees(self, twos: int, threes: int) -> None:
        """The tick's new conduits have made so many trees of two conduits, and of three."""
        self._counts["twos"] += twos
        self._counts["threes"] += threes

    def saved(self) -> StateArrays:
        state = self._state.view(np.uint8).copy()
        return {
            "counts": state,
            "amounts": self._amounts.copy(),
            "other": pack(self._other_amounts),
        }

    def load(self, saved: StateArrays) -> None:
        self._state.view(np.uint8)[: len(saved["counts"])] = saved["counts"]
        self._amounts[:] = saved["amounts"]
        self._counts["large"] = self._counts["large"] or math.inf  # until the next median
        self._other_amounts = unpack(saved["other"], dict[str, list[float]])

    def _sample_other_assets(self, rows: Array) -> None:
        graph, table = self._graph, self._other_amounts
        names, amounts = graph.names(graph.log.source[rows]), graph.log.weight[rows].tolist()
        for asset, amount in zip(map(graph.asset_of, names), amounts, strict=True):
            table[asset] = [*table.pop(asset, ()), amount][-_OTHER_SAMPLES:]
            if len(table) > _OTHER_ASSETS:
                del table[next(iter(table))]


def _median_and_large(amounts: Array) -> tuple[float, float]:
    ranked = np.sort(amounts)
    return float(ranked[len(ranked) // 2]), float(ranked[int((1 - FAN_LARGE_SHARE) * len(ranked))])


@lean_kernel
def _median_is_due(samples: int, median_at: int) -> bool:
    return 16 * (samples - median_at) > min(samples, _SAMPLES)


@lean_kernel
def least_fan(edges: int, nodes: int) -> int:
    """The fewest counterparties that are many for this window, and that chance gives to few."""
    mean = edges / max(nodes, 1)
    least = max(FAN_COUNTERPARTIES, math.ceil(FAN_FACTOR * mean))
    # This far above the mean, a Poisson tail is less than a third more than its first term.
    while edges and _log_poisson(least, mean) > math.log(FANS_AT_RANDOM / nodes):
        least += 1
    return least


@step
def _log_poisson(count: int, mean: float) -> float:
    return count * math.log(mean) - mean - math.lgamma(count + 1)


@step
def _add(found: Array, sizes: Array, kind: int, value: int) -> None:
    found[kind, sizes[kind]] = value
    sizes[kind] += 1


@step
def _request_latest(window: Window, node: Any) -> None:
    """Ask for the rows of a payer's latest transfers, which lie all over the log."""
    for rank in range(max(node.size - _REQUESTED, 0), node.size):
        row = row_at(window.adjacency, node, rank)
        prefetch(window.log.weight, row)
        prefetch(window.log.time, row)
        prefetch(window.log.state, row)


@step
def _is_last_payment(adjacency: Adjacency, node: Any, row: int) -> bool:
    for rank in range(node.size - 1, max(node.size - _REPEAT_LOOK_BACK, 0) - 1, -1):
        entry = entry_at(adjacency, node, rank)
        if is_payment(entry):
            return row_of(entry) == row
    return False


@step
def _is_first_in_tick(window: Window, node: Any, row: int, first: int) -> bool:
    """Whether no row from `first` to before `row` moved money to or from the node."""
    for rank in range(rank_of_row(window.adjacency, node, row) - 1, -1, -1):
        earlier = row_at(window.adjacency, node, rank)
        if earlier < first:
            break
        if is_edge(window.log, earlier) and window.log.weight[earlier] != 0:
            return False
    return True


@step
def _new_counterparties(window: Window, node: Any, row: int, dust: float) -> int:
    """How many the node has met from `row` on, with more than dust."""
    adjacency, met = window.adjacency, 0
    for rank in range(rank_of_row(adjacency, node, row), node.size):
        entry = entry_at(adjacency, node, rank)
        if is_edge(window.log, row_of(entry)) and window.log.weight[row_of(entry)] > dust:
            met += 1
            for at in range(rank - 1, max(rank - _REPEAT_LOOK_BACK, 0) - 1, -1):
                earlier = entry_at(adjacency, node, at)
                is_same = earlier.neighbour == entry.neighbour
                if is_same and window.log.weight[row_of(earlier)] > dust:
                    met -= 1
                    break
    return met


@pasted_step
def _look_for_fan(
    window: Window, number: int, row: int, counts: Any, fans: Any, centres: Array
) -> bool:
    """Whether a busy node, whose first row of the tick this is, may be the centre of a fan now.

    It also counts the busy nodes. Each adds 1 / its transfers for each new counterparty, so about
    1 in all while it is in the window.
    """
    node = window.adjacency.nodes[number]
    amounts = (counts.median, counts.large) if in_main_asset(node) else _UNKNOWN_AMOUNTS
    met = _new_counterparties(window, node, row, FAN_DUST * amounts[0])
    if met == 0:
        return False
    chance, is_sudden = fan_chance(window, number, fans, amounts)
    counts.busy += met / node.size
    counts.sudden += is_sudden * met / node.size
    fans.busy += met / node.size
    fans.sudden += is_sudden * met / node.size
    if amounts[0] > 0:
        return fan_shapes(window, number, fans, chance, amounts[0]) != 0
    # Only Python knows the amounts of other assets. They are asked about each time that the node's
    # counterparties have doubled, if its timing alone is not striking.
    has_doubled = (node.pairs - met) ^ node.pairs > node.pairs - met
    is_asked = has_doubled or is_in(centres, window.adjacency, number)
    for shape in range(len(fans.rules)):
        is_asked |= chance <= fans.rules[shape].max_chance
    return is_asked


@lean_kernel
def _judge_fan(window: Window, number: int, fans: Array, amounts: tuple[float, float]) -> int:
    chance, _ = fan_chance(window, number, fans[0], amounts)
    return fan_shapes(window, number, fans[0], chance, amounts[0])


@pasted_step
def _keep_completing(
    window: Window, hops: int, least: int, found: Array, sizes: Array, scratch: tuple[Array, Array]
) -> None:
    """Drop the forwarded rows that end no chain of `hops`, and no gathering of `least`."""
    listed = sizes[_FORWARDED]
    sizes[_FORWARDED] = 0
    for at in range(listed):
        row = found[_FORWARDED, at]
        is_chain = 0 < hops <= MOST_HOPS and ends_chain(window, row, hops, scratch[0])
        if is_chain or (least > 0 and go_betweens(window, row, least, scratch[1]) > 0):
            _add(found, sizes, _FORWARDED, row)


@lean_kernel
def _screen(window: Window, tick: Tick, arrays: tuple[Array, ...]) -> int:
    """Returns whether it has found anything, or the median is due."""
    layered, centres, state, fan_state, forwarding, amounts, found, sizes, chain, gathered = arrays
    first, end, held, head = tick.first, tick.end, tick.transfers, tick.log_start
    many = least_fan(tick.edges, tick.nodes)
    log, adjacency, nodes, counts = window.log, window.adjacency, window.adjacency.nodes, state[0]
    for kind in range(len(sizes)):
        sizes[kind] = 0
    while head < first and not is_edge(log, head):
        head += 1
    fans = fan_state[0]
    fans.start, fans.now, fans.least = log.time[head], tick.clock, many
    in_window = min(held / max(counts.transfers, 1.0), 1.0)
    fans.busy, fans.sudden = in_window * counts.busy, in_window * counts.sudden
    for row in range(first, end):
        for column in (log.source, log.target):
            prefetch(nodes, column[min(row + 2 * _AHEAD, end - 1)])
        request_entry(adjacency, nodes[log.source[min(row + _AHEAD, end - 1)]], 0)
        _request_latest(window, nodes[log.source[min(row + _AHEAD // 2, end - 1)]])
        if not is_edge(log, row) or log.weight[row] == 0:
            continue
        source, target = log.source[row], log.target[row]
        counts.transfers += 1
        counts.unsampled += 1
        if counts.unsampled > held // _SAMPLES:
            counts.unsampled = 0
            if not in_main_asset(nodes[source]):
                _add(found, sizes, _SAMPLED, row)
            else:
                amounts[counts.samples % _SAMPLES] = log.weight[row]
                counts.samples += 1
        for number in (source, target):
            node = nodes[number]
            if is_in(layered, adjacency, number):
                _add(found, sizes, _GROWING, number)
            elif node.pairs >= many and _is_first_in_tick(window, node, row, first):
                if is_end(window, number):
                    if is_in(centres, adjacency, number):
                        _add(found, sizes, _SERVICES, number)
                elif _look_for_fan(window, number, row, counts, fans, centres):
                    _add(found, sizes, _FANS, number)
        payer = nodes[source]
        if payer.size < 2 or is_in(layered, adjacency, source):
            continue
        if forwarded_receipt(window, row) >= 0 and not is_end(window, source):
            counts.forwarded += 1
            _add(found, sizes, _FORWARDED, row)
        if _is_last_payment(adjacency, payer, row) and conduit_amount(window, source) > 0:
            counts.conduits += 1
            counts.sweeps += is_end(window, target)
            _add(found, sizes, _CONDUITS, source)
    if counts.transfers > 2 * held + 100:
        counts.transfers /= 2
        counts.forwarded /= 2
        counts.conduits /= 2
        counts.sweeps /= 2
        counts.twos /= 2
        counts.threes /= 2
        counts.busy /= 2
        counts.sudden /= 2
    if sizes[_FORWARDED] > 0:
        rules, rate = forwarding[0], (counts.forwarded + 1) / (counts.transfers + 100)
        hops = chain_hops(rules.hops, rate, held) if rules.hops > 0 else 0
        _keep_completing(window, hops, rules.go_betweens, found, sizes, (chain, gathered))
    has_work = _median_is_due(counts.samples, counts.median_at)
    for size in sizes:
        has_work |= size > 0
    return has_work
