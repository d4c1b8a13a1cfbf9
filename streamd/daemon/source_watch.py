"""How the source is doing: how long it has been silent, and whether its lag keeps growing."""

import math
from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily, Metric

from connectors import logs
from connectors.sources.live import LiveSource
from connectors.wording import span
from streamd.config.drivers import DaemonSettings
from streamd.state.records import Sample

# The conditions of StreamdNoEvents and StreamdChainStalled in deploy/prometheus/rules.yml.
NO_EVENTS_SECONDS = 3600
OLD_BLOCK_SECONDS, SAME_HEIGHT_SECONDS = 3 * 3600, 30 * 60

_LOOKS = 3  # rises of the lag in a row that mean overload
_GAUGES = {
    "height": ("chain_height", "The last block read."),
    "lag_blocks": ("chain_lag_blocks", "Blocks that the node or explorer knows of, not read yet."),
    "time": ("chain_block_timestamp_seconds", "The stamp of the last block read."),
}


class SourceWatch:
    """A source may answer and yet bring nothing. Times named `now` are epoch seconds."""

    def __init__(self, source: LiveSource, samples: Sequence[Sample], now: float) -> None:
        """The history's latest `samples` carry a silence over a restart."""
        self.silent_seconds = 0.0  # since the last event, or the stamp of a stalled chain's tip
        self.silence = ""  # a sentence, once that is too long
        self._source = source
        self._events = samples[-1].events if samples else -1
        self._event_time = next((it.time for it in samples if it.events == self._events), now)
        self._height, self._height_time = -1, now

    def observe(self, events: int, now: float) -> None:
        """`events` is how many have been accepted so far."""
        chain = self._source.progress()
        if events != self._events:
            self._events, self._event_time = events, now
        if chain and chain.height != self._height:
            self._height, self._height_time = chain.height, now
        seconds, silence = max(now - self._event_time, 0.0), ""
        if seconds > NO_EVENTS_SECONDS:
            silence = f"No event has been accepted for {span(seconds)}."
        if chain and chain.time is not None and now - chain.time > OLD_BLOCK_SECONDS:
            is_catching_up = chain.lag_blocks != 0 and now - self._height_time < SAME_HEIGHT_SECONDS
            if not is_catching_up:
                seconds = now - chain.time
                silence = f"The last block, {chain.height:,}, is {span(seconds)} old."
        if silence and not self.silence:
            logs.warning("the source is silent", detail=silence)
        self.silent_seconds, self.silence = seconds, silence

    def collect(self) -> Iterator[Metric]:
        """The chain's metrics, for Prometheus. What is not known is NaN, which fires no rule."""
        progress = self._source.progress()
        for field, (name, text) in _GAUGES.items():
            value = getattr(progress, field, None)
            yield GaugeMetricFamily(f"streamd_{name}", text, math.nan if value is None else value)


class Overload:
    """On once a large lag has kept growing; off when it is down to half of what counts as large.

    A backlog that shrinks, as after a restart or on a topic's first reading, is analysed in full.
    """

    def __init__(self, settings: DaemonSettings) -> None:
        self.active = False
        self._large, self._period = settings.overload_lag, settings.overload_after / _LOOKS
        self._last: tuple[float, int] | None = None
        self._rises = 0

    def observe(self, lag: int, now: float) -> bool:
        """Whether to shed, given the unread records at `now`, in monotonic seconds."""
        if lag < (self._large / 2 if self.active else self._large):
            self.active, self._last, self._rises = False, None, 0
        elif self._last is None:
            self._last = now, lag
        elif now - self._last[0] >= self._period:
            self._rises = self._rises + 1 if lag > self._last[1] else 0
            self._last = now, lag
            self.active = self.active or self._rises >= _LOOKS
        return self.active
