"""Metrics of how far a chain has been read. A source that reads no chain has none of them."""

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
        """The figures that are known now."""
        progress = self._source.progress()
        for field, (name, text) in _GAUGES.items():
            if (value := getattr(progress, field, None)) is not None:
                yield GaugeMetricFamily(f"streamd_{name}", text, value)
