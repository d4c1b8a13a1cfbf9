"""Brief reads of a graph: one address's dealings, or the region around it."""

import math
from collections.abc import Callable, Sequence

import msgspec
import numpy as np
from msgspec.structs import asdict

from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.fees import fees_of
from streamd.graph.reading import Role
from streamd.graph.spam import are_spam, real_dealings
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.web.labels import LabelledAddress, Labeller

_MAX_READ = 50_000  # of a hub's latest transfers: a few milliseconds under the graph's lock
_MAX_ASSETS = 50
_SIGNIFICANT = 13  # digits of a sum
_NODES_A_TURN = 64  # read under one hold of the graph's lock


class Counterparty(LabelledAddress, frozen=True):
    amount: float
    transfers: int


class Turnover(msgspec.Struct, frozen=True):
    """The money that came in, or that went out."""

    amount: float
    counterparties: int
    largest: tuple[Counterparty, ...]


class Activity(msgspec.Struct, frozen=True):
    """An address's transfers. For a hub, the figures cover its latest transfers only.

    Zero and forged transfers are in none of them: see `Spam`.
    """

    transfers: int
    examined: int  # the transfers behind the figures
    first_time: float
    last_time: float
    retained: float  # paid to itself, as change: neither received nor sent
    received: Turnover
    sent: Turnover
    latest: tuple[Transfer, ...]  # oldest first
    fees: float  # its share of them, where the input names coins; they are not in `sent`
    balance: float  # received, less sent and fees; negative if it had money before


class Spam(msgspec.Struct, frozen=True):
    """An address's zero transfers, and those that are taken for forged, in all its assets."""

    transfers: int  # for a hub, among its latest transfers
    assets: int
    latest: tuple[Transfer, ...]  # oldest first


def spam_of(
    graph: Graph, address: str, latest: int, since: float | None = None, until: float | None = None
) -> Spam | None:
    """None if there is none."""
    with graph.lock:
        nodes, parts, room = graph.find_all(graph.nodes_of(address)).tolist(), [], _MAX_READ
        for node in nodes:
            rows = graph.transfers_at(node, max(room, 1))
            parts.append(rows.index)
            room -= len(rows)
        index = np.concatenate([*parts, np.zeros(0, np.int64)])
        rows = _within(_by_time(Transfers.at(graph.log, np.sort(index))), since, until)
        if not len(rows := rows[are_spam(graph, rows.index)]):
            return None
        assets = np.intersect1d(nodes, np.append(rows.source, rows.target))
        return Spam(len(rows), len(assets), graph.describe(rows[-latest:]))


def activity_of(
    graph: Graph,
    name: str,
    label: Labeller,
    *,
    counterparties: int,
    latest: int,
    since: float | None = None,
    until: float | None = None,
) -> Activity | None:
    """None if the address has no transfer there."""
    with graph.lock:
        node = graph.find(name)
        rows, total = latest_transfers(graph, node, _MAX_READ, since, until)
        is_spam = are_spam(graph, rows.index)
        rows, total = rows[~is_spam], total - int(is_spam.sum())
        if not len(rows):
            return None
        paid, paying = rows.target == node, rows.source == node

        def side(others: Array, chosen: Array) -> Turnover:
            nodes, first, place = np.unique(others[chosen], return_index=True, return_inverse=True)
            order = np.argsort(first)  # so that no tie and no sum depends on the nodes' numbers
            nodes, place = nodes[order], np.argsort(order)[place]
            amounts, counts = np.bincount(place, rows.weight[chosen]), np.bincount(place)
            top = largest_first(np.abs(amounts), counterparties)
            columns = graph.names(nodes[top]), amounts[top].tolist(), counts[top].tolist()
            largest = (
                Counterparty(**asdict(label(other)), amount=amount, transfers=count)
                for other, amount, count in zip(*columns, strict=True)
            )
            ordered = sorted(largest, key=lambda party: (-abs(party.amount), party.node))
            return Turnover(float(amounts.sum()), len(nodes), tuple(ordered))

        received, sent = side(rows.source, paid & ~paying), side(rows.target, paying & ~paid)
        fees = fees_of(graph, node, rows) if graph.has_coins else 0.0
        # Sums of the same money differ in their last digits.
        digits = _SIGNIFICANT - math.ceil(
            math.log10(max(abs(received.amount), abs(sent.amount)) or 1)
        )
        return Activity(
            transfers=total,
            examined=len(rows),
            first_time=float(rows.time.min()),
            last_time=float(rows.time.max()),
            retained=float(rows.weight[paid & paying].sum()),
            received=received,
            sent=sent,
            latest=graph.describe(rows[max(len(rows) - latest, 0) :]),
            fees=fees,
            balance=round(received.amount - sent.amount - fees, digits) + 0.0,
        )


