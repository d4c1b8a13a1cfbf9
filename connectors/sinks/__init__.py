"""Where alerts go. A sink is one file with its class and settings, and a line in `SINKS`."""

from connectors.sinks.settings import build_sinks
from connectors.sinks.sink import Sink

__all__ = ["Sink", "build_sinks"]
