"""What a transfer that forwards a receipt may complete: a chain, or a scatter-gather.

The screen asks first, so that a tick in which the answer is no never reaches Python.
"""

from __future__ import annotations

import math

from streamd import thresholds
from streamd.compute.kernels import Array, lean_kernel, pasted_step, subroutine
from streamd.detectors.hops import TRANSFERS_READ, forwarded_receipt, is_end, is_public
from streamd.graph.reading import Window, entry_at, is_receipt, row_of, same_transaction

MOST_HOPS = 64
RECEIPTS_READ = 256  # the gatherer's latest


@lean_kernel
def chain_hops(least: int, forwarding_rate: float, transfers: int) -> int:
    """How long a chain must be, so that chance makes about one among this many transfers."""
    nats = math.log(max(transfers, 2)) - thresholds.CHAIN_MARGIN_NATS
    return max(least, math.ceil(1 + nats / -math.log(forwarding_rate)))


@subroutine
def ends_chain(window: Window, row: int, hops: int, rows: Array) -> bool:
    """Whether a transfer is the last of that many hops. It lists them in `rows`, the last first."""
    source, count = window.log.source, 1
    rows[0] = row
    while count < hops and not is_end(window, source[rows[count - 1]]):
        earlier = forwarded_receipt(window, rows[count - 1])
        for later in range(count):
            if earlier >= 0 and source[earlier] == window.log.target[rows[later]]:
                earlier = -1  # it goes round, which is for the search for round trips
        if earlier < 0:
            break
        rows[count] = earlier
        count += 1
    return count == hops


@subroutine
def go_betweens(window: Window, row: int, least: int, rows: Array) -> int:
    """How many have carried money the same way as this transfer; 0 if fewer than `least`.

    `rows`, of shape (`RECEIPTS_READ`, 2), gets the receipt and the payment of each.
    """
    log, nodes, sink = window.log, window.adjacency.nodes, window.log.target[row]
    if nodes[sink].pairs < least or not _has_quiet_payer(window, row):
        return 0
    source = log.source[forwarded_receipt(window, row)]
    if nodes[source].pairs < least or is_end(window, sink) or is_public(window, source):
        return 0
    count = _gathered(window, source, sink, rows)
    return count if count >= least else 0


@subroutine
def _has_quiet_payer(window: Window, row: int) -> bool:
    """Whether its payer has few counterparties, or few transfers that matter beside this one."""
    log, node, count = window.log, window.adjacency.nodes[window.log.source[row]], 0
    if node.pairs <= thresholds.GO_BETWEEN_PAIRS or node.size > TRANSFERS_READ:
        return node.pairs <= thresholds.GO_BETWEEN_PAIRS
    for rank in range(node.size):
        weight = log.weight[row_of(entry_at(window.adjacency, node, rank))]
        count += weight >= thresholds.NEGLIGIBLE * log.weight[row]
        if count > thresholds.GO_BETWEEN_PAIRS:
            return False
    return True


@pasted_step
def _gathered(window: Window, source: int, sink: int, rows: Array) -> int:
    """List a receipt and a payment for each go-between, the latest first; returns how many."""
    log, node, count = window.log, window.adjacency.nodes[sink], 0
    for rank in range(node.size - 1, max(node.size - len(rows), 0) - 1, -1):
        entry = entry_at(window.adjacency, node, rank)
        if not (is_receipt(entry) and _has_quiet_payer(window, row_of(entry))):
            continue
        row = row_of(entry)
        earlier = forwarded_receipt(window, row)
        is_new = earlier >= 0 and log.source[earlier] == source
        for at in range(count):
            # Those that pay in one transaction are one wallet, or contracts that one call drives.
            together = same_transaction(log, rows[at, 1], row)
            is_new &= log.source[rows[at, 1]] != entry.neighbour and not together
        if is_new and not is_end(window, entry.neighbour):
            rows[count, 0], rows[count, 1] = earlier, row
            count += 1
    return count
