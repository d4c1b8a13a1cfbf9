"""Following the money of a layering flow, forwards to its cash-outs and back to its sources.

An address's other transfers belong to the flow when most of its money does. So the flow takes in
fresh addresses however small their amounts, and stops at anyone with an income of their own.
"""

from __future__ import annotations

import math

import numpy as np

from streamd import thresholds
from streamd.communities.flows.flow import Flow
from streamd.compute.kernels import Array, lean_kernel
from streamd.detectors.hops import is_router, may_carry, without_returns
from streamd.detectors.screen import Screen
from streamd.graph.reading import Window, entry_at, is_payment
from streamd.graph.services import are_services
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

READ = 2048  # of a member's latest transfers
_COINS_TRIED = 16  # of a member's receipts

# How a member has been followed, as the bits of `FlowState.followed`.
_FORWARDS, _BACKWARDS, _PASSED_ON = 1, 2, 4
_ONE_OCCASION = 8  # a source, for what it paid at about the same time
HOLDS_THE_HAUL = 16  # a source that pays it out in parts, for all that it pays


def onward(
    graph: Graph, flow: Flow, name: str, node: int, first_new_row: int, screen: Screen
) -> Transfers | None:
    """The transfers of a member that belong to the flow. It may have some of them already.

    None says that the member mostly handles the money of strangers, so that the flow ends there.
    """
    if not _has_paid(graph.window, node):
        return graph.transfers_at(node, 0)
    rows = graph.transfers_at(node, READ)
    rows = rows[(rows.weight > 0) & (rows.source != rows.target)]
    pays = rows.source == node
    if graph.have_coins(np.array([node])):
        return rows[_spending(graph, flow, rows, name, pays)]
    if not pays.any():
        return rows[pays]
    rows = without_returns(rows)
    pays, dust = rows.source == node, thresholds.FLOW_DUST * screen.typical(name)
    if _takes_from_the_public(flow, name, rows, pays, dust, screen):
        return None
    is_spent = flow.paid[name] >= (1 - thresholds.NEGLIGIBLE) * flow.received[name]
    if is_spent and _is_cash_out(flow, name):
        return rows[:0]  # whatever else it hands on is other people's
    before = flow.state.followed.get(name, 0)
    ways = before & ~_FORWARDS
    chosen = _forwards(flow, name, rows, pays)
    if chosen.any():
        ways |= _FORWARDS | _PASSED_ON * (name in flow.payments)
    elif _routes(graph.window, node):
        return None
    elif name in flow.payments and not _are_many(
        rows.target[_that_matter(rows, pays, dust)], screen
    ):
        is_main = _is_main_source(flow, name)
        is_devoted = flow.paid[name] >= thresholds.MAIN_SOURCE * rows.weight[pays].sum()
        if (is_main or is_devoted) and _pays_in_parts(flow, name, before):
            ways |= HOLDS_THE_HAUL
        elif is_main:
            ways |= _ONE_OCCASION
            wait = abs(rows.time - flow.payments[name][0].time)
            chosen = pays & (wait <= thresholds.SAME_OCCASION_SECONDS)
    if ways & HOLDS_THE_HAUL:
        chosen = pays.copy()
    if before & ways & (_FORWARDS | HOLDS_THE_HAUL):
        # The older ones are in already. Equal transfers of one moment must come together.
        chosen &= rows.time >= rows.time[rows.index >= first_new_row].min(initial=np.inf)
    until = _funded_until(flow, name, rows, pays, before)
    if until > -math.inf and not _is_cash_out(flow, name):
        ways |= _BACKWARDS
        receipts = _that_matter(rows, ~pays, dust) & (rows.time <= until)
        chosen |= receipts & ~are_services(graph, rows.source) if before & _BACKWARDS else receipts
    flow.state.followed[name] = ways
    return rows[chosen]


def is_settled(flow: Flow, name: str) -> bool:
    """Whether a member is followed as far as it will be, however much more it pays."""
    ways = flow.state.followed.get(name, 0)
    passes_on = ways & ~_BACKWARDS == _FORWARDS | _PASSED_ON
    return passes_on and (ways & _BACKWARDS != 0 or _is_cash_out(flow, name))


def _forwards(flow: Flow, name: str, rows: Transfers, pays: Array) -> Array:
    """Which rows pay on the flow's money, if that is most of what the member has."""
    receipts, oldest = flow.receipts.get(name, ()), rows.time.min()
    rested = flow.state.rested.get(name, 0.0)
    if not (receipts or rested):
        return np.zeros(len(rows), np.bool_)
    since = -math.inf if rested else min(each.time for each in receipts)
    lately, kept = flow.received[name], 0.0
    if since < oldest:  # the flow remembers what the window has forgotten
        lately = sum(each.weight for each in receipts if each.time >= oldest)
        spent = sum(each.weight for each in flow.payments.get(name, ()) if each.time < oldest)
        kept = max(rested + flow.received[name] - lately - spent, 0.0)
    later, had = pays & (rows.time >= since), kept + lately
    is_most = had >= thresholds.FLOW_SHARE * (kept + rows.weight[~pays].sum())
    return later & (is_most and had >= thresholds.FLOW_COVER * rows.weight[later].sum())


