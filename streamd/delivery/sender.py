"""Carrying alerts from the outbox to one receiver: at least once, and at a bearable rate."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import msgspec

from connectors import logs
from streamd.findings.records import Alert
from streamd.state.outbox import Outbox

if TYPE_CHECKING:
    from connectors.sinks import Sink

BURST = "alert_burst"

_BATCH = 64
_LONGEST_BACKOFF_SECONDS = 30.0
_LONGEST_WAIT_SECONDS = 5.0


class AlertSender:
    """Alerts over the limit wait their turn, and one `alert_burst` alert sums them up at once."""

    def __init__(
        self, sink: Sink, outbox: Outbox, per_minute: int, link: Callable[[str], str]
    ) -> None:
        """`link` gives the dashboard's URL for an alert id."""
        self.name = sink.name
        self.delivered = self.failures = 0
        self.is_idle = False  # the last step found nothing left to send
        self._sink, self._outbox, self._link_to = sink, outbox, link
        self._per_minute = per_minute if per_minute and sink.pages else math.inf
        self._allowance, self._allowance_time = self._per_minute, -math.inf
        self._taken: list[int] = []  # by the receiver, and still in the outbox
        self._burst: Alert | None = None
        self._next_resend = self._retry_time = -math.inf
        self._backoff = 0.0
        self._wake, self._stopping = threading.Event(), False

    def run(self) -> None:
        """Deliver until `stop`, and then whatever can go without waiting."""
        while True:
            self._wake.clear()
            stopping = self._stopping
            if wait := self.step(time.monotonic()):
                if stopping:
                    return self._sink.close()
                self._wake.wait(wait)

    def wake(self) -> None:
        """Look at the outbox now. Called from any thread."""
        self._wake.set()

    def stop(self) -> None:
        """Make `run` return. Called from any thread."""
        self._stopping = True
        self._wake.set()

    def step(self, now: float) -> float:
        """Send what is due. Returns the seconds until more may be."""
        if now < self._retry_time:
            return self._retry_time - now
        self.is_idle = False
        try:
            wait = self._deliver(now)
        except OSError as error:
            self.failures += 1
            self._backoff = min(2 * self._backoff or 0.5, _LONGEST_BACKOFF_SECONDS)
            self._retry_time = now + self._backoff
            logs.warning("cannot deliver alerts", sink=self.name, error=error, retry=self._backoff)
            return self._backoff
        if self._backoff:
            logs.info("delivering alerts again", sink=self.name)
        self._backoff = 0.0
        return wait

    def _deliver(self, now: float) -> float:
        self._acknowledge()
        self._resend(now)
        if self._per_minute < math.inf:
            earned = (now - self._allowance_time) * self._per_minute / 60
            self._allowance = min(self._allowance + earned, self._per_minute)
            self._allowance_time = now
        allowed = int(min(self._allowance, _BATCH))
        waiting = self._outbox.peek(self.name, max(allowed, 1))
        if not waiting:
            self._end_burst()
            self.is_idle = True
            return max(0.01, min(_LONGEST_WAIT_SECONDS, self._next_resend - now))
        if not allowed:
            self._begin_burst(next(iter(waiting.values())))
            return max(0.01, (1 - self._allowance) * 60 / self._per_minute)
        self._send(list(waiting.values()))
        self._allowance -= len(waiting)
        self.delivered += len(waiting)
        self._taken = list(waiting)
        self._acknowledge()
        return 0.0

    def _acknowledge(self) -> None:
        """On a full disk this fails, and is tried again without sending the alerts again."""
        if self._taken:
            self._outbox.acknowledge(self._taken)
            self._taken = []

    def _resend(self, now: float) -> None:
        """Alertmanager forgets an alert that is not repeated."""
        if now < self._next_resend:
            return
        if period := self._sink.resend_seconds:
            firing = self._outbox.firing(self.name) + ([self._burst] if self._burst else [])
            for start in range(0, len(firing), _BATCH):
                self._send(firing[start : start + _BATCH])
        self._next_resend = now + (period or math.inf)

    def _begin_burst(self, first: Alert) -> None:
        if self._burst:
            return
        rules: Counter[str] = Counter()
        for rule, _, count in self._outbox.counts(self.name):
            rules[rule] += count
        counts = ", ".join(f"{count:,} {rule}" for rule, count in rules.most_common())
        burst = Alert(
            id=f"burst-{first.id}",
            name=BURST,
            severity=first.severity,
            time=first.time,
            summary=f"Alerts are coming faster than {self._per_minute} a minute. "
            f"Those waiting ({counts}) will follow, the most severe first.",
            figures={"waiting": float(rules.total())},
        )
        self._send([burst])
        self._burst = burst

    def _end_burst(self) -> None:
        if burst := self._burst:
            self._send(
                [msgspec.structs.replace(burst, status="resolved", resolved_time=burst.time)]
            )
            self._burst = None

    def _send(self, alerts: Sequence[Alert]) -> None:
        self._sink.send([msgspec.to_builtins(a) | {"link": self._link(a)} for a in alerts])

    def _link(self, alert: Alert) -> str:
        return self._link_to("" if alert.name == BURST else alert.id).removesuffix("/")
