"""Transfers as a drawing: nodes and edges with the field names of Grafana's node graph panel."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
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
from streamd.web.subgraph import Subgraph

MAX_NODES = 80
MAX_EDGES = 400
PIXELS_PER_UNIT = 150
_ROOMY_EDGES = 40  # more than these are drawn thinner

_UNFOLDED_NODES = 24  # a finding with more is drawn as a case, unless its money goes round

Role = Literal["member", "other", "relay", "neighbour", "group"]


class DrawingNode(msgspec.Struct, frozen=True):
    id: str
    title: str
    subtitle: str  # its tags
    mainstat: float  # received along the edges drawn; in a case, along all
    secondarystat: float  # sent along them
    highlighted: bool  # on a watchlist
    role: Role = msgspec.field(name="detail__role")
    x: int = msgspec.field(name="fixedX")
    y: int = msgspec.field(name="fixedY")
    service: str = msgspec.field(name="detail__service")  # why it is likely one; else empty


class DrawingEdge(msgspec.Struct, frozen=True):
    id: str
    source: str
    target: str
    mainstat: float  # the amount
    secondarystat: int  # transfers
    thickness: float  # 1 to 6, by the square root of the amount


class Drawing(msgspec.Struct, frozen=True):
    nodes: tuple[DrawingNode, ...]
    edges: tuple[DrawingEdge, ...]
    nodes_left_out: int  # the smallest by amount, and members with no transfer here
    edges_left_out: int
    columns: tuple[str, ...]  # of a case: the caption of each, from the left
    folded: int  # addresses that are drawn as part of a group


class DrawingBuilder:
    """A drawing being put together: first a finding, then the neighbours of some of its nodes."""

    def __init__(self, members: Sequence[str], pairs: Pairs, case: Folded | None = None) -> None:
        self._members, self._case = set(members), case
        self._flows: dict[str, int] = {}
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
    def of(cls, subgraph: Subgraph, label: Labeller) -> DrawingBuilder:
        """A case goes from left to right. Fees, which every hop pays, are not drawn."""
        pairs = summed(row for row in subgraph.transfers if row.target != FEES)
        names = list(dict.fromkeys(name for link in pairs for name in link))
        is_large = subgraph.kind in ("case", "alert", "community") and len(names) > _UNFOLDED_NODES
        if pairs and (subgraph.sources or (is_large and not is_circular(names, list(pairs)))):
            tagged = {name for name in names if label(name).label}
            case = fold(pairs, subgraph.sources, subgraph.destinations, tagged)
            return cls(subgraph.members, pairs, case)
        return cls(subgraph.members, pairs)

    def expand(self, name: str, pairs: Pairs, flows: int) -> None:
        """Add `pairs`, the largest of a drawn node's `flows`."""
        others = dict.fromkeys(link[link[0] == name] for link in pairs)
        place_around(self.places, name, [other for other in others if other not in self.places])
        self._hidden -= others.keys()
        self._pairs = {**pairs, **self._pairs}
        self._undrawn -= pairs.keys()
        self._flows[name] = flows

    def build(self, label: Labeller, services: Callable[[list[str]], dict[str, str]]) -> Drawing:
        """The nodes and edges so far, with places in pixels."""
        links = self._links(self.places.keys())
        groups, reasons = self._case.groups if self._case else {}, services(list(self.places))
        received: defaultdict[str, float] = defaultdict(float)
        sent: defaultdict[str, float] = defaultdict(float)
        for link in self._pairs if self._case else links:
            sent[link[0]] += self._pairs[link][0]
            received[link[1]] += self._pairs[link][0]
        nodes, titles = [], short_and_distinct(map(without_asset, self.places))
        for name, (x, y) in self.places.items():
            marks, size, title = label(name), groups.get(name), titles[without_asset(name)]
            nodes.append(
                DrawingNode(
                    id=name,
                    title=counted(size, "address", "addresses") if size else title,
                    subtitle=marks.label,
                    mainstat=received[name],
                    secondarystat=sent[name],
                    highlighted=marks.watched,
                    role="group" if size else self._role(name),
                    service=reasons.get(name, ""),
                    x=round(x * PIXELS_PER_UNIT),
                    y=round(y * PIXELS_PER_UNIT),
                )
            )
        edges = _edges({link: self._pairs[link] for link in links})
        known = Counter(name for link in self._pairs for name in link)
        unread = sum(max(0, flows - known[name]) for name, flows in self._flows.items())
        edges_left_out = len(self._pairs) - len(edges) + unread
        columns = tuple(self._case.captions) if self._case else ()
        return Drawing(
            tuple(nodes), edges, len(self._hidden), edges_left_out, columns, sum(groups.values())
        )

    def _links(self, names: Iterable[str]) -> list[Link]:
        """The heaviest pairs among `names`, in the order of their first transfer."""
        drawn = set(names)
        links = [it for it in self._pairs if drawn.issuperset(it) and it not in self._undrawn]
        heaviest = set(sorted(links, key=lambda link: -abs(self._pairs[link][0]))[:MAX_EDGES])
        return [link for link in links if link in heaviest]

    def _role(self, name: str) -> Role:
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


def _edges(pairs: Pairs) -> tuple[DrawingEdge, ...]:
    sizes = [abs(weight) for weight, _ in pairs.values()]
    # Where all amounts are alike, none needs to stand out.
    widest = 5 if sizes and max(sizes) > 2 * min(sizes) else 2.0
    widest *= min(1.0, _ROOMY_EDGES / max(len(sizes), 1)) ** 0.7
    heaviest = max(sizes, default=0) or 1
    return tuple(
        DrawingEdge(
            f"edge-{at}", *link, weight, count, round(1 + widest * math.sqrt(size / heaviest), 1)
        )
        for at, ((link, (weight, count)), size) in enumerate(zip(pairs.items(), sizes, strict=True))
    )
