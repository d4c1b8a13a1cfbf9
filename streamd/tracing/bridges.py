"""Links that people make between a bridge's deposit and its payout on another chain.

Nothing in either transaction names the other, so only someone who has looked it up can say so.
"""

from __future__ import annotations

import numpy as np

from connectors.errors import InputError
from connectors.wording import clipped, moment
from streamd.compute.kernels import Array
from streamd.findings.records import Bridge, Transfer
from streamd.graph.transactions import transaction_named
from streamd.graph.window import Graph

_CLOCKS_APART_SECONDS = 7200.0  # by which two chains' stamps may disagree


def bridge_between(graph: Graph, deposit: str, payout: str) -> Bridge:
    """Each is a transaction's id, or `ID/PAYEE` where the transaction pays several addresses."""
    bridge = Bridge(_transfer_named(graph, deposit), _transfer_named(graph, payout))
    if bridge.deposit == bridge.payout:
        raise InputError("the deposit and the payout are the same transfer; give two")
    if bridge.payout.time < bridge.deposit.time - _CLOCKS_APART_SECONDS:
        times = f"{moment(bridge.payout.time)}, before the deposit of {moment(bridge.deposit.time)}"
        raise InputError(f"the payout was made at {times}; give the deposit first")
    return bridge


def _transfer_named(graph: Graph, text: str) -> Transfer:
    """The transfer of a transaction whose payee pays nothing on, or else the one to `PAYEE`."""
    id, _, payee = text.partition("/")
    if (found := transaction_named(graph, id)) is None:
        raise InputError(f'there is no transaction "{clipped(id)}"; read both chains as one input')
    if found.inputs:
        raise InputError(f'"{clipped(id)}" spends coins; only transfers on accounts can be linked')
    transfers = [it for it in found.transfers if it.weight > 0 and it.source != it.target]
    payers = {graph.address_of(it.source) for it in transfers}
    ends = [it for it in transfers if graph.address_of(it.target) not in payers] or transfers
    if payee:
        ends = [it for it in transfers if _is_named(graph, it.target, payee)]
    if len(ends) != 1:
        choices = ", ".join(f"{id}/{it.target}" for it in (ends or transfers)[:5])
        raise InputError(f'"{clipped(text)}" names {len(ends)} payments, not one; try {choices}')
    return ends[0]


def _is_named(graph: Graph, node: str, text: str) -> bool:
    return text.casefold() in (node.casefold(), graph.address_of(node).casefold())


def rows_of_bridges(graph: Graph) -> Array:
    """The log rows of each deposit and payout, where the graph has both: (n, 2) int64.

    A graph with a part of the past that has only one of the two is asked for the other.
    """
    pairs = []
    for bridge in graph.bridges:
        deposit, payout = graph.row_of(bridge.deposit), graph.row_of(bridge.payout)
        if min(deposit, payout) >= 0:
            pairs.append((deposit, payout))
        elif max(deposit, payout) >= 0 and graph.needs is not None:
            graph.need(graph.intern([bridge.deposit.source, bridge.payout.target]), np.ones(2))
    return np.array(pairs, np.int64).reshape(-1, 2)
