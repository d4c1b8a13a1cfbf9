"""Deciding when analysis must yield to ingestion."""

from streamd.config.drivers import DaemonSettings

_LOOKS = 3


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
