"""Following the money of a layering flow, forwards to its cash-outs and back to its sources.

An address's other transfers belong to the flow when most of its money does. So the flow takes in
fresh addresses however small their amounts, and stops at anyone with an income of their own, unless
tours from there show that most of their dealings are with the flow all the same.
"""

from __future__ import annotations

import numpy as np

from streamd.communities.flows.flow import Flow
from streamd.compute.kernels import Array, lean_kernel
from streamd.detectors.hops import may_carry
from streamd.graph.reading import Window
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph, NodeSet
from streamd.walker.explore import TourPlan
from streamd.walker.settings import WalkerSettings
from streamd.walker.tours import WalkGraph, WalkLimits

_READ = 2048  # of a member's latest transfers
_MOST = 0.5
_KEEPS_NOTHING = 0.9
_OWN_RECEIPTS = 64  # as many transfers as a conduit may have in all
_MAIN_SOURCE = 0.25  # of the most that any member has paid
_SAME_OCCASION_SECONDS = 86_400.0
_COINS_TRIED = 16  # of a member's receipts
_LARGE_COIN = 0.01  # of the most that any member has paid

_TOURS = WalkerSettings(tour_length=12, tours_per_node=32, two_core=False)

_FORWARDS, _BACKWARDS, _PASSED_ON = 1, 2, 4


def onward(
    graph: Graph, flow: Flow, name: str, node: int, first_new_row: int, layered: NodeSet
) -> Transfers:
    """The transfers of a member that belong to the flow. It may have some of them already."""
    rows = graph.transfers_at(node, _READ)
    rows = rows[(rows.weight > 0) & (rows.source != rows.target)]
    pays, chosen = rows.source == node, np.zeros(len(rows), np.bool_)
    paid, received = flow.paid[name], flow.received[name]
    all_paid, all_received = rows.weight[pays].sum(), rows.weight[~pays].sum()
    receipts, payments = flow.receipts.get(name, []), flow.payments.get(name, [])
    before, ways = flow.state.followed.get(name, 0), 0
    if receipts and receipts[0].time < (oldest := rows.time.min(initial=np.inf)):
        received = sum(each.weight for each in receipts if each.time >= oldest)
    if graph.have_coins(np.array([node])):
        return rows[_spending(graph, flow, rows, name, pays)]
    if receipts and _is_busy(layered, rows, pays):
        return rows[chosen]
    if before & _PASSED_ON and all_paid >= _KEEPS_NOTHING * all_received > received:
        # A conduit of the flow is used again, for the money of another source.
        chosen |= ~pays & ~are_services(graph, rows.source)
    if receipts and (
        received >= _MOST * all_received or _keeps_company(graph, layered, node, pays)
    ):
        ways |= _FORWARDS | _PASSED_ON * bool(payments)
        chosen |= pays & (rows.time >= min(each.time for each in receipts))
        if before & _FORWARDS:
            # The older ones are in already. Equal transfers of one moment must come together.
            chosen &= ~pays | (
                rows.time >= rows.time[rows.index >= first_new_row].min(initial=np.inf)
            )
    if payments and paid >= _MOST * max(all_paid, all_received) and not before & _BACKWARDS:
        ways |= _BACKWARDS
        chosen |= ~pays & (rows.time <= max(each.time for each in payments))
    if payments and not ways & _FORWARDS and _is_main_source(flow, name):
        # What else it paid on the same occasion is the rest of the haul.
        chosen |= pays & (abs(rows.time - payments[0].time) <= _SAME_OCCASION_SECONDS)
    flow.state.followed[name] = ways | (before & (_BACKWARDS | _PASSED_ON))
    return rows[chosen]


def _is_busy(layered: NodeSet, rows: Transfers, pays: Array) -> bool:
    """Whether others pay it so often that it is no go-between, however much a flow pays it."""
    return int(np.count_nonzero(~layered.has(rows.source[~pays]))) > _OWN_RECEIPTS


def _keeps_company(graph: Graph, layered: NodeSet, node: int, pays: Array) -> bool:
    """Whether tours from a member with other income, which has paid someone, stay in the flow."""
    if not pays.any():
        return False
    plan = TourPlan(WalkGraph.of(graph, _TOURS), WalkLimits.of(_TOURS), _TOURS, key=0)
    tours = plan.walk(np.full(_TOURS.tours_per_node, node, np.int32), 0)
    visits = tours.visits[np.isfinite(tours.entropy)].ravel()
    visits = visits[visits != node]
    return 0 < _MOST * len(visits) <= int(np.count_nonzero(layered.has(visits)))


def _is_main_source(flow: Flow, name: str) -> bool:
    put_in = flow.paid[name] - flow.received[name]
    return put_in > 0 and put_in >= _MAIN_SOURCE * flow.largest_payment


def _spending(graph: Graph, flow: Flow, rows: Transfers, name: str, pays: Array) -> Array:
    """Which of a member's rows spend a large coin of the flow, in haste and mostly on its own.

    Every coin is spent in the end, so the small ones and the resting ones are where it stops.
    """
    spends, times = np.zeros(len(rows), np.bool_), {t.time for t in flow.receipts.get(name, ())}
    if flow.received[name] >= _LARGE_COIN * flow.largest_payment and pays.any():
        earlier = rows[~pays & np.isin(rows.time, list(times))][-_COINS_TRIED:]
        held = np.array([flow.holds(each) for each in graph.describe(earlier)], np.bool_)
        _mark_spending(graph.window, earlier.index[held], rows.index, pays, spends)
    return spends & (flow.received[name] >= _MOST * rows.weight[spends].sum())


@lean_kernel
def _mark_spending(
    window: Window, receipts: Array, rows: Array, pays: Array, spends: Array
) -> None:
    for at in range(len(rows)):
        for receipt in receipts:
            spends[at] = spends[at] or (pays[at] and may_carry(window, receipt, rows[at]))
