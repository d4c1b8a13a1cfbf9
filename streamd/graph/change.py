"""Which output of a Bitcoin transaction is likely its payer's change, and why.

It is a view for people to weigh: no wallet, trace or alert rests on it. A payer can fake each sign.
"""

from __future__ import annotations

from collections.abc import Iterator

import msgspec
import numpy as np

from streamd.graph.reading import Role
from streamd.graph.transactions import Output, Transaction
from streamd.graph.wallets import wallet_of
from streamd.graph.window import Graph

_ROUND = 10_000  # of the smallest unit
_MOST_READ = 1000  # transfers; an address with more is taken to be old
_MOST_OUTPUTS = 10  # whose pasts are looked up; in a larger batch many are new
_MAX_WALLET = 100  # addresses that are searched for an output's


class Change(msgspec.Struct, frozen=True):
    """`index` is None where no output can be named. The reason is a clause either way."""

    index: int | None
    reason: str


def likely_change(graph: Graph, transaction: Transaction) -> Change | None:
    """None for a record without coins, and for a coinbase. Hold the graph's lock."""
    if not transaction.inputs:
        return None
    outputs = [it for it in transaction.outputs if it.address and it.amount > 0]
    payers = [it.address for it in transaction.inputs if it.address]
    if transaction.coinjoin:
        return Change(None, "a CoinJoin has many owners")
    if len(outputs) < 2:
        return Change(None, "it pays only one address")
    if not payers:
        return Change(None, "the input does not say who paid")
    if returned := [it for it in outputs if it.address in payers]:
        return _largest(returned, "it goes back to an address that paid in")
    if (payer := graph.find(payers[0])) >= 0:
        wallet = set(graph.names(wallet_of(graph, payer, _MAX_WALLET).nodes))
        if returned := [it for it in outputs if it.address in wallet]:
            return _largest(returned, "its address has spent together with the payer's wallet")
    signs = dict[int, list[str]]()
    for fitting, reason in _signs(graph, transaction, outputs, payers):
        if len(fitting) == 1:
            signs.setdefault(fitting[0].index, []).append(reason)
    if len(signs) != 1:
        return Change(None, "the signs disagree" if signs else "nothing sets one output apart")
    ((index, reasons),) = signs.items()
    return Change(index, f"it alone {', and '.join(reasons)}")


def _largest(outputs: list[Output], reason: str) -> Change:
    more = f", as {len(outputs) - 1:,} more of them do" * (len(outputs) > 1)
    return Change(max(outputs, key=lambda output: output.amount).index, reason + more)


def _signs(
    graph: Graph, transaction: Transaction, outputs: list[Output], payers: list[str]
) -> Iterator[tuple[list[Output], str]]:
    """The outputs that show each sign of change. One counts only where a single output shows it."""
    nodes = graph.find_all(it.address or "" for it in outputs)
    is_service = graph.has_role(nodes, Role.SERVICE).tolist()
    if any(is_service) and not graph.has_role(graph.find_all(payers), Role.SERVICE).any():
        others = [it for it, skip in zip(outputs, is_service, strict=True) if not skip]
        yield others, "goes to no tagged service"
    if len(kinds := set(map(_script_kind, payers))) == 1:
        alike = [it for it in outputs if _script_kind(it.address or "") in kinds]
        yield alike, "has the inputs' type of address"
    per_unit = graph.coins.per_unit
    yield [it for it in outputs if round(it.amount * per_unit) % _ROUND], "is no round amount"
    amounts = [it.amount for it in transaction.inputs if it.amount is not None]
    if len(amounts) == len(transaction.inputs) > 1 and len(outputs) == 2:
        small = [it for it in outputs if it.amount < min(amounts)]
        yield small, "is less than every input, so that as the payment it would have needed fewer"
    if len(outputs) > _MOST_OUTPUTS:
        return
    graph.need(nodes[nodes >= 0], 0.0, only_a_sample=True)
    (number,) = graph.transaction_numbers([transaction.id])
    new = [it for it, node in zip(outputs, nodes, strict=True) if _began_with(graph, node, number)]
    yield new, "goes to an address that was not seen before"


def _began_with(graph: Graph, node: np.int32, transaction: int) -> bool:
    if node < 0:
        return True
    rows = graph.transfers_at(int(node), _MOST_READ)
    return graph.degree(int(node)) <= _MOST_READ and set(rows.transaction[:1]) <= {transaction}


def _script_kind(address: str) -> str:
    """Bech32 shows it by its version and length, and the older forms by their first letter."""
    prefix, one, rest = address.rpartition("1")
    is_bech32 = one and address.islower() and prefix.isalpha() and len(rest) >= 39
    if is_bech32:
        return f"{prefix}1{rest[0]}{len(rest)}"
    return address.rpartition(":")[2][:1]
