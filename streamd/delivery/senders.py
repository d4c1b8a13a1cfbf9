"""A sender and a thread for each sink, so that a dead receiver holds up no other."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from connectors.sinks import Sink
from streamd.compute.workers import Workers
from streamd.delivery.sender import AlertSender
from streamd.state.outbox import Outbox

_SHUTDOWN_SECONDS = 3.0


class AlertSenders:
    """Once it is made, new alerts are queued for these sinks. It collects their metrics too."""

    def __init__(
        self,
        sinks: Sequence[Sink],
        outbox: Outbox,
        link: Callable[[str], str],
        per_minute: int,
        outbox_limit: int,
    ) -> None:
        """Both limits hold for each sink. A `per_minute` of 0 lifts the rate limit."""
        outbox.open_for((sink.name for sink in sinks), outbox_limit)
        self.all = [AlertSender(sink, outbox, per_minute, link) for sink in sinks]
        self._outbox = outbox

    @contextmanager
    def running(self, workers: Workers) -> Iterator[None]:
        """What a receiver does not take within moments of the end waits for the next start."""
        threads = [workers.start(f"{sender.name} delivery", sender.run) for sender in self.all]
        try:
            yield
        finally:
            for sender in self.all:
                sender.stop()
            deadline = time.monotonic() + _SHUTDOWN_SECONDS
            for thread in threads:
                thread.join(max(0.0, deadline - time.monotonic()))

    def wake(self) -> None:
        """Tell every sender that the outbox has news."""
        for sender in self.all:
            sender.wake()

    def problems(self) -> list[str]:
        """A sentence for each receiver that has taken nothing for a while."""
        return [problem for sender in self.all if (problem := sender.problem(time.monotonic()))]

    def collect(self) -> Iterator[Metric]:
        """The metrics of each sink, for Prometheus."""
        by = ["sink"]
        waiting = GaugeMetricFamily("streamd_outbox_alerts", "Alerts not yet taken.", labels=by)
        taken = CounterMetricFamily("streamd_alerts_delivered", "Alerts taken.", labels=by)
        failed = CounterMetricFamily("streamd_alert_delivery_failures", "Failed tries.", labels=by)
        aside = GaugeMetricFamily("streamd_alerts_set_aside", "Refused in any form.", labels=by)
        cut = CounterMetricFamily("streamd_alerts_shortened", "Taken only in part.", labels=by)
        for sender in self.all:
            aside.add_metric([sender.name], len(sender.set_aside))
            cut.add_metric([sender.name], sender.shortened)
            try:
                waiting.add_metric([sender.name], self._outbox.size(sender.name))
            except OSError:
                waiting.add_metric([sender.name], math.nan)
            taken.add_metric([sender.name], sender.delivered)
            failed.add_metric([sender.name], sender.failures)
        yield from (waiting, taken, failed, aside, cut)
