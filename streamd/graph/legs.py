"""The legs of a transaction on accounts: its transfers in all assets, with their net amounts.

A transaction's rows share their time, so they lie near each other in the log even when they came
from different files or partitions. They are found there, and need no index.
"""

from typing import Any, NamedTuple

import numpy as np

from streamd.compute.kernels import Array, step, subroutine
from streamd.graph.layout import EDGE, Log
from streamd.graph.name_text import hash_name

MAX_LEGS = 1024  # a larger transaction is read as separate payments
_NEAR_ROWS = 4096  # on either side of one leg, the others are looked for
_ROUNDING = 1e-9  # of an amount: a smaller difference is none

LEG = np.dtype(
    [
        ("row", np.int64),
        ("payer", np.int64),  # nodes
        ("payee", np.int64),
        ("payer_address", np.uint64),  # equal for the nodes of one address
        ("payee_address", np.uint64),
        ("weight", np.float64),  # less what only went round in a circle
        ("before", np.int64),  # for the search for circles: the leg that led to this one
        ("is_done", np.bool_),
    ],
    align=True,
)


class Accounts(NamedTuple):
    """What kernels need to read legs: `graph.accounts`. It holds until the graph next changes."""

    addresses: Array  # uint64 for each node: the hash of its address, or 0 if that is its name
    assets: Array  # uint64 for each node: the hash of its asset's name
    zero_address: Array  # (1,) uint64: the hash of the address from which tokens are minted
    spans: Array  # of the nodes' names in `text`
    text: Array
    signed: Array  # float64 for each log row: the attribute SIGNED; empty if no row has it
    unseen: Array  # likewise UNSEEN


@step
def address_of(accounts: Accounts, node: int) -> Any:
    """A uint64 that is equal for the nodes of one address.

    It is a token's own contract that mints and burns it, though the logs name the zero address.
    """
    known = accounts.addresses[node]
    if known == accounts.zero_address[0]:
        return accounts.assets[node]
    return known if known else hash_name(accounts.text, accounts.spans[node])


@step
def is_set(attribute: Array, row: int) -> bool:
    """Whether a log row has `Accounts.signed`, or `Accounts.unseen`."""
    return row < len(attribute) and attribute[row] == 1


@step
def _edge_of_moment(log: Log, row: int, end: int, step: int) -> int:
    """A row in the direction `step` (1 or -1) that lies past all those near `row` with its time."""
    reach = 1
    while reach < _NEAR_ROWS and 0 <= row + step * reach < end:
        if log.time[row + step * reach] != log.time[row]:
            break
        reach *= 2
    return min(max(row + step * reach, 0), end - 1)


@subroutine
def read_legs(log: Log, accounts: Accounts, row: int, end: int, legs: Array) -> int:
    """Fill `legs` with the payments of a row's transaction, among the first `end` rows of the log.

    Returns how many there are; 0 if the row stands alone, or is part of one record with several
    rows, such as a transaction of Bitcoin's.
    """
    transaction, count = log.transaction[row], 0
    if transaction == 0:
        return 0
    for other in range(_edge_of_moment(log, row, end, -1), _edge_of_moment(log, row, end, 1) + 1):
        if log.transaction[other] != transaction or log.time[other] != log.time[row]:
            continue
        if count == len(legs) or (other != row and log.payment[other] == log.payment[row]):
            return 0
        if log.state[other] == EDGE and log.weight[other] > 0:
            leg, count = legs[count], count + 1
            leg.row, leg.weight, leg.is_done = other, log.weight[other], False
            leg.payer, leg.payee = log.source[other], log.target[other]
    if count < 2:
        return 0
    for leg in legs[:count]:
        leg.payer_address = address_of(accounts, leg.payer)
        leg.payee_address = address_of(accounts, leg.payee)
    _cancel_circles(legs[:count])
    return count


@step
def _cancel_circles(legs: Array) -> None:
    """Take out money that comes back to its payer in the same asset: a refund, or a flash loan.

    This is a depth-first search along the legs. A leg is done once it is known to be on no circle.
    """
    for start in range(len(legs)):
        at, legs[start].before = start, -1
        while at >= 0 and not legs[start].is_done:
            first = at
            while first >= 0 and legs[first].payer != legs[at].payee:
                first = legs[first].before
            if first >= 0:
                _cancel(legs, first, at)
                at = start
                continue
            following = 0
            while following < len(legs) and (
                legs[following].is_done or legs[following].payer != legs[at].payee
            ):
                following += 1
            if following < len(legs):
                legs[following].before, at = at, following
            else:
                legs[at].is_done, at = True, legs[at].before


@step
def _cancel(legs: Array, first: int, last: int) -> None:
    """Subtract the smallest leg of a circle from all of them."""
    least, at = legs[first].weight, last
    while at != first:
        least, at = min(least, legs[at].weight), legs[at].before
    at = last
    while at != legs[first].before:
        legs[at].weight = surplus(legs[at].weight, least)
        legs[at].is_done, at = legs[at].weight == 0, legs[at].before


@step
def flows_at(legs: Array, node: int) -> tuple[float, float]:
    """What a node is paid, and what it pays."""
    received = paid = 0.0
    for leg in legs:
        received += leg.weight if leg.payee == node else 0.0
        paid += leg.weight if leg.payer == node else 0.0
    return received, paid


@step
def surplus(amount: float, other: float) -> float:
    """By how much one amount exceeds another; 0 if it does not."""
    return amount - other if amount - other > _ROUNDING * amount else 0.0
