"""Every detector, in the order in which a tick runs them."""

from typing import Any

from connectors.plugins import installed, table_name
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
DETECTORS += installed("streamd.detectors", Detector, [it.name for it in DETECTORS], table_name)
