"""How long to wait before trying again. Every source and sender waits by this one rule."""

from __future__ import annotations

import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

_LONGEST_ASKED_SECONDS = 3600.0  # so that one wrong header cannot stop a daemon for days


class RetryableError(OSError):
    """A failure with the wait that the other side asked for, which is 0 if it named none."""

    def __init__(self, message: str, retry_after_seconds: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after_seconds = retry_after_seconds


class Backoff:
    """A wait that doubles with each failure in a row. The caller does the waiting."""

    def __init__(self, first_seconds: float, longest_seconds: float) -> None:
        self.failures = 0  # since the last success
        self._first_seconds, self._longest_seconds = first_seconds, longest_seconds

    def failed(self, error: Exception | None = None) -> float:
        """Count a failure, and return the seconds to wait: no fewer than the error asks for."""
        own = min(self._first_seconds * 2.0 ** min(self.failures, 64), self._longest_seconds)
        asked = error.retry_after_seconds if isinstance(error, RetryableError) else 0.0
        self.failures += 1
        return max(own, min(asked, _LONGEST_ASKED_SECONDS))

    def succeeded(self) -> None:
        """The next failure gets the shortest wait again."""
        self.failures = 0


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that a `Retry-After` header asks for, as a number or a date; 0 without one."""
    text = headers.get("retry-after", "").strip()
    if text.isascii() and text.isdigit():
        return float(text)
    try:
        date = parsedate_to_datetime(text)
        return max(date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time(), 0.0)
    except (ValueError, OverflowError):
        return 0.0
