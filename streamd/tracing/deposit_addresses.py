"""The account to freeze: an address that only sweeps to an exchange is likely a customer's."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from connectors.wording import amount, counted
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.findings.records import Transfer
from streamd.graph.dust import dust_amount
from streamd.graph.reading import (
    Adjacency,
    Role,
    entry_at,
    is_own,
    is_payment,
    is_relay,
    is_tagged_service,
)
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.tracing.watchlist import Watchlist

_MOST_READ = 100_000  # of a node's transfers, so that no affordable dusting hides its sweeps
_LEAST_SWEPT = 0.9  # of what it had received; the rest may be fees, or a reserve for them
_STRAY = 0.001  # of what it swept: so much may go elsewhere
_EVIDENCE = 20  # the latest sweeps
_MOST_JUDGED, _MOST_NAMED = 25, 5  # of the addresses that one trace or one case reached


class DepositAddress(msgspec.Struct, frozen=True):
    """An address whose money all goes on to one tagged exchange."""

    address: str
    exchange: str  # its name, as far as the labels of the wallets agree
    wallets: tuple[str, ...]  # the exchange's addresses that it swept to
    sweep_count: int
    sweeps: tuple[Transfer, ...]  # the latest, oldest first
    reason: str  # a clause


class Deposited(msgspec.Struct, frozen=True):
    """Traced money that reached a likely deposit address."""

    node: str
    amount: float  # in that node's asset
    to: DepositAddress
    summary: str


class _Swept(NamedTuple):
    """What one node of an address paid."""

    sweeps: Transfers
    wallets: set[str]


def deposit_address(graph: Graph, watchlist: Watchlist, name: str) -> DepositAddress | None:
    """What shows that a node's address is an exchange's deposit address, if anything does.

    It is judged in all its assets, but for tokens whose transfers anyone can forge.
    """
    with graph.lock:
        address = graph.address_of(name)
        return _judged(graph, watchlist, address, graph.nodes_of(address))


def deposits_among(
    graph: Graph, watchlist: Watchlist, nodes: Array, traced: Callable[[int], float]
) -> tuple[Deposited, ...]:
    """The few likely deposit addresses among (n,) nodes that got the most traced money.

    `traced` gives that money for a place in `nodes`, in the node's asset. Hold the graph's lock.
    """
    if not watchlist.has_services:
        return ()
    pays = np.zeros(len(nodes), np.bool_)
    _find_payers_of_services(graph.adjacency, nodes.astype(np.int32), pays)
    places = np.flatnonzero(pays)
    amounts = dict(zip(graph.names(nodes[places]), map(traced, places.tolist()), strict=True))
    names = sorted(amounts, key=lambda name: (-amounts[name], name))[:_MOST_JUDGED]
    dust = watchlist.settings.dust
    names = [name for name in names if amounts[name] > dust_amount(graph, name, dust)]
    in_every_asset = graph.in_every_asset(map(graph.address_of, names)) if names else []
    found: list[Deposited] = []
    for name in names:
        address = graph.address_of(name)
        own = [it for it in in_every_asset if graph.address_of(it) == address]
        if len(found) < _MOST_NAMED and (to := _judged(graph, watchlist, address, own)):
            reached = f"{amount(amounts[name], graph.unit_of(name))} of it reached {address}"
            summary = f"{reached}, likely a deposit address of {to.exchange}: {to.reason}."
            found.append(Deposited(name, amounts[name], to, summary))
    return tuple(found)


def _judged(
    graph: Graph, watchlist: Watchlist, address: str, names: list[str]
) -> DepositAddress | None:
    """`names` are the address's nodes."""
    if watchlist.is_service(address) or watchlist.is_own(address):
        return None
    sweeps, wallets = list[Transfers](), set[str]()
    for name in names:
        if graph.find(name) < 0 or graph.is_forgeable(name):
            continue
        if (swept := _swept(graph, watchlist, name)) is None:
            return None
        sweeps.append(swept.sweeps)
        wallets |= swept.wallets
    if not (exchange := _one_exchange(watchlist, wallets)):
        return None
    nodes = graph.find_all(names)
    graph.need(nodes[nodes >= 0], 0.0)  # only now: a hub is ruled out by a part of its history
    count = sum(len(np.unique(each.transaction)) for each in sweeps)
    latest = [it for each in sweeps for it in graph.describe(each[-_EVIDENCE:])]
    latest.sort(key=lambda transfer: transfer.time)
    reason = f"it has passed its money on to {exchange} alone, in {counted(count, 'sweep')}"
    return DepositAddress(
        address, exchange, tuple(sorted(wallets)), count, tuple(latest[-_EVIDENCE:]), reason
    )


