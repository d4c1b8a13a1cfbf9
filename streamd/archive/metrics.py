"""The archive's Prometheus metrics. docs/operations.md explains each."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streamd.archive.writer import ArchiveWriter


class ArchiveMetrics:
    """A collector. A scrape never waits for the writer."""

    def __init__(self, writer: ArchiveWriter) -> None:
        self._writer = writer

    def collect(self) -> Iterator[Metric]:
        writer, manifest = self._writer, self._writer.manifest
        for name, text, value in (
            ("transfers", "Transfers in the archive's files.", manifest.transfers),
            ("bytes", "Size of those files.", writer.size()),
            ("oldest_timestamp_seconds", "The earliest event time in it.", writer.first_time or 0),
            ("damaged_files", "Files found damaged or missing.", len(writer.damage)),
        ):
            yield GaugeMetricFamily(f"streamd_archive_{name}", text, value)
        dropped = manifest.dropped.transfers if manifest.dropped else 0
        text = "Transfers dropped to stay within the archive's limits."
        yield CounterMetricFamily("streamd_archive_dropped_transfers", text, dropped)
