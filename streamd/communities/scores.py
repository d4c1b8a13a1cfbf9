"""How much a community matters, from 0 to 1. The weights are a judgement, not a fit."""

import math

from streamd.findings.records import ScoreParts, Shape
from streamd.thresholds import (
    DUST_DISCOUNT,
    FULL_SIZE,
    FULL_VOLUME,
    HALF_SPEED_SECONDS,
    ORDINARY_DISCOUNT,
)

GROUP_WEIGHTS = ScoreParts(cohesion=0.25, returned=0.40, volume=0.10, speed=0.10, watchlist=0.15)
FLOW_WEIGHTS = ScoreParts(
    0.10, 0.0, volume=0.35, speed=0.05, watchlist=0.10, scatter=0.20, depth=0.20
)
# A fan passes nothing on, so it has no depth or speed. Nor does its volume say much: every exchange
# adds up ordinary payments to a fortune. What sets one apart is that each payment is a fortune.
FANS: tuple[Shape, ...] = ("fan-in", "fan-out")
FAN_WEIGHTS = ScoreParts(0.15, 0.0, volume=0.20, speed=0.0, watchlist=0.10, scatter=0.05, size=0.50)


def volume_part(principal: float, typical: float) -> float:
    """On a log scale. Where the median is not known, the money counts as one such transfer."""
    multiple = principal / typical if typical > 0 else 1.0
    return round(min(math.log1p(multiple) / math.log1p(FULL_VOLUME), 1.0), 4)


def size_part(each: float, typical: float) -> float:
    """What each counterparty of a fan moved, on a log scale from the median transfer up."""
    multiple = max(each / typical, 1.0) if typical > 0 else 1.0
    return min(math.log(multiple) / math.log(FULL_SIZE), 1.0)


def speed_part(hold_seconds: float) -> float:
    return round(1 / (1 + hold_seconds / HALF_SPEED_SECONDS), 4)


def in_typical_transfers(parts: ScoreParts) -> float:
    """The principal as a multiple of the median transfer, up to the top of the scale."""
    return math.expm1(parts.volume * math.log1p(FULL_VOLUME))


def score(parts: ScoreParts, shape: Shape, is_flow: bool = False) -> float:
    weights = FAN_WEIGHTS if shape in FANS else FLOW_WEIGHTS if is_flow else GROUP_WEIGHTS
    total = sum(getattr(weights, name) * getattr(parts, name) for name in parts.__struct_fields__)
    total *= DUST_DISCOUNT + (1 - DUST_DISCOUNT) * min(in_typical_transfers(parts), 1.0)
    return round(total * (ORDINARY_DISCOUNT if shape in ("wallet", "hub") else 1.0), 4)
