"""Brief reads of the live graph: one address's dealings, or those among a few addresses."""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import asdict

from streamd.compiled import Array
from streamd.findings.records import Transfer
from streamd.graph.layout import RELAY
from streamd.graph.transfers import Transfers
from streamd.graph.window import Graph
from streamd.web.labels import Labeller, Named
from streamd.web.rankings import largest_first

_MOST_READ = 50_000  # of a hub's latest transfers: a few milliseconds under the graph's lock
_MOST_READ_EACH = 1000
_MOST_AMONG = 2000


class Counterparty(Named, frozen=True):
    amount: float
    transfers: int


class Side(msgspec.Struct, frozen=True):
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
    retained: float  # paid to itself
    received: Side
    sent: Side
    latest: tuple[Transfer, ...]  # oldest first


def activity_of(
    graph: Graph, name: str, label: Labeller, *, counterparties: int, latest: int
) -> Activity | None:
    """None if the address has no transfer in the window."""
    with graph.lock:
        node = graph.find(name)
        rows = graph.transfers_at(node, _MOST_READ)
        if not len(rows):
            return None
        paid, paying = rows.target == node, rows.source == node

        def side(others: Array, chosen: Array) -> Side:
            nodes, place = np.unique(others[chosen], return_inverse=True)
            amounts, counts = np.bincount(place, rows.weight[chosen]), np.bincount(place)
            top = largest_first(np.abs(amounts), counterparties)
            columns = graph.names(nodes[top]), amounts[top].tolist(), counts[top].tolist()
            largest = (
                Counterparty(**asdict(label(other)), amount=amount, transfers=count)
                for other, amount, count in zip(*columns, strict=True)
            )
            ordered = sorted(largest, key=lambda party: (-abs(party.amount), party.node))
            return Side(float(amounts.sum()), len(nodes), tuple(ordered))

        degree = graph.degree(node)
        return Activity(
            transfers=degree if degree > _MOST_READ else len(rows),
            examined=len(rows),
            first_time=float(rows.time.min()),
            last_time=float(rows.time.max()),
            retained=float(rows.weight[paid & paying].sum()),
            received=side(rows.source, paid & ~paying),
            sent=side(rows.target, paying & ~paid),
            latest=graph.describe(rows[max(len(rows) - latest, 0) :]),
        )


def transfers_among(graph: Graph, names: Sequence[str]) -> list[Transfer]:
    """The latest transfers between these addresses, and through relays that join two of them."""
    with graph.lock:
        nodes = graph.find_all(names)
        parts = [graph.transfers_at(node, _MOST_READ_EACH) for node in nodes.tolist()]
        if not parts:
            return []
        rows = Transfers.at(graph.arrays.log, np.unique(np.concatenate([p.index for p in parts])))
        both_ways = np.intersect1d(rows.source, rows.target)
        inside = np.concatenate([nodes, both_ways[(graph.flags(both_ways) & RELAY) > 0]])
        rows = rows[np.isin(rows.source, inside) & np.isin(rows.target, inside)]
        return list(graph.describe(rows[-_MOST_AMONG:]))
