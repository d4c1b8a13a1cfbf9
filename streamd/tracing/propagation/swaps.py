"""The rule within a transaction on accounts: what an address is paid and pays on is one movement.

In the same asset the money passes straight through, as it does at a router. If the address gains
in some assets and loses in others, it has converted the one into the other, as a pool does. Money
that does neither stays, and joins the address's pool. A bridge that someone has linked by hand
converts in the same way, across two transactions.

A pool and its customer look alike: each pays one asset and gets the other. So the customer is taken
to be whoever brought the traced money into the transaction, and whoever signed it.
"""

from typing import Any

from streamd.compute.kernels import Array, step, subroutine
from streamd.graph.legs import address_of, flows_at, is_set, read_legs, surplus
from streamd.graph.reading import Window, is_tagged_service, same_transaction
from streamd.graph.services import ends_flow
from streamd.tracing.propagation.holders import is_sought
from streamd.tracing.propagation.layout import TraceState


@subroutine
def load_legs(state: TraceState, window: Window, row: int) -> int:
    """Fill `state.legs` for a log row's transaction, and count them. Backwards, they turn round."""
    scalars = state.scalars[0]
    last = state.legs[: scalars.legs]
    if len(last) and same_transaction(window.log, row, last[0].row) and _leg_at(last, row) >= 0:
        return scalars.legs
    scalars.legs = read_legs(window.log, state.accounts, row, scalars.log_end, state.legs)
    for leg in state.legs[: scalars.legs * scalars.backwards]:
        leg.payer, leg.payee = leg.payee, leg.payer
        leg.payer_address, leg.payee_address = leg.payee_address, leg.payer_address
    return scalars.legs


@step
def _leg_at(legs: Array, row: int) -> int:
    for at in range(len(legs)):
        if legs[at].row == row:
            return at
    return -1


@subroutine
def drawn_from_pool(state: TraceState, window: Window, row: int, is_origin: bool) -> float:
    """How much of a payment is its payer's own money, and was not paid to it for this purpose.

    All of an origin's payment is, except what comes straight back.
    """
    legs = state.legs[: load_legs(state, window, row)]
    at = _leg_at(legs, row)
    if at < 0:
        return window.log.weight[row]
    received, paid = flows_at(legs, legs[at].payer)
    if is_origin or not legs[at].weight:
        return legs[at].weight
    return legs[at].weight * surplus(paid, received) / paid


@subroutine
def assets_traded(legs: Array, address: Any) -> tuple[int, int]:
    """In how many assets an address gains, and in how many it loses."""
    gains = losses = 0
    for at in range(len(legs)):
        leg, is_first_in, is_first_out = legs[at], True, True
        if address != leg.payee_address and address != leg.payer_address:
            continue
        for earlier in legs[:at]:
            is_first_in &= earlier.payee != leg.payee
            is_first_out &= earlier.payer != leg.payer
        if leg.payee_address == address and is_first_in:
            received, paid = flows_at(legs, leg.payee)
            gains += surplus(received, paid) > 0
        if leg.payer_address == address and is_first_out:
            received, paid = flows_at(legs, leg.payer)
            losses += surplus(paid, received) > 0
    return gains, losses


@step
def _has_signed(state: TraceState, legs: Array, address: Any) -> bool:
    for leg in legs:
        payer = leg.payee_address if state.scalars[0].backwards else leg.payer_address
        if payer == address and is_set(state.accounts.signed, leg.row):
            return True
    return False


@step
def _has_been_at(state: TraceState, window: Window, node: int, previous: int) -> bool:
    """Whether the money that the move `previous` passes on has already left this node."""
    payers = window.log.target if state.scalars[0].backwards else window.log.source
    while previous >= 0:
        move = state.moves[previous]
        if payers[move.row] == node:
            return True
        previous = move.previous if move.is_carried else -1
    return False


@step
def bridged_row(state: TraceState, row: int) -> int:
    """The log row that a link makes the other side of this one, or -1."""
    for deposit, payout in state.bridges:
        if (payout if state.scalars[0].backwards else deposit) == row:
            return deposit if state.scalars[0].backwards else payout
    return -1


@subroutine
def fate_at_payee(
    state: TraceState, window: Window, payer: int, row: int, previous: int
) -> tuple[float, float, float]:
    """Of the holder `payer`'s money on a row: the shares that pass through, convert and stay.

    `previous` is the move that brought it there within the transaction, or -1. The shares add up
    to 1, unless `doubts_swaps` follows the same money both ways.
    """
    scalars, holder, log = state.scalars[0], state.holders[payer], window.log
    node = log.source[row] if scalars.backwards else log.target[row]
    is_back = node == holder.node or node == state.holders[holder.origin].node
    if is_back or is_sought(state, window, node) or _has_been_at(state, window, node, previous):
        return 0.0, 0.0, 1.0
    if bridged_row(state, row) >= 0:
        return 0.0, 1.0, 0.0
    legs = state.legs[: load_legs(state, window, row)]
    received, paid = flows_at(legs, node)
    if not received:
        return 0.0, 0.0, 1.0
    kept, address = surplus(received, paid) / received, address_of(state.accounts, node)
    customer = address_of(state.accounts, holder.node)
    is_unseen = is_set(state.accounts.unseen, row) and not scalars.backwards
    if not kept or address == customer or is_unseen or not assets_traded(legs, address)[1]:
        return 1 - kept, 0.0, kept
    nodes, is_origin = window.adjacency.nodes, holder.origin == payer
    if is_tagged_service(nodes[holder.node]) and not is_tagged_service(nodes[node]):
        return 1 - kept, 0.0, kept
    # Going back from an address that traded too, the other side's payment was only its price.
    is_trader = min(assets_traded(legs, customer)) > 0 and not _has_signed(state, legs, customer)
    if _has_signed(state, legs, address) and (is_origin or not (is_trader and scalars.backwards)):
        return 1 - kept, 0.0, kept
    in_doubt = scalars.doubts_swaps and not (is_trader or ends_flow(window.adjacency, log, node))
    return 1 - kept, kept, kept * in_doubt


@step
def is_mixed(legs: Array, node: int) -> bool:
    """Whether several addresses pay this node, and its address pays several: many orders in one."""
    payer = payee = -1
    address, has_payers, has_payees = legs[0].payee_address, False, False
    for leg in legs:
        if leg.payee == node and leg.weight > 0:
            has_payers |= payer >= 0 and payer != leg.payer
            payer, address = leg.payer, leg.payee_address
    for leg in legs:
        if leg.payer_address == address and leg.weight > 0:
            has_payees |= payee >= 0 and payee != leg.payee
            payee = leg.payee
    return has_payers and has_payees
