"""Amounts, shares, counts, times and names as people read them.

The dashboard's `streamd/web/static/wording.js` gives the same text, and a test holds it to that.
"""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from decimal import Decimal

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPANS = ((86_400, "day"), (3600, "hour"), (60, "minute"))
_LONGEST_NAME = 80


def amount(value: float, unit: str = "") -> str:
    """Four significant digits or every whole one. Only extreme values get an exponent."""
    digits, _, exponent = f"{value:.3e}".partition("e")
    if not exponent:  # not finite
        text = digits
    elif value and not 1e-8 <= abs(value) < 1e15:
        text = f"{_trimmed(digits)}e{int(exponent):+}"
    else:
        text = _trimmed(f"{value + 0.0:,.{max(0, 3 - int(exponent))}f}")
    return f"{text} {unit}".rstrip()


def exact(value: float, unit: str = "") -> str:
    """Every digit of an amount, for a table: 15, after which a float has only rounding error."""
    digits = Decimal(f"{value + 0.0:.15g}")
    return f"{_trimmed(f'{digits:,f}')} {unit}".rstrip()


def percent(share: float) -> str:
    """A share of 1 in whole percent, with a decimal where that would read as nothing or as all."""
    if share < 0.0095:
        return f"{amount(float(f'{100 * share:.0e}'))}%"
    return f"{share:.1%}" if 0.995 <= share < 0.9995 else f"{share:.0%}"


def counted(count: int, one: str, many: str = "") -> str:
    """`1 hop`, `1,200 hops`. `many` is the plural, where that is not `one` and an s."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def moment(seconds: float) -> str:
    """Epoch seconds as `2023-11-14 22:13:20 UTC`. An input without times has 0 for all."""
    return _in_utc(seconds) if seconds else "an unknown time"


def _in_utc(seconds: float) -> str:
    """A number, where they are no date."""
    try:
        time = _EPOCH + timedelta(seconds=seconds // 1)
    except (OverflowError, ValueError):
        return amount(seconds, "s")
    return f"{time.year:04}-{time:%m-%d %H:%M:%S} UTC"


def iso_moment(seconds: float) -> str:
    """Epoch seconds as `2023-11-14T22:13:20Z`, or as a number where they are no date."""
    text = _in_utc(seconds)
    return text.replace(" UTC", "Z").replace(" ", "T") if text.endswith("UTC") else text


def span(seconds: float) -> str:
    """A length of time, in the largest unit of which it holds two."""
    length, unit = next((each for each in _SPANS if seconds >= 2 * each[0]), (1, "second"))
    return counted(round(seconds / length), unit)


def short(name: str, most: int = 14) -> str:
    """A name's two ends, for a table or a drawing."""
    return name if len(name) <= most else f"{name[: most - 7]}…{name[-5:]}"


def short_and_distinct(names: Iterable[str], most: int = 14) -> dict[str, str]:
    """`short` for each name, with as much more of its start as tells it from the others."""
    alike: dict[str, list[str]] = {}
    for name in set(names):
        alike.setdefault(short(name, most), []).append(name)
    shown = {}
    for group in alike.values():
        for name in group:
            shared = (len(common_start(name, other)) for other in group if other != name)
            shown[name] = short(name, max(most, max(shared, default=0) + 8))
    return shown


def common_start(one: str, other: str) -> str:
    """The characters with which both begin."""
    pairs = zip(one, other, strict=False)
    return next((one[:at] for at, (a, b) in enumerate(pairs) if a != b), one[: len(other)])


def look_alike_of(original: str) -> str:
    """The mark of an address that is made to look like another."""
    return f"look-alike of {original}"


def clipped(name: str) -> str:
    """A name for a sentence: a whole address, so that it can be searched for, but no more."""
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def printable(text: str) -> str:
    """With control characters escaped, so that it cannot break a line or command a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def title(name: str) -> str:
    """`round_trip` as `Round trip`."""
    return name[:1].upper() + name[1:].replace("_", " ")


def _trimmed(number: str) -> str:
    return number.rstrip("0").rstrip(".") if "." in number else number
