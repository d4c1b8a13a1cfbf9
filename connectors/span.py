"""A span of event time, as `--since` and `--until` give it."""

from __future__ import annotations

import math
import re
from datetime import UTC, date, datetime
from typing import NamedTuple

_EPOCH_SECONDS = re.compile(r"-?\d{1,11}(\.\d+)?")
_DAY_SECONDS = 86_400


class Span(NamedTuple):
    """In epoch seconds. Both ends are part of it."""

    since: float = -math.inf
    until: float = math.inf

    @classmethod
    def parse(cls, since: str, until: str) -> Span:
        """From ISO times, in UTC unless they name a zone, or epoch seconds. A date is all day."""
        span = cls(_bounds("since", since)[0], _bounds("until", until)[1])
        if span.since > span.until:
            raise ValueError(f'since "{since}" is later than until "{until}"')
        return span


def _bounds(key: str, text: str) -> Span:
    """The first and the last moment that a text stands for."""
    if not (text := text.strip()):
        return Span()
    if _EPOCH_SECONDS.fullmatch(text):
        return Span(float(text), float(text))
    try:
        time = datetime.fromisoformat(re.sub(r"\s*UTC$", "Z", text))
        start = time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(
            f'{key} "{text}" is not a time; write it like 2024-03-01, 2024-03-01T12:00:00Z '
            "or in epoch seconds"
        ) from None
    try:
        date.fromisoformat(text)
    except ValueError:
        return Span(start, start)
    return Span(start, math.nextafter(start + _DAY_SECONDS, start))