def _funded_until(flow: Flow, name: str, rows: Transfers, pays: Array, before: int) -> float:
    """The time up to which a member's receipts belong to the flow; -inf if it needs no more."""
    paid, received = rows.weight[pays].sum(), rows.weight[~pays].sum()
    has_other_money = flow.received[name] < (1 - thresholds.NEGLIGIBLE) * received
    if (
        before & _PASSED_ON
        and has_other_money
        and paid >= (1 - thresholds.CONDUIT_KEEPS) * received
    ):
        return math.inf  # a conduit of the flow is used again, for the money of another source
    if before & _BACKWARDS or flow.paid[name] < thresholds.FLOW_SHARE * max(paid, received):
        return -math.inf
    return max(each.time for each in flow.payments[name])


def _that_matter(rows: Transfers, among: Array, dust: float) -> Array:
    """Those `among` the rows that are neither dust, nor the smallest, negligible even together."""
    weights = np.sort(rows.weight[among])
    if not len(weights):
        return among
    sums = np.cumsum(weights)
    least = weights[np.searchsorted(sums, thresholds.NEGLIGIBLE * sums[-1])]
    return among & (rows.weight >= max(least, dust))


def _takes_from_the_public(
    flow: Flow, name: str, rows: Transfers, pays: Array, dust: float, screen: Screen
) -> bool:
    """Whether outsiders pay it so often that it is no go-between, however much the flow pays it.

    Anyone can send small sums to an address once it is known. So those that are small beside its
    other receipts count only if they came before the flow's money did.
    """
    if np.count_nonzero(~pays) <= thresholds.PRIVATE_RECEIPTS:
        return False
    came = min((each.time for each in flow.receipts.get(name, ())), default=-math.inf)
    earlier = ~pays & (rows.time < came) & (rows.weight >= dust)
    return _are_many(rows.source[earlier | _that_matter(rows, ~pays, dust)], screen)


def _are_many(counterparties: Array, screen: Screen) -> bool:
    """Whether more of these transfers are with outsiders than a private address has."""
    return int(np.count_nonzero(~screen.layered.has(counterparties))) > thresholds.PRIVATE_RECEIPTS


def _is_cash_out(flow: Flow, name: str) -> bool:
    """Whether it hands the flow's money to services. Strangers may use it too, as a broker."""
    payments = flow.payments.get(name, ())
    cashed = sum(each.weight for each in payments if each.target in flow.ends)
    return name in flow.receipts and cashed > thresholds.FLOW_SHARE * flow.paid[name]


def _is_main_source(flow: Flow, name: str) -> bool:
    put_in = flow.paid[name] - flow.received[name]
    return put_in > 0 and put_in >= thresholds.MAIN_SOURCE * flow.largest_payment


def _pays_in_parts(flow: Flow, name: str, before: int) -> bool:
    """Whether it has paid several members, as a thief does and a victim does not."""
    least = thresholds.NEGLIGIBLE * flow.paid[name]
    first, *rest = flow.payments[name]
    if before & _ONE_OCCASION:  # those payments are in the flow only for being near the first
        rest = [it for it in rest if abs(it.time - first.time) > thresholds.SAME_OCCASION_SECONDS]
    return sum(it.weight for it in rest if it.target != first.target) >= least


def _spending(graph: Graph, flow: Flow, rows: Transfers, name: str, pays: Array) -> Array:
    """Which of a member's rows spend a large coin of the flow, in haste and mostly on its own.

    Every coin is spent in the end, so the small ones and the resting ones are where it stops.
    """
    spends, times = np.zeros(len(rows), np.bool_), {t.time for t in flow.receipts.get(name, ())}
    if flow.received[name] >= thresholds.LARGE_COIN * flow.largest_payment and pays.any():
        earlier = rows[~pays & np.isin(rows.time, list(times))][-_COINS_TRIED:]
        held = np.array([flow.holds(each) for each in graph.describe(earlier)], np.bool_)
        _mark_spending(graph.window, earlier.index[held], rows.index, pays, spends)
    return spends & (flow.received[name] >= thresholds.FLOW_SHARE * rows.weight[spends].sum())


@lean_kernel
def _has_paid(window: Window, number: int) -> bool:
    node = window.adjacency.nodes[number]
    for rank in range(node.size - 1, max(node.size - READ, 0) - 1, -1):
        if is_payment(entry_at(window.adjacency, node, rank)):
            return True
    return False


@lean_kernel
def _routes(window: Window, number: int) -> bool:
    return is_router(window, number)


@lean_kernel
def _mark_spending(
    window: Window, receipts: Array, rows: Array, pays: Array, spends: Array
) -> None:
    for at in range(len(rows)):
        for receipt in receipts:
            spends[at] = spends[at] or (pays[at] and may_carry(window, receipt, rows[at]))
