"""Spans of time as people write them: `90m`, `30d`, `all`."""

from __future__ import annotations

import math
import re

_UNIT_SECONDS = {"y": 365 * 86400, "w": 7 * 86400, "d": 86400, "h": 3600, "m": 60, "s": 1}
_SPAN = re.compile(r"(\d+(?:\.\d+)?)\s*([ywdhms]?)")


class Duration(float):
    """Seconds; infinite for `all`."""

    @classmethod
    def parse(cls, value: object) -> Duration:
        """Read a number of seconds, a number with a unit, or `all`."""
        text = str(value).strip()
        if text in ("all", "inf"):
            return cls(math.inf)
        match = _SPAN.fullmatch(text)
        if match is None:
            raise ValueError(f'"{text}" is not a duration; write it like 45s, 90m, 12h, 30d or all')
        return cls(float(match[1]) * _UNIT_SECONDS[match[2] or "s"])

    def __str__(self) -> str:
        if math.isinf(self):
            return "all"
        unit = next((u for u in "dhm" if self and self % _UNIT_SECONDS[u] == 0), "s")
        return f"{self / _UNIT_SECONDS[unit]:.15g}{unit}"
