"""Metrics of how far a chain has been read. What is not known is NaN, which fires no rule."""

import math
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric

from connectors.sources.live import LiveSource

_GAUGES = {
    "height": ("chain_height", "The last block read."),
    "lag_blocks": ("chain_lag_blocks", "Blocks that the node or explorer knows of, not read yet."),
    "time": ("chain_block_timestamp_seconds", "The stamp of the last block read."),
}


class ChainMetrics:
    """A Prometheus collector."""

    def __init__(self, source: LiveSource) -> None:
        self._source = source

    def collect(self) -> Iterator[Metric]:
        """The figures as they stand."""
        progress = self._source.progress()
        for field, (name, text) in _GAUGES.items():
            value = getattr(progress, field, None)
            yield GaugeMetricFamily(f"streamd_{name}", text, math.nan if value is None else value)
