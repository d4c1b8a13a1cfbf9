"""Amounts, times and names as people read them. `static/wording.js` is its twin."""

import math
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def amount(value: float, unit: str = "") -> str:
    """About four significant digits, and every digit before the point."""
    size = abs(value)
    if size and not 1e-8 <= size < 1e15:
        text = f"{value:.3g}"
    else:
        decimals = max(0, 3 - math.floor(math.log10(size))) if size else 0
        text = f"{value:,.{decimals}f}"
        text = text.rstrip("0").rstrip(".") if decimals else text
    return f"{text} {unit}".rstrip()


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def moment(seconds: float) -> str:
    try:
        return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, ValueError):
        return f"{seconds:g} s"


def iso_moment(seconds: float) -> str:
    return moment(seconds).replace(" UTC", "Z").replace(" ", "T")


def short(name: str) -> str:
    return name if len(name) <= 14 else f"{name[:7]}…{name[-5:]}"


def title(name: str) -> str:
    """`round_trip` as `Round trip`."""
    return name.replace("_", " ").capitalize()