def nodes_of(graph: Graph, address: str, spam: bool = True) -> list[str]:
    """An address's nodes: itself, then `ADDRESS@ASSET` for up to 50 other assets.

    Unknown tokens come last, so that they push out no other. Last of all come those in which it
    has only spam, unless `spam` is off.
    """
    with graph.lock:
        names = graph.nodes_of(address)
        nodes = graph.find_all(names)
        is_doubtful = graph.forgeable(nodes).is_forgeable
        is_spam = is_doubtful.copy()
        if is_doubtful.any():
            is_spam &= ~real_dealings(graph, nodes).any
    order = np.lexsort((is_doubtful, is_spam)).tolist()
    names = [names[at] for at in order if spam or not is_spam[at]]
    return names[: _MAX_ASSETS + (address in names[:1])]


def latest_transfers(
    graph: Graph, node: int, limit: int, since: float | None, until: float | None
) -> tuple[Transfers, int]:
    """A node's latest transfers within a span of time, oldest first, and how many the span has."""
    degree = graph.degree(node) if node >= 0 else 0
    if since is None and until is None:
        rows = graph.transfers_at(node, limit)
        return _by_time(rows), degree if degree > limit else len(rows)
    rows = _within(_by_time(graph.transfers_at(node, degree)), since, until)
    return rows[-limit:], len(rows)


def _within(rows: Transfers, since: float | None, until: float | None) -> Transfers:
    first, last = -np.inf if since is None else since, np.inf if until is None else until
    return rows[(rows.time >= first) & (rows.time <= last)]


def _by_time(rows: Transfers) -> Transfers:
    """The log is in the order of arrival, and a block's stamp can run backwards."""
    return rows if (np.diff(rows.time) >= 0).all() else rows[np.argsort(rows.time, kind="stable")]


def transfers_inside(
    graph: Graph, members: Sequence[str], belongs: Callable[[list[str]], Array], limit: int
) -> tuple[list[Transfer], bool]:
    """Up to `limit` transfers within a cluster, oldest first, and whether they are all.

    They are those of the first `members`. `belongs` says which of some names are in the cluster;
    relays always are.
    """
    found: list[tuple[float, int, Transfer]] = []
    is_whole = True
    for start in range(0, len(members), _NODES_A_TURN):
        with graph.lock:
            nodes = graph.find_all(members[start : start + _NODES_A_TURN])
            parts = [np.zeros(0, np.int64)]
            for node in nodes[nodes >= 0].tolist():
                is_whole &= graph.degree(node) <= _MAX_READ
                rows = graph.transfers_at(node, _MAX_READ)
                parts.append(
                    rows.index[(rows.source == node) | graph.has_role(rows.source, Role.RELAY)]
                )
            rows = Transfers.at(graph.log, np.concatenate(parts))
            rows = rows[belongs(graph.names(rows.target)) | graph.has_role(rows.target, Role.RELAY)]
            found += zip(rows.time.tolist(), rows.index.tolist(), graph.describe(rows), strict=True)
        if len(found) > limit:
            found, is_whole = found[:limit], False
            break
    return [row for *_, row in sorted(found, key=lambda it: it[:2])], is_whole


def largest_first(values: Array, count: int) -> Array:
    """Indices of the `count` largest values. Ties keep their order, so pages never overlap."""
    if not 0 < count < len(values):
        return np.argsort(-values, kind="stable")[:count]
    least = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > least)
    tied = np.flatnonzero(values == least)[: count - len(above)]
    return np.concatenate([above[np.argsort(-values[above], kind="stable")], tied])
