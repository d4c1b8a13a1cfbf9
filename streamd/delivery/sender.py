"""Carrying alerts from the outbox to one receiver: at least once, and at a bearable rate."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from connectors import logs
from connectors.backoff import Backoff
from connectors.sinks.sink import MAX_SEND_BYTES, DeliveryError, Sink
from streamd.delivery.refusals import SetAside, shorter_forms
from streamd.findings.records import Alert
from streamd.state.outbox import Outbox

BURST = "alert_burst"

_BATCH = 64
_LONGEST_WAIT_SECONDS = 5.0
_PATIENCE = 4  # after so many failures in a row, an unclear one is blamed on the alerts
_TROUBLE_SECONDS = 60.0  # of failing, before the daemon is no longer ready

_Report = Mapping[str, Any]


class AlertSender:
    """Alerts over the limit wait their turn, and one `alert_burst` alert sums them up at once.

    A request that is refused is split, an alert that is refused alone is shortened, and one that
    is refused in every form is set aside. Times named `now` are monotonic seconds.
    """

    def __init__(
        self, sink: Sink, outbox: Outbox, per_minute: int, link: Callable[[str], str]
    ) -> None:
        """`link` gives the dashboard's URL for an alert id."""
        self.name = sink.name
        self.delivered = self.failures = self.shortened = 0
        self.set_aside = SetAside()
        self.is_idle = False  # the last step found nothing to send but what is set aside
        self._sink, self._outbox, self._link_to = sink, outbox, link
        self._per_minute = per_minute if per_minute and sink.pages else math.inf
        self._allowance = self._per_minute  # how many alerts the rate limit lets go now
        self._allowance_time = -math.inf
        self._taken: list[int] = []  # outbox rows that were delivered, and are not yet deleted
        self._burst: Alert | None = None
        self._next_resend = self._retry_time = -math.inf
        self.backoff = Backoff(0.5, 30.0)
        self._failing_since, self._last_error = math.inf, ""
        self._suspicious = False  # for this step, an unclear failure counts as a refusal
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

    def problem(self, now: float) -> str:
        """Why the receiver has taken nothing for a minute; empty unless that is so."""
        if now - self._failing_since < _TROUBLE_SECONDS:
            return ""
        return f"Alerts are not reaching the sink {self.name}: {self._last_error}."

    def step(self, now: float) -> float:
        """Send what is due. Returns the seconds until more may be."""
        if now < self._retry_time:
            return self._retry_time - now
        self.is_idle, self._suspicious = False, self.backoff.failures >= _PATIENCE
        try:
            return self._deliver(now)
        except OSError as error:
            self._note_failure(error, now)
            wait = self.backoff.failed(error)
            self._retry_time = now + wait
            logs.warning("cannot deliver alerts", sink=self.name, error=error, retry=wait)
            return wait

    def _deliver(self, now: float) -> float:
        self._acknowledge()
        self._resend(now)
        self._sink.follow_up()
        if self._per_minute < math.inf:
            earned = (now - self._allowance_time) * self._per_minute / 60
            self._allowance = min(self._allowance + earned, self._per_minute)
            self._allowance_time = now
        allowed, resting = int(min(self._allowance, _BATCH)), self.set_aside.resting(now)
        fresh = self._outbox.peek(self.name, max(allowed, 1), without=[*self.set_aside])
        if not fresh:
            self._end_burst()
            self.is_idle = True
        elif not allowed:
            self._begin_burst(next(iter(fresh.values())))
        waiting = fresh or self._outbox.peek(self.name, max(allowed, 1), without=resting)
        if not waiting:
            # Any other that was set aside has left the outbox, as when that was full.
            self.set_aside = SetAside({id: self.set_aside[id] for id in resting})
            return max(0.01, min(_LONGEST_WAIT_SECONDS, self._next_resend - now))
        if not allowed:
            return max(0.01, (1 - self._allowance) * 60 / self._per_minute)
        self._send_queued(list(waiting.items()), now, set())
        return 0.0

    def _send_queued(self, rows: list[tuple[int, Alert]], now: float, refused: set[str]) -> None:
        """`refused` gathers the ids that were set aside, whose later reports must wait too."""
        if not (rows := [row for row in rows if row[1].id not in refused]):
            return
        alerts = [alert for _, alert in rows]
        refusal = self._attempt([self._report(alert) for alert in alerts])
        if refusal and len(rows) > 1:
            self._send_queued(rows[: len(rows) // 2], now, refused)
            self._send_queued(rows[len(rows) // 2 :], now, refused)
            return
        if refusal and not self._send_shortened(alerts[0]):
            refused.add(alerts[0].id)
            self._allowance -= 1
            self._put_aside(alerts[0], refusal, now)
            return
        if refusal:
            self.shortened += 1
            logs.warning("alert shortened", sink=self.name, id=alerts[0].id, error=refusal)
        for alert in alerts:
            self.set_aside.pop(alert.id, None)
        self._allowance -= len(rows)
        self.delivered += len(rows)
        self._taken = [number for number, _ in rows]
        self._acknowledge()

    def _send_unqueued(self, alerts: Sequence[Alert]) -> None:
        """Send alerts that the outbox does not hold. What is refused in every form is left out."""
        if not (refusal := self._attempt([self._report(alert) for alert in alerts])):
            return
        if refusal.blame == "either":
            return  # it is sent again in its time, and the queue must not wait for that
        if len(alerts) == 1:
            self._send_shortened(alerts[0])
        else:
            self._send_unqueued(alerts[: len(alerts) // 2])
            self._send_unqueued(alerts[len(alerts) // 2 :])

    def _send_shortened(self, alert: Alert) -> bool:
        return any(not self._attempt([form]) for form in shorter_forms(self._report(alert)))

    def _attempt(self, reports: Sequence[_Report]) -> DeliveryError | None:
        """Why they were refused, or None if they were taken. Any other failure is raised."""
        if len(reports) > 1 and len(msgspec.json.encode(reports)) > MAX_SEND_BYTES:
            return DeliveryError("too large for one request", "alerts")
        try:
            self._sink.send(reports)
        except DeliveryError as error:
            if error.blame == "alerts" or (error.blame == "either" and self._suspicious):
                return error
            raise
        if self.backoff.failures:
            logs.info("delivering alerts again", sink=self.name)
        self.backoff.succeeded()
        self._failing_since = math.inf
        return None

    def _put_aside(self, alert: Alert, refusal: DeliveryError, now: float) -> None:
        if alert.id not in self.set_aside:
            logs.error("alert refused and set aside", sink=self.name, id=alert.id, error=refusal)
        if self.set_aside.add(alert.id, now, self.delivered):
            self.failures += 1
        elif refusal.blame == "either":
            raise refusal  # the receiver may be broken, and needs a rest before the next alert
        else:
            self._note_failure(refusal, now)

    def _note_failure(self, error: OSError, now: float) -> None:
        self.failures += 1
        self._last_error, self._failing_since = str(error), min(self._failing_since, now)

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
            firing = [replace(alert, raised_from=None) for alert in firing]  # that is old news
            for start in range(0, len(firing), _BATCH):
                self._send_unqueued(firing[start : start + _BATCH])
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
        self._send_unqueued([burst])
        self._burst = burst

    def _end_burst(self) -> None:
        if burst := self._burst:
            self._send_unqueued([replace(burst, status="resolved", resolved_time=burst.time)])
            self._burst = None

    def _report(self, alert: Alert) -> _Report:
        link = self._link_to("" if alert.name == BURST else alert.id).removesuffix("/")
        return msgspec.to_builtins(alert) | {"link": link}
