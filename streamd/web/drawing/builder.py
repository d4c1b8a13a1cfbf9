"""Transfers as a drawing: nodes and edges with the field names of Grafana's node graph panel."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Literal

import msgspec

from connectors.addresses import without_asset
from connectors.events import RELAY_PREFIX
from connectors.wording import counted, short_and_distinct
from streamd.findings.records import Transfer
from streamd.tracing.records import FEES
from streamd.web.drawing.folding import Folded, Pairs, fold
from streamd.web.drawing.layout import Link, is_circular, lay_out, place_around
from streamd.web.labels import Labeller
from streamd.web.subgraph import Subgraph, Totals

MAX_NODES = 80
MAX_EDGES = 400
PIXELS_PER_UNIT = 150
_ROOMY_EDGES = 40  # more than these are drawn thinner

_SHOWN_ENDS = 8  # of a trace: its largest ends are never folded
_UNFOLDED_NODES = 24  # a finding with more is drawn as a case, unless its money goes round

Role = Literal["member", "other", "relay", "neighbour", "group"]


class DrawingNode(msgspec.Struct, frozen=True):
    id: str
    title: str
    subtitle: str  # its tags
    mainstat: float  # received in all of the selection's transfers; a neighbour's, as drawn
    secondarystat: float  # sent in them, with the fees that it paid
    highlighted: bool  # on a watchlist
    role: Role = msgspec.field(name="detail__role")
    x: int = msgspec.field(name="fixedX")
    y: int = msgspec.field(name="fixedY")
    service: str = msgspec.field(name="detail__service")  # why it is likely one; else empty
    unit: str = msgspec.field(name="detail__unit")


class DrawingEdge(msgspec.Struct, frozen=True):
    id: str
    source: str
    target: str
    mainstat: float  # the amount
    secondarystat: int  # transfers
    thickness: float  # 1 to 6, by the square root of the amount
    unit: str = msgspec.field(name="detail__unit")
    is_outside: bool = msgspec.field(name="detail__outside")  # added by expanding a node


class FoldedAddress(msgspec.Struct, frozen=True):
    node: str
    received: float
    sent: float


class Drawing(msgspec.Struct, frozen=True):
    nodes: tuple[DrawingNode, ...]
    edges: tuple[DrawingEdge, ...]
    nodes_left_out: int  # the smallest by amount, and members with no transfer here
    edges_left_out: int
    columns: tuple[str, ...]  # of a case: the caption of each, from the left
    folded: int  # addresses that are drawn as part of a group
    totals: Totals | None = None  # of the selection's transfers, as its table and export have them


class DrawingBuilder:
    """A drawing being put together: first a finding, then the neighbours of some of its nodes."""

    def __init__(self, subgraph: Subgraph, pairs: Pairs, case: Folded | None = None) -> None:
        members, self._unit_of = subgraph.members, subgraph.unit_of
        self._subgraph, self._members, self._case = subgraph, set(members), case
        self._groups = case.groups if case else {}
        self._group_of = {name: group for group, names in self._groups.items() for name in names}
        self._own = pairs  # the selection's, before folding
        self._outside: set[Link] = set()
        self._unread = 0  # flows of expanded nodes that are neither drawn nor the selection's
        self._hidden: set[str] = set()
        self._undrawn: set[Link] = set()
        if case:
            self._pairs, self.places = case.pairs, case.places
            self._undrawn = case.pairs.keys() - case.links
        else:
            self._pairs = pairs
            moved = {} if pairs else dict.fromkeys(members, 0.0)
            for link, (weight, _) in pairs.items():
                for name in link:
                    moved[name] = moved.get(name, 0.0) + abs(weight)
            largest = set(sorted(moved, key=lambda name: -moved[name])[:MAX_NODES])
            self._hidden = {*moved, *members} - largest
            self.places = lay_out([n for n in moved if n in largest], self._links(largest))
        self._core = set(self.places)

    @classmethod
    def of(cls, subgraph: Subgraph, label: Labeller, opened: Sequence[str] = ()) -> DrawingBuilder:
        """A case goes from left to right. Fees, which every hop pays, are not drawn.

        `opened` names groups, as `fold` takes them.
        """
        pairs = summed(row for row in subgraph.transfers if row.target != FEES)
        names = list(dict.fromkeys(name for link in pairs for name in link))
        is_large = subgraph.kind not in ("address", "paths") and len(names) > _UNFOLDED_NODES
        if pairs and (subgraph.sources or (is_large and not is_circular(names, list(pairs)))):
            kept = {name for name in names if label(name).label}
            kept.update(subgraph.members[: 1 + _SHOWN_ENDS] if subgraph.kind == "trace" else ())
            ends = subgraph.sources, subgraph.destinations
            return cls(subgraph, pairs, fold(pairs, *ends, kept, subgraph.unit_of, opened))
        return cls(subgraph, pairs)

    def expand(self, name: str, pairs: Pairs, flows: int) -> None:
        """Add `pairs`, the largest of a drawn node's `flows`. The selection's sums do not change.

        A neighbour that is folded stays in its group, and the flow to that group is drawn.
        """
        pairs = {link: it for link, it in pairs.items() if self._group_of.keys().isdisjoint(link)}
        others = dict.fromkeys(link[link[0] == name] for link in pairs)
        place_around(self.places, name, [other for other in others if other not in self.places])
        self._hidden -= others.keys()
        self._outside |= pairs.keys() - self._pairs.keys()
        self._pairs = {**pairs, **self._pairs}
        self._undrawn = {link for link in self._undrawn if name not in link}
        self._unread += max(0, flows - sum(name in link for link in {*self._own, *self._outside}))

    def inside(self, group: str) -> list[FoldedAddress] | None:
        """The addresses of a group, the largest first; None if there is no such group."""
        if group not in self._groups:
            return None
        received, sent = _turnover(self._subgraph.transfers, {})
        return [FoldedAddress(name, received[name], sent[name]) for name in self._groups[group]]

    def build(self, label: Labeller, services: Callable[[list[str]], dict[str, str]]) -> Drawing:
        """The nodes and edges so far, with places in pixels."""
        links, reasons = self._links(self.places.keys()), services(list(self.places))
        received, sent = _turnover(self._subgraph.transfers, self._group_of)
        strangers = self.places.keys() - {*self._subgraph.names(), *self._groups}
        for source, target in filter(self._outside.__contains__, links):
            sent[source] += self._pairs[source, target][0] * (source in strangers)
            received[target] += self._pairs[source, target][0] * (target in strangers)
        units = {name: self._unit_of(self._groups.get(name, [name])[0]) for name in self.places}
        nodes, titles = [], self._titles(units)
        for name, (x, y) in self.places.items():
            marks = label(name)
            nodes.append(
                DrawingNode(
                    id=name,
                    title=titles[name],
                    subtitle=marks.label,
                    mainstat=received[name],
                    secondarystat=sent[name],
                    highlighted=marks.watched,
                    role=self._role(name),
                    service=reasons.get(name, ""),
                    unit=units[name],
                    x=round(x * PIXELS_PER_UNIT),
                    y=round(y * PIXELS_PER_UNIT),
                )
            )
        edges = _edges({link: self._pairs[link] for link in links}, units, self._outside)
        return Drawing(
            tuple(nodes),
            edges,
            nodes_left_out=len(self._hidden),
            edges_left_out=len(self._pairs) - len(edges) + self._unread,
            columns=tuple(self._case.captions) if self._case else (),
            folded=len(self._group_of),
            totals=self._subgraph.totals(self._unit_of(self._subgraph.any_name())),
        )

    def _titles(self, units: Mapping[str, str]) -> dict[str, str]:
        """What tells addresses apart, and then their asset if the drawing has several."""
        main = self._unit_of("")
        addresses = {
            name: without_asset(name) if unit == main else name.rpartition("@")[0] or name
            for name, unit in units.items()
            if name not in self._groups
        }
        brief = short_and_distinct(addresses.values())
        titles = {name: brief[address] for name, address in addresses.items()}
        titles |= {
            name: counted(len(it), "address", "addresses") for name, it in self._groups.items()
        }
        if len({*units.values()}) == 1:
            return titles
        return {name: f"{title} {units[name]}".rstrip() for name, title in titles.items()}

    def _links(self, names: Iterable[str]) -> list[Link]:
        """The heaviest pairs among `names`, in the order of their first transfer."""
        drawn = set(names)
        links = [it for it in self._pairs if drawn.issuperset(it) and it not in self._undrawn]
        heaviest = set(sorted(links, key=lambda link: -abs(self._pairs[link][0]))[:MAX_EDGES])
        return [link for link in links if link in heaviest]

    def _role(self, name: str) -> Role:
        if name in self._groups:
            return "group"
        if name in self._members:
            return "member"
        if name.startswith(RELAY_PREFIX):
            return "relay"
        return "other" if name in self._core else "neighbour"


def summed(transfers: Iterable[Transfer]) -> Pairs:
    """Each ordered pair of two different nodes, in the order of its first transfer."""
    pairs: dict[Link, tuple[float, int]] = {}
    for transfer in transfers:
        if transfer.source != transfer.target:
            link = (transfer.source, transfer.target)
            weight, count = pairs.get(link, (0.0, 0))
            pairs[link] = (weight + transfer.weight, count + 1)
    return pairs


def _turnover(
    transfers: Iterable[Transfer], group_of: Mapping[str, str]
) -> tuple[defaultdict[str, float], defaultdict[str, float]]:
    """What each address or group received from others, and what it sent to them."""
    received, sent = defaultdict[str, float](float), defaultdict[str, float](float)
    for row in transfers:
        source, target = group_of.get(row.source, row.source), group_of.get(row.target, row.target)
        if source != target:
            sent[source] += row.weight
            received[target] += row.weight
    return received, sent


def _edges(
    pairs: Pairs, units: Mapping[str, str], outside: Container[Link]
) -> tuple[DrawingEdge, ...]:
    """An edge is in its payer's asset, and as thick as it is large among the edges in that."""
    sizes = defaultdict[str, list[float]](list)
    for (source, _), (weight, _) in pairs.items():
        sizes[units[source]].append(abs(weight))
    ranges = {unit: (min(each), max(each)) for unit, each in sizes.items()}
    crowding, edges = min(1.0, _ROOMY_EDGES / max(len(pairs), 1)) ** 0.7, []
    for at, (link, (weight, count)) in enumerate(pairs.items()):
        least, most = ranges[unit := units[link[0]]]
        # Where all amounts are alike, none needs to stand out.
        widest = crowding * (5 if most > 2 * least else 2)
        thickness = round(1 + widest * math.sqrt(abs(weight) / (most or 1)), 1)
        edges.append(
            DrawingEdge(f"edge-{at}", *link, weight, count, thickness, unit, link in outside)
        )
    return tuple(edges)
