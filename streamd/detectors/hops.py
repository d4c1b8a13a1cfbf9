"""Whether an address passes money on: the steps that the detectors of flows share."""

from __future__ import annotations

from streamd.compute.kernels import step
from streamd.graph.coins import (
    Coins,
    has_outpoints,
    input_count,
    input_node,
    output_count,
    parent_of,
)
from streamd.graph.reading import (
    Window,
    entry_at,
    is_outgoing,
    is_receipt,
    is_relay,
    is_walkable,
    pays_a_payer,
    rank_of_row,
    row_of,
)
from streamd.graph.services import ends_flow
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph

HOP_TOLERANCE = 0.25  # by which a payment may differ from the receipt that it forwards
COIN_HOLD_SECONDS = 86_400.0  # every coin is spent in the end, so only haste means anything
_LOOK_BACK = 4  # of the payer's transfers, for the receipt
_CONDUIT_TRANSFERS = 64
_CONDUIT_TOLERANCE = 0.1  # for fees, gas, and prices that move while the money waits
_LARGE_PART = 0.2
_INPUTS_READ = 64


def routers_among(graph: Graph, transfers: Transfers) -> set[str]:
    """The addresses that pay within the transaction in which they are paid: contracts at work."""
    if graph.have_coins(transfers.source):  # where that is change
        return set()
    acts = transfers.transaction.tolist()
    paid = set(zip(transfers.target.tolist(), acts, strict=True))
    both = paid.intersection(zip(transfers.source.tolist(), acts, strict=True))
    return set(graph.names(node for node, act in both if act > 0))


@step
def is_end(window: Window, number: int) -> bool:
    """Whether money is lost from sight at this node: a service, or a relay."""
    relay = is_relay(window.adjacency.nodes[number])
    return relay or ends_flow(window.adjacency, window.log, number)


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
        return wait <= COIN_HOLD_SECONDS and spends(window.coins, earlier, row)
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
    rank = rank_of_row(adjacency, node, row)
    for at in range(rank - 1, max(rank - _LOOK_BACK, 0) - 1, -1):
        entry = entry_at(adjacency, node, at)
        earlier = row_of(entry)
        if not is_receipt(entry) or entry.neighbour == log.target[row]:
            continue
        fits = abs(log.weight[row] - log.weight[earlier]) <= HOP_TOLERANCE * log.weight[earlier]
        if fits and may_carry(window, earlier, row):
            return earlier
    return -1


@step
def conduit_amount(window: Window, number: int) -> float:
    """What a conduit has received; 0 for any other node.

    A conduit has few transfers, none back to a payer, and has paid on all that it received and
    never more than it had. With coins that is true of nearly every address. There it must also
    spend in haste and on its own, and not make a payment with change: it sends all to one address,
    or divides it into large parts.
    """
    log, node = window.log, window.adjacency.nodes[number]
    if (
        node.size > _CONDUIT_TRANSFERS
        or pays_a_payer(window.adjacency, number)
        or is_end(window, number)
    ):
        return 0.0
    received = paid = moment = largest = second = 0.0
    receipt, has_coins = -1, False
    for rank in range(node.size):
        entry = entry_at(window.adjacency, node, rank)
        row = row_of(entry)
        if not is_walkable(entry):
            continue
        # Transfers of one moment may be listed in any order.
        if log.time[row] != moment and paid > (1 + _CONDUIT_TOLERANCE) * received:
            return 0.0
        moment, weight = log.time[row], log.weight[row]
        if not is_outgoing(entry):
            received, receipt = received + weight, row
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
    if has_coins and 0 < second < _LARGE_PART * received:
        return 0.0
    return received if abs(paid - received) <= _CONDUIT_TOLERANCE * received else 0.0
