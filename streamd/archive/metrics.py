"""The archive's Prometheus metrics. docs/operations.md explains each."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from connectors.archive.layout import Manifest
from streamd.archive.writer import ArchiveWriter


class ArchiveMetrics:
    """A collector. A scrape never waits for the writer. Without an archive, all are 0."""

    def __init__(self, writer: ArchiveWriter | None) -> None:
        self._writer = writer

    def collect(self) -> Iterator[Metric]:
        writer = self._writer
        manifest = writer.manifest if writer else Manifest()
        size, first = (writer.size(), writer.first_time) if writer else (0, None)
        for name, text, value in (
            ("transfers", "Transfers in the archive's files.", manifest.transfers),
            ("bytes", "Size of those files.", size),
            ("oldest_timestamp_seconds", "The earliest event time in it.", first or 0),
            (
                "damaged_files",
                "Files found damaged or missing.",
                len(writer.damage) if writer else 0,
            ),
        ):
            yield GaugeMetricFamily(f"streamd_archive_{name}", text, value)
        dropped = manifest.dropped.transfers if manifest.dropped else 0
        text = "Transfers dropped to stay within the archive's limits."
        yield CounterMetricFamily("streamd_archive_dropped_transfers", text, dropped)
