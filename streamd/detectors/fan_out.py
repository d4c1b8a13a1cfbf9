"""An address that suddenly pays many addresses that it never dealt with."""

from streamd.compute.kernels import Array
from streamd.detectors.bursts import IN, OUT, BurstDetector


class FanOut(BurstDetector):
    name = "fan_out"
    shape, sides = "fan-out", (OUT,)

    def fits(self, bursts: Array, least: int) -> Array:
        new = bursts["new"]
        return (new[:, OUT] >= least) & (new[:, OUT] >= 3 * new[:, IN])
