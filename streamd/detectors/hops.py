"""Whether an address passes money on: the steps that the detectors of flows share."""

from __future__ import annotations

import numpy as np

from streamd import thresholds
from streamd.compute.kernels import step, subroutine
from streamd.graph.coins import (
    Coins,
    has_outpoints,
    input_count,
    input_node,
    output_count,
    parent_of,
)
from streamd.graph.largest import largest_transfer
from streamd.graph.reading import (
    Window,
    deals_in_coins,
    entry_at,
    is_outgoing,
    is_payment,
    is_receipt,
    is_relay,
    is_walkable,
    pays_a_payer,
    rank_of_row,
    row_of,
    same_transaction,
)
from streamd.graph.services import ends_flow
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

TRANSFERS_READ = 1024  # an address with more, dust included, is not read as a go-between
_HOP_READ = 64  # of the payer's transfers, negligible ones included, for the receipt
_INPUTS_READ = _ROUTER_READ = 64


def routers_among(graph: Graph, transfers: Transfers) -> set[str]:
    """The addresses that pay within the transaction in which they are paid: contracts at work."""
    if graph.have_coins(transfers.source):  # where that is change
        return set()
    acts = transfers.transaction.tolist()
    paid = set(zip(transfers.target.tolist(), acts, strict=True))
    both = paid.intersection(zip(transfers.source.tolist(), acts, strict=True))
    return set(graph.names(node for node, act in both if act > 0))


def without_returns(transfers: Transfers) -> Transfers:
    """Without those that send a payer a negligible part of what it paid, such as a cent."""
    weights = transfers.weight
    if weights.min(initial=np.inf) >= thresholds.NEGLIGIBLE * weights.max(initial=0.0):
        return transfers
    payers, payees = transfers.source.astype(np.int64), transfers.target.astype(np.int64)
    pairs, places = np.unique([payers << 32 | payees, payees << 32 | payers], return_inverse=True)
    forth, back = places.reshape(2, -1)
    totals = np.bincount(forth, weights, len(pairs))
    return transfers[totals[forth] >= thresholds.NEGLIGIBLE * totals[back]]


@step
def is_end(window: Window, number: int) -> bool:
    """Whether money is lost from sight at this node: a service, or a relay."""
    relay = is_relay(window.adjacency.nodes[number])
    return relay or ends_flow(window.adjacency, window.log, number)


@subroutine
def is_router(window: Window, number: int) -> bool:
    """Whether a node is a contract that pays out other people's money as it is paid in.

    Most of its latest payments, by amount, share their transaction with a receipt.
    """
    log, node = window.log, window.adjacency.nodes[number]
    routed, paid, receipt, payment = 0.0, 0.0, -1, -1
    for rank in range(max(node.size - _ROUTER_READ, 0), node.size):
        entry = entry_at(window.adjacency, node, rank)
        row = row_of(entry)
        if is_payment(entry):
            is_routed = receipt >= 0 and same_transaction(log, receipt, row)
            paid, routed = paid + log.weight[row], routed + log.weight[row] * is_routed
            payment = -1 if is_routed else row
        elif is_receipt(entry):
            if payment >= 0 and same_transaction(log, payment, row):  # some pools pay first
                routed += log.weight[payment]
            receipt, payment = row, -1
    return 2 * routed > paid and not deals_in_coins(window.adjacency, window.coins, number)


@subroutine
def is_public(window: Window, number: int) -> bool:
    """Whether what a node pays is the money of strangers, who have nothing else in common."""
    return is_end(window, number) or is_router(window, number)


@step
def spends(coins: Coins, earlier: int, row: int) -> bool:
    """Whether the payer of log row `row` spent the coin that row `earlier` paid it."""
    tx = coins.log.payment[row]
    for index in range(min(input_count(coins, tx), _INPUTS_READ)):
        is_parent = parent_of(coins, tx, index)[0] == coins.log.payment[earlier] >= 0
        if is_parent and input_node(coins, tx, index) == coins.log.source[row]:
            return True
    return False


@step
def may_carry(window: Window, earlier: int, row: int) -> bool:
    """Whether a payment can hold the money of a receipt: it is later, or spends it in haste."""
    wait = window.log.time[row] - window.log.time[earlier]
    if has_outpoints(window.coins, window.log.payment[row]):
        return wait <= thresholds.COIN_HOLD_SECONDS and spends(window.coins, earlier, row)
    return wait >= 0


