"""Every detector, in the order in which a tick runs them."""

from typing import Any

from streamd.detectors.bursts import FanIn, FanOut, GatherScatter
from streamd.detectors.chain import Chain
from streamd.detectors.detector import Detector
from streamd.detectors.layering import Layering
from streamd.detectors.round_trips import RoundTrips
from streamd.detectors.scatter_gather import ScatterGather
from streamd.detectors.tours import Tours

DETECTORS: list[type[Detector[Any]]] = [
    Layering,
    ScatterGather,
    GatherScatter,
    FanOut,
    FanIn,
    RoundTrips,
    Tours,
    Chain,
]
