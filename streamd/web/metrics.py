"""The daemon's Prometheus metrics. docs/operations.md explains each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.metadata import version

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streamd.alerts.custom.rules import RuleCounts
from streamd.alerts.rules.table import rule_names
from streamd.findings.records import SEVERITIES, Summary
from streamd.recompute.analysis import Analysis

# By field of the summary. These counts are part of the state, so they go on after a restart.
_TOTALS = {
    "events": ("events", "Records accepted."),
    "rejected": ("rejects", "Records refused."),
    "duplicates": ("duplicates", "Records skipped because they were already in the window."),
    "late": ("late_events", "Records already older than the window when they came."),
    "retracted": ("retracted_events", "Records undone because their block was replaced."),
    "unresolved_inputs": ("unresolved_inputs", "Transaction inputs of unknown address or amount."),
    "evicted": ("evicted_transfers", "Transfers dropped early to stay within max_edges."),
    "tours": ("tours", "Tours walked."),
    "tours_accepted": ("tours_accepted", "Tours that passed the entropy filter."),
}
_LEVELS = {
    "watermark": ("watermark_timestamp_seconds", "The latest event time accepted."),
    "nodes": ("graph_nodes", "Nodes in the window."),
    "edges": ("graph_edges", "Ordered pairs in the window."),
    "transfers": ("graph_transfers", "Transfers in the window."),
    "communities": ("communities", "Active communities."),
}
_COUNTS = {
    "tours_shed": "Tours skipped while overloaded.",
    "risk_lost": "Times that a limit lost sight of risky money, which a deposit may then carry.",
    "alerts_dropped": "Alerts pushed out of a full outbox.",
    "source_lost_messages": "Messages that the broker deleted before they were read.",
    "dead_letters_dropped": "Refused records that did not reach the dead-letter topic.",
}
# For each field of `RuleCounts`.
_OF_CUSTOM_RULES = (
    (CounterMetricFamily, "payments", "Payments that the rule has counted."),
    (GaugeMetricFamily, "transfers", "Transfers that the rule remembers."),
    (CounterMetricFamily, "losses", "Transfers, addresses and late payments lost to its bounds."),
)


class Metrics:
    """The daemon's threads set these, so that a scrape never waits for the engine."""

    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        self.summary: Summary | None = None
        self.counts: Mapping[str, int] = {}  # by key of _COUNTS
        self._custom: Mapping[str, RuleCounts] = {}
        counter, gauge = self._counter, self._gauge

        self.connected = gauge("source_connected", "1 while the broker and every topic answer.")
        self.source_unseen = gauge("source_unseen", "1 while blocks come without call traces.")
        self.source_problem = gauge("source_problem", "1 while any part of the stream is unread.")
        self.early = counter("early_events", "Records refused for a stamp too far ahead.")
        self.dropped_share = gauge("dropped_records_ratio", "Recent records late or refused.")
        self.memory_limit = gauge("memory_limit_bytes", "What the process may use.")
        self.memory_evicted = counter("memory_evicted_transfers", "Transfers shed for memory.")
        self.lag = gauge("source_lag_records", "Records not read yet.")
        self.last_event = gauge("last_event_timestamp_seconds", "When the last record came.")
        self.max_transfers = gauge("graph_max_transfers", "max_edges, or what memory allows.")
        self.overloaded = gauge("overloaded", "1 while tours and recomputes yield to ingestion.")

        self.centralization = gauge("centralization", "Of the last recompute, 0 to 1.", "method")
        self.clusters = gauge("clusters", "Clusters in the last recompute.", "method")
        self.recomputes = counter("recomputes", "Recomputes finished.")
        self.recompute_failures = counter("recompute_failures", "Recomputes that failed.")
        self.recompute_duration = gauge("recompute_duration_seconds", "Of the last recompute.")
        self.recompute_running = gauge("recompute_running_seconds", "Age of the running one, or 0.")
        self.recompute_success = gauge(
            "recompute_last_success_timestamp_seconds", "When the last recompute finished."
        )

        self.alerts = counter("alerts", "Alerts fired or escalated.", "rule", "severity")
        self.alerts_open = gauge("alerts_open", "Alerts that have not resolved.", "severity")

        self.checkpoints = counter("checkpoints", "Checkpoints written.")
        self.checkpoint_failures = counter("checkpoint_failures", "Checkpoints that failed.")
        self.checkpoint_duration = gauge("checkpoint_duration_seconds", "Of the last checkpoint.")
        self.checkpoint_pause = gauge("checkpoint_pause_seconds", "How long it held up ingestion.")
        self.checkpoint_success = gauge(
            "checkpoint_last_success_timestamp_seconds", "When the last checkpoint was written."
        )
        self.history_writable = gauge("history_writable", "0 while ingestion waits for the disk.")
        self.notes_usable = gauge("notes_usable", "0 while notes.sqlite is empty or unreadable.")
        self.backup_failures = counter("backup_failures", "Backups of the notes that failed.")
        self.reloaded = gauge("config_last_reload_successful", "0 if the last reload was refused.")

        gauge("build_info", "Always 1.", "version").labels(version("streamd")).set(1)
        self.history_writable.set(1)
        self.notes_usable.set(1)
        self.reloaded.set(1)
        for severity in SEVERITIES:
            self.alerts_open.labels(severity)
            for rule in rule_names():  # from zero, or `increase` would miss a rule's first alert
                self.alerts.labels(rule, severity)
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def collect(self) -> Iterator[Metric]:
        summary = self.summary
        if summary is None:  # a zero while the state loads would read as a counter's reset
            return
        for table, family in ((_TOTALS, CounterMetricFamily), (_LEVELS, GaugeMetricFamily)):
            for field, (name, text) in table.items():
                yield family(f"streamd_{name}", text, getattr(summary, field) or 0)
        for name, count in self.counts.items():
            yield CounterMetricFamily(f"streamd_{name}", _COUNTS[name], count)
        for field_number, (kind, name, text) in enumerate(_OF_CUSTOM_RULES):
            metric = kind(f"streamd_custom_rule_{name}", text, labels=["rule"])
            for rule, counts in self._custom.items():
                metric.add_metric([rule], counts[field_number])
            yield metric

    def show_custom_rules(self, counts: Mapping[str, RuleCounts]) -> None:
        for rule in counts.keys() - self._custom.keys():
            for severity in SEVERITIES:
                self.alerts.labels(rule, severity)
        self._custom = counts

    def measure_disk(self, used: Callable[[], int], free: Callable[[], int]) -> None:
        self._gauge("state_bytes", "Size of the state folder.").set_function(partial(_or_nan, used))
        free_bytes = self._gauge("state_free_bytes", "Free space on its disk.")
        free_bytes.set_function(partial(_or_nan, free))

    def show_analysis(self, analysis: Analysis) -> None:
        for method, scores in analysis.scores.items():
            if np.isfinite(value := scores.figures.get("centralization", np.nan)):
                self.centralization.labels(method).set(value)
        for method, partition in analysis.clusters.items():
            self.clusters.labels(method).set(len(partition.sizes))

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        return Counter(f"streamd_{name}", text, labels, registry=self.registry)

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"streamd_{name}", text, labels, registry=self.registry)


def _or_nan(measure: Callable[[], int]) -> float:
    """A failing disk must not fail the scrape that would report it."""
    try:
        return measure()
    except OSError:
        return np.nan