@step
def forwarded_receipt(window: Window, row: int) -> int:
    """The log row of a recent receipt of about the same amount that `row` passes on, or -1.

    A transaction with several outputs forwards nothing: its larger output is usually just change.
    """
    log, adjacency = window.log, window.adjacency
    tx, node = log.payment[row], adjacency.nodes[log.source[row]]
    if has_outpoints(window.coins, tx) and output_count(window.coins, tx) > 1:
        return -1
    rank, paid, passed = rank_of_row(adjacency, node, row), log.weight[row], 0
    for at in range(rank - 1, max(rank - _HOP_READ, 0) - 1, -1):
        entry = entry_at(adjacency, node, at)
        earlier = row_of(entry)
        weight = log.weight[earlier]
        fits = is_receipt(entry) and abs(paid - weight) <= thresholds.HOP_TOLERANCE * weight
        if fits and entry.neighbour != log.target[row] and may_carry(window, earlier, row):
            return earlier
        passed += abs(weight) >= thresholds.NEGLIGIBLE * paid
        if passed == thresholds.HOP_LOOK_BACK:
            break
    return -1


@subroutine
def _returned(window: Window, number: int, least: float) -> float:
    """How much of its receipts of at least `least` a node has sent back to their payers."""
    adjacency, weights, returned = window.adjacency, window.log.weight, 0.0
    node = adjacency.nodes[number]
    for rank in range(node.size):
        receipt = entry_at(adjacency, node, rank)
        if not is_receipt(receipt) or weights[row_of(receipt)] < least:
            continue
        received = paid = 0.0
        for at in range(node.size):
            entry = entry_at(adjacency, node, at)
            if entry.neighbour == receipt.neighbour:
                received += weights[row_of(entry)] * is_receipt(entry)
                paid += weights[row_of(entry)] * is_payment(entry)
        returned += weights[row_of(receipt)] * (1.0 if paid >= received else paid / received)
    return returned


@subroutine
def conduit_amount(window: Window, number: int) -> float:
    """What a conduit has received; 0 for any other node.

    A conduit has few receipts, has paid on nearly all of them and never more than it had, and has
    sent little back. It is neither a service nor a router.

    With coins that is true of nearly every address. There it must also spend in haste and on its
    own, and not make a payment with change: it sends all to one address, or divides it into large
    parts.
    """
    log, node = window.log, window.adjacency.nodes[number]
    if node.size > TRANSFERS_READ:
        return 0.0
    negligible = thresholds.NEGLIGIBLE * largest_transfer(window.adjacency, log, number)
    received = paid = moment = largest = second = 0.0
    receipt, receipts, has_coins, most = -1, 0, False, 1 + thresholds.CONDUIT_SLACK
    for rank in range(node.size):
        entry = entry_at(window.adjacency, node, rank)
        row = row_of(entry)
        if not is_walkable(entry):
            continue
        # Transfers of one moment may be listed in any order.
        is_overdrawn = log.time[row] != moment and paid > most * received + negligible
        if is_overdrawn or receipts > thresholds.PRIVATE_RECEIPTS:
            return 0.0
        moment, weight = log.time[row], log.weight[row]
        if not is_outgoing(entry):
            received += weight
            if weight >= negligible:
                receipt, receipts = row, receipts + 1
            continue
        if paid == 0 and has_outpoints(window.coins, log.payment[row]):
            has_coins = True
            if receipt < 0 or input_count(window.coins, log.payment[row]) > rank:
                return 0.0
            if not may_carry(window, receipt, row):
                return 0.0
        paid, largest, second = (
            paid + weight,
            max(largest, weight),
            max(second, min(largest, weight)),
        )
    if has_coins and 0 < second < thresholds.COIN_LARGE_PART * received:
        return 0.0
    is_balanced = (1 - thresholds.CONDUIT_KEEPS) * received <= paid <= most * received
    if not is_balanced or receipts > thresholds.PRIVATE_RECEIPTS or is_public(window, number):
        return 0.0
    is_two_way = pays_a_payer(window.adjacency, number)
    if is_two_way and _returned(window, number, negligible) > thresholds.CONDUIT_SLACK * received:
        return 0.0
    return received
