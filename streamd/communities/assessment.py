"""What kind of group a set of nodes is, and how much it matters."""

from __future__ import annotations

from dataclasses import dataclass

from streamd.communities.circulation import Circulation, circulation_of
from streamd.communities.interior import Interior
from streamd.communities.outline import outline_of
from streamd.communities.scores import speed_part, volume_part
from streamd.compute.kernels import Array
from streamd.findings.records import ScoreParts, Shape
from streamd.graph.window import Graph

_POSTAGE_FEES = 0.25  # of the principal: who spends more on fees is not moving money
_RING_PAIRS_PER_MEMBER = 1.25
_CYCLE_RETURNED = 0.25  # less comes back on no round trip within the default limits


@dataclass(frozen=True)
class Assessment:
    interior: Interior
    circulation: Circulation
    shape: Shape

    @classmethod
    def of(cls, graph: Graph, interior: Interior, services: Array, round_trip: bool) -> Assessment:
        """`round_trip` says that the cycle search found these members."""
        circulation = circulation_of(graph, interior, services)
        return cls(interior, circulation, _shape(interior, circulation, round_trip))

    def parts(self, typical: float) -> ScoreParts:
        """`typical` is the window's median transfer."""
        principal = self.circulation.principal
        is_postage = self.circulation.fees > _POSTAGE_FEES * principal
        return ScoreParts(
            cohesion=round(self.interior.cohesion, 4),
            returned=round(self.circulation.returned, 4),
            volume=0.0 if is_postage else volume_part(principal, typical),
            speed=speed_part(self.circulation.hold_seconds),
            watchlist=self.interior.watchlist,
        )


def _shape(interior: Interior, circulation: Circulation, round_trip: bool) -> Shape:
    size, transfers, outline = len(interior.names), len(interior.transfers), outline_of(interior)
    pairs, most = outline.pairs, outline.most_neighbours
    # One member deals with nearly all the others, which have few dealings among themselves.
    is_star = size >= 7 and most >= 0.8 * (size - 1) and most >= 0.55 * pairs
    came_round = circulation.circulates and circulation.returned >= _CYCLE_RETURNED
    if circulation.joint_share >= 0.5 and not came_round:
        return "wallet"
    if circulation.service_share >= 0.5:
        return "hub"
    if size <= pairs <= _RING_PAIRS_PER_MEMBER * size and outline.passing == size:
        if came_round and transfers < 2 * size:
            return "cycle"
        if came_round or outline.ordered_pairs < 1.5 * pairs:
            return "ring"
    if 2 * outline.most_detours >= max(4, 0.75 * pairs):
        return "scatter-gather"
    if pairs >= 1.5 * size and pairs >= size * (size - 1) / 7 and not is_star:
        return "dense"
    if round_trip and circulation.circulates:
        return "cycle"
    if size >= 5 and (outline.most_transfers >= 0.8 * transfers or is_star):
        return "hub"
    return "mesh"
