"""What kind of group a set of nodes is, and how much it matters."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streamd.communities.circulation import Circulation, circulation_of
from streamd.communities.interior import Interior
from streamd.communities.outline import outline_of
from streamd.findings.records import ScoreParts, Shape

WEIGHTS = ScoreParts(cohesion=0.25, returned=0.40, volume=0.10, speed=0.10, watchlist=0.15)
_ORDINARY_DISCOUNT = 0.5
_FULL_VOLUME = 1000.0  # times the mean transfer
_HALF_SPEED_SECONDS = 6 * 3600.0
_RING_PAIRS_PER_MEMBER = 1.25
_CYCLE_RETURNED = 0.25  # less comes back on no round trip within the default limits


@dataclass(frozen=True)
class Assessment:
    interior: Interior
    circulation: Circulation
    shape: Shape

    @classmethod
    def of(cls, interior: Interior, round_trip: bool) -> Assessment:
        """`round_trip` says that the cycle search found these members."""
        circulation = circulation_of(interior)
        return cls(interior, circulation, _shape(interior, circulation, round_trip))

    def parts(self, mean_weight: float) -> ScoreParts:
        volume = self.circulation.volume / mean_weight if mean_weight > 0 else 0.0
        return ScoreParts(
            cohesion=round(self.interior.cohesion, 4),
            returned=round(self.circulation.returned, 4),
            volume=round(min(math.log1p(volume) / math.log1p(_FULL_VOLUME), 1.0), 4),
            speed=round(1 / (1 + self.circulation.hold_seconds / _HALF_SPEED_SECONDS), 4),
            watchlist=self.interior.watchlist,
        )


def score(parts: ScoreParts, shape: Shape) -> float:
    total = sum(getattr(WEIGHTS, name) * getattr(parts, name) for name in parts.__struct_fields__)
    return round(total * (_ORDINARY_DISCOUNT if shape in ("wallet", "hub") else 1.0), 4)


def _shape(interior: Interior, circulation: Circulation, round_trip: bool) -> Shape:
    size, transfers, outline = len(interior.names), len(interior.transfers), outline_of(interior)
    pairs, most = outline.pairs, outline.most_neighbours
    # One member deals with nearly all the others, which have few dealings among themselves.
    is_star = size >= 7 and most >= 0.8 * (size - 1) and most >= 0.55 * pairs
    came_round = circulation.circulates and circulation.returned >= _CYCLE_RETURNED
    if circulation.joint_share >= 0.5 and not came_round:
        return "wallet"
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
