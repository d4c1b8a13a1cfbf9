"""Whether the source is moving: how long it has been silent, and how far its chain is read."""

import math
from collections.abc import Iterator, Sequence

from prometheus_client.core import GaugeMetricFamily, Metric

from connectors import logs
from connectors.sources.live import LiveSource
from connectors.wording import span
from streamd.state.records import Sample

# The conditions of StreamdNoEvents and StreamdChainStalled in deploy/prometheus/rules.yml.
NO_EVENTS_SECONDS = 3600
OLD_BLOCK_SECONDS, SAME_HEIGHT_SECONDS = 3 * 3600, 30 * 60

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
