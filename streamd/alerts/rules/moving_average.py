"""The past of a figure that each recompute measures anew."""

from __future__ import annotations

import math

import msgspec

_WEIGHT = 0.25  # of the newest value, so that the past is mostly the last eight recomputes


class MovingAverage(msgspec.Struct, frozen=True, array_like=True):
    """An exponentially weighted mean and variance."""

    mean: float
    variance: float = 0.0

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variance)

    def after(self, value: float) -> MovingAverage:
        change = value - self.mean
        variance = (1 - _WEIGHT) * (self.variance + _WEIGHT * change * change)
        return MovingAverage(self.mean + _WEIGHT * change, variance)
