"""A courier and a thread for each sink, so that a dead receiver holds up no other."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from streamd.compute.workers import Workers
from streamd.config import Config
from streamd.delivery.sender import AlertSender
from streamd.state.outbox import Outbox

if TYPE_CHECKING:
    from connectors.sinks import Sink

_PARTING_SECONDS = 3.0


class Dispatch:
    """Once it is made, new alerts are queued for these sinks. It collects their metrics too."""

    def __init__(self, sinks: Sequence[Sink], outbox: Outbox, config: Config, url: str) -> None:
        outbox.open_for((sink.name for sink in sinks), config.state.outbox_limit)
        per_minute, url = config.daemon.alerts_per_minute, config.dashboard.url or url
        self.couriers = [AlertSender(sink, outbox, per_minute, url) for sink in sinks]
        self._outbox = outbox

    @contextmanager
    def running(self, crew: Workers) -> Iterator[None]:
        """What a receiver does not take within moments of the end waits for the next start."""
        threads = [crew.start(f"{courier.name} delivery", courier.run) for courier in self.couriers]
        try:
            yield
        finally:
            for courier in self.couriers:
                courier.stop()
            deadline = time.monotonic() + _PARTING_SECONDS
            for thread in threads:
                thread.join(max(0.0, deadline - time.monotonic()))

    def wake(self) -> None:
        for courier in self.couriers:
            courier.wake()

    def collect(self) -> Iterator[Metric]:
        by = ["sink"]
        waiting = GaugeMetricFamily("streamd_outbox_alerts", "Alerts not yet taken.", labels=by)
        taken = CounterMetricFamily("streamd_alerts_delivered", "Alerts taken.", labels=by)
        failed = CounterMetricFamily("streamd_alert_delivery_failures", "Failed tries.", labels=by)
        for courier in self.couriers:
            try:
                waiting.add_metric([courier.name], self._outbox.size(courier.name))
            except OSError:
                waiting.add_metric([courier.name], math.nan)
            taken.add_metric([courier.name], courier.delivered)
            failed.add_metric([courier.name], courier.failures)
        yield from (waiting, taken, failed)
