"""An address that suddenly is paid by many addresses that it never dealt with."""

from streamd.compute.kernels import Array
from streamd.detectors.bursts import IN, OUT, BurstDetector


class FanIn(BurstDetector):
    name = "fan_in"
    shape, sides = "fan-in", (IN,)

    def fits(self, bursts: Array, least: int) -> Array:
        new = bursts["new"]
        return (new[:, IN] >= least) & (new[:, IN] >= 3 * new[:, OUT])