def _swept(graph: Graph, watchlist: Watchlist, name: str) -> _Swept | None:
    """A node's sweeps, of which there may be none. None if it does anything else with money."""
    node, dust = graph.find(name), dust_amount(graph, name, watchlist.settings.dust)
    rows = graph.transfers_at(node, _MOST_READ)
    rows = rows[(rows.source != rows.target) & (rows.weight > 0)]
    paid, received = rows[rows.source == node], rows[rows.target == node]
    wallets_of = {
        payee: wallets
        for payee in np.unique(paid.target[graph.has_role(paid.target, Role.SERVICE | Role.RELAY)])
        if (wallets := _exchange_wallets(graph, watchlist, int(payee), dust))
    }
    is_sweep = np.isin(paid.target, [*wallets_of]) & (paid.weight > dust)
    sweeps, others = paid[is_sweep], paid[~is_sweep & (paid.weight > dust)]
    if not len(sweeps):
        # An address that sweeps tokens is sent gas for it, and may send back what is left.
        is_refund = np.isin(others.target, received.source) & (not graph.asset_of(name))
        return _Swept(sweeps, set()) if is_refund.all() else None
    swept = sweeps.weight.sum()
    deposits = received[~np.isin(received.source, [*wallets_of])]
    due = deposits.weight[(deposits.index < sweeps.index[-1]) & (deposits.weight > dust)].sum()
    if others.weight.sum() > _STRAY * swept or swept < _LEAST_SWEPT * due:
        return None
    if len(received) and not len(deposits):  # it only gave back what the exchange had sent
        return _Swept(sweeps[:0], set())
    return _Swept(sweeps, {it for payee in np.unique(sweeps.target) for it in wallets_of[payee]})


def _exchange_wallets(graph: Graph, watchlist: Watchlist, payee: int, dust: float) -> set[str]:
    """The addresses that a payment to this node reaches, if all are an exchange's; else none.

    A relay stands for a transaction with many inputs, as a sweep on Bitcoin is.
    """
    payees = np.array([payee])
    if graph.has_role(payees, Role.RELAY)[0]:
        rows = graph.transfers_at(payee, _MOST_READ)
        payees = rows.target[(rows.source == payee) & (rows.weight > dust)]
    if not graph.has_role(payees, Role.SERVICE).all():
        return set()
    names = graph.names(payees)
    return set(map(graph.address_of, names)) if all(map(watchlist.is_exchange, names)) else set()


def _one_exchange(watchlist: Watchlist, wallets: set[str]) -> str:
    """The words with which all their labels begin, as "Huobi" for "Huobi 12" and "Huobi: Old"."""
    labels = [
        next((tag.label for tag in watchlist.tags_of(it) if tag.label), it)
        for it in sorted(wallets)
    ]
    shared = []
    for words in zip(*(re.findall(r"[^\s:_]+", label) for label in labels), strict=False):
        if len({word.casefold() for word in words}) > 1:
            break
        shared.append(words[0])
    return re.sub(r" #?\d+$", "", " ".join(shared))


@step
def _pays_service(adjacency: Adjacency, node: Any) -> bool:
    for rank in range(max(node.size - _MOST_READ, 0), node.size):
        entry = entry_at(adjacency, node, rank)
        if is_payment(entry) and is_tagged_service(adjacency.nodes[entry.neighbour]):
            return True
    return False


@lean_kernel
def _find_payers_of_services(adjacency: Adjacency, nodes: Array, pays: Array) -> None:
    """Which nodes have paid a tagged service, directly or in a transaction that has a relay."""
    for at in range(len(nodes)):
        node = adjacency.nodes[nodes[at]]
        if nodes[at] < 0 or is_tagged_service(node) or is_own(node):
            continue
        pays[at] = _pays_service(adjacency, node)
        for rank in range(max(node.size - _MOST_READ, 0), node.size):
            entry = entry_at(adjacency, node, rank)
            if is_payment(entry) and not pays[at] and is_relay(adjacency.nodes[entry.neighbour]):
                pays[at] = _pays_service(adjacency, adjacency.nodes[entry.neighbour])
