"""What came of a payment that was swapped, for those who follow money by other means."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamd.compute.kernels import Array, lean_kernel
from streamd.graph.legs import LEG, MAX_LEGS, Accounts, read_legs
from streamd.graph.reading import Log
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.propagation.layout import moves_of
from streamd.tracing.search import run_from

_WORK = 10_000


def swaps_among(graph: Graph, payments: Transfers) -> Iterator[tuple[int, Transfers]]:
    """For each payment that is mostly swapped: its log row, and the payouts in other assets."""
    payments = payments[payments.transaction > 0]
    if not len(payments) or not graph.has_other_assets:
        return
    is_mixed, accounts = np.zeros(len(payments), np.bool_), graph.accounts
    legs = np.empty(MAX_LEGS, LEG)
    _find_mixed(graph.log, accounts, graph.log_end, payments.index, legs, is_mixed)
    for row in payments.index[is_mixed].tolist():
        payer, time = graph.log.source[row], float(graph.log.time[row])
        limits = {"own_transaction": -1 - row, "since": time, "until": time, "max_hops": 1}
        moves = moves_of(run_from(graph, graph.names([payer])[0], _WORK, **limits))
        asset = accounts.assets[graph.log.target[moves["row"]]]
        paid_out = moves[(moves["holder"] >= 0) & (asset != accounts.assets[payer])]
        if 2 * paid_out["amount"].sum() > graph.log.weight[row]:
            yield row, Transfers.at(graph.log, np.unique(paid_out["row"]).astype(np.int64))


@lean_kernel
def _find_mixed(
    log: Log, accounts: Accounts, end: int, rows: Array, legs: Array, is_mixed: Array
) -> None:
    """For each row, whether its transaction moves another asset too."""
    for at in range(len(rows)):
        for leg in legs[: read_legs(log, accounts, rows[at], end, legs)]:
            is_mixed[at] |= accounts.assets[leg.payer] != accounts.assets[log.source[rows[at]]]
