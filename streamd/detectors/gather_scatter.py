"""An address that collects from many new payers, and then pays many new payees."""

from streamd.compute.kernels import Array
from streamd.detectors.bursts import IN, OUT, BurstDetector

_FEWEST = 3  # on the smaller side
_IN_ORDER = 0.8  # an ordinary busy address takes and pays in turns, which gives 0.5


class GatherScatter(BurstDetector):
    name = "gather_scatter"
    shape, sides = "gather-scatter", (IN, OUT)

    def fits(self, bursts: Array, least: int) -> Array:
        payers, payees = bursts["new"][:, IN], bursts["new"][:, OUT]
        in_order = bursts["in_order"] >= _IN_ORDER * payers * payees
        return in_order & (payers >= _FEWEST) & (payees >= _FEWEST) & (payers + payees > least + 1)
