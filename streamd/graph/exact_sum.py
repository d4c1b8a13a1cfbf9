"""A running sum of floats with no rounding, so that neither order nor expiry leaves a trace.

Mantissas are added as integers, in two halves, in a pair of bins for each binary exponent.
"""

import sys

import numpy as np

from streamd.compute.kernels import Array, step

BINS = 2 * 2048
_HALF = 26


@step
def accumulate(bins: Array, value: float) -> None:
    """Add a finite value to the sum that the (BINS,) int64 `bins` hold."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits >> 52) & 0x7FF
    mantissa = (bits & ((1 << 52) - 1)) | ((1 << 52) if exponent > 0 else 0)
    sign = -1 if bits < 0 else 1
    bins[2 * exponent] += sign * (mantissa & ((1 << _HALF) - 1))
    bins[2 * exponent + 1] += sign * (mantissa >> _HALF)


def total(bins: Array) -> float:
    """The sum, rounded once."""
    scaled = sum(
        int(bins[at]) << (max(at // 2, 1) + _HALF * (at % 2))
        for at in np.flatnonzero(bins).tolist()
    )
    limit = int(sys.float_info.max) << 1075
    return max(-limit, min(scaled, limit)) / (1 << 1075)
