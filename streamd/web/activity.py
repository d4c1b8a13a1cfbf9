"""Brief reads of the live graph: one address's dealings, or the region around it."""

from collections.abc import Callable

import msgspec
import numpy as np
from msgspec.structs import asdict

from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.reading import Role
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.web.labels import LabelledAddress, Labeller

_MAX_READ = 50_000  # of a hub's latest transfers: a few milliseconds under the graph's lock
_MAX_READ_EACH = 200
_MAX_ASSETS = 50
_REGION_NODES = 30
_BRANCHES = 8


class Counterparty(LabelledAddress, frozen=True):
    amount: float
    transfers: int


class Turnover(msgspec.Struct, frozen=True):
    """The money that came in, or that went out."""

    amount: float
    counterparties: int
    largest: tuple[Counterparty, ...]


class Activity(msgspec.Struct, frozen=True):
    """An address in the window. For a hub, the figures cover its latest transfers only."""

    transfers: int
    examined: int  # the transfers behind the figures
    first_time: float
    last_time: float
    retained: float  # paid to itself, as change: neither received nor sent
    received: Turnover
    sent: Turnover
    latest: tuple[Transfer, ...]  # oldest first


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
    """None if the address has no transfer in the window."""
    with graph.lock:
        node = graph.find(name)
        rows, total = latest_transfers(graph, node, _MAX_READ, since, until)
        if not len(rows):
            return None
        paid, paying = rows.target == node, rows.source == node

        def side(others: Array, chosen: Array) -> Turnover:
            nodes, place = np.unique(others[chosen], return_inverse=True)
            amounts, counts = np.bincount(place, rows.weight[chosen]), np.bincount(place)
            top = largest_first(np.abs(amounts), counterparties)
            columns = graph.names(nodes[top]), amounts[top].tolist(), counts[top].tolist()
            largest = (
                Counterparty(**asdict(label(other)), amount=amount, transfers=count)
                for other, amount, count in zip(*columns, strict=True)
            )
            ordered = sorted(largest, key=lambda party: (-abs(party.amount), party.node))
            return Turnover(float(amounts.sum()), len(nodes), tuple(ordered))

        return Activity(
            transfers=total,
            examined=len(rows),
            first_time=float(rows.time.min()),
            last_time=float(rows.time.max()),
            retained=float(rows.weight[paid & paying].sum()),
            received=side(rows.source, paid & ~paying),
            sent=side(rows.target, paying & ~paid),
            latest=graph.describe(rows[max(len(rows) - latest, 0) :]),
        )


def nodes_of(graph: Graph, address: str) -> list[str]:
    """An address's nodes in the window: itself, then `ADDRESS@ASSET` for up to 50 other assets."""
    names = graph.nodes_of(address)
    return names[: _MAX_ASSETS + (address in names[:1])]


def latest_transfers(
    graph: Graph, node: int, limit: int, since: float | None, until: float | None
) -> tuple[Transfers, int]:
    """A node's latest transfers within a span of time, oldest first, and how many the span has."""
    degree = graph.degree(node) if node >= 0 else 0
    if since is None and until is None:
        rows = graph.transfers_at(node, limit)
        return _by_time(rows), degree if degree > limit else len(rows)
    rows = _by_time(graph.transfers_at(node, degree))
    first, last = -np.inf if since is None else since, np.inf if until is None else until
    chosen = np.flatnonzero((rows.time >= first) & (rows.time <= last))
    return rows[chosen[-limit:]], len(chosen)


def _by_time(rows: Transfers) -> Transfers:
    """The log is in the order of arrival, and a block's stamp can run backwards."""
    return rows if (np.diff(rows.time) >= 0).all() else rows[np.argsort(rows.time, kind="stable")]


def region_around(graph: Graph, name: str, belongs: Callable[[list[str]], Array]) -> list[Transfer]:
    """The transfers in a connected region of a few dozen nodes, grown along the largest flows.

    `belongs` says which of some names may join it. Relays always may.
    """
    with graph.lock:
        region, indices = [graph.find(name)], []
        for node in region:
            rows = graph.transfers_at(node, _MAX_READ_EACH)
            indices.append(rows.index)
            if room := min(_REGION_NODES - len(region), _BRANCHES):
                others = np.where(rows.source == node, rows.target, rows.source)
                others = others[np.argsort(-rows.weight, kind="stable")]
                welcome = belongs(graph.names(others)) | graph.has_role(others, Role.RELAY)
                new = dict.fromkeys(others[welcome & ~np.isin(others, region)].tolist())
                region += list(new)[:room]
        rows = Transfers.at(graph.log, np.unique(np.concatenate(indices)))
        inside = np.isin(rows.source, region) & np.isin(rows.target, region)
        return list(graph.describe(rows[inside]))


def largest_first(values: Array, count: int) -> Array:
    """Indices of the `count` largest values. Ties keep their order, so pages never overlap."""
    if not 0 < count < len(values):
        return np.argsort(-values, kind="stable")[:count]
    least = np.partition(values, -count)[-count]
    above = np.flatnonzero(values > least)
    tied = np.flatnonzero(values == least)[: count - len(above)]
    return np.concatenate([above[np.argsort(-values[above], kind="stable")], tied])
