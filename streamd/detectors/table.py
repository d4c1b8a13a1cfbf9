"""Every detector, in the order in which a tick runs them."""

from typing import Any

from streamd.detectors.detector import Detector
from streamd.detectors.round_trips import RoundTrips
from streamd.detectors.tours import Tours

DETECTORS: list[type[Detector[Any]]] = [
    RoundTrips,
    Tours,
]
