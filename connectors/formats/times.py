"""Times as programs, people and spreadsheets write them. One without a zone is in UTC."""

from __future__ import annotations

import calendar
import re
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from connectors.arrays import Array
from connectors.formats.amounts import readings
from connectors.formats.problems import AmbiguityError, RecordError, quoted

_MONTH_NAMES = (
    "january januar janvier enero janv ene",
    "february februar février febrero févr",
    "march märz mars marzo mär mrz",
    "april avril abril avr abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio juil",
    "august août agosto ago",
    "september septembre septiembre sept",
    "october oktober octobre octubre okt",
    "november novembre noviembre",
    "december dezember décembre diciembre dez déc dic",
)
_MONTHS = {
    name: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in (names[:3], *names.split())
}
# Hours east of Greenwich. CST, IST and BST are left out: each names several zones.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d*)?(?:e[-+]?\d{1,3})?")
_GROUPED = re.compile(r"\d{1,3}(?:[,. ']\d{3}){2,}(?:[.,]\d+)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?|^)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:\+?(?P<zone>[a-z]{1,4})\b)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?)?(?:\s+utc)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年]\s?(\d\d?)[-/.月]\s?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])\s?(\d\d?)\2\s?(\d{4}|\d\d)")
_DAY_FIRST = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([^\W\d]+)[-/., ]*(\d{4}|\d\d)")
_MONTH_FIRST = re.compile(r"([^\W\d]+)[-/. ]*(\d\d?)(?:st|nd|rd|th)?[-/, ]+(\d{4}|\d\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d))?")
_SPREADSHEET_DAYS = (25_569, 73_051)  # 1970 and 2100, counted from 1900
_LONGEST = 80


def epoch_seconds(values: Array) -> Array:
    """Seconds, milliseconds, microseconds and nanoseconds are told apart by their size."""
    size = np.abs(values)
    if not (size >= 1e11).any():
        return values
    return values / np.select([size >= 1e17, size >= 1e14, size >= 1e11], [1e9, 1e6, 1e3], 1.0)


def date_order(texts: Iterable[str]) -> str:
    """The order that most of the telling dates have, "dmy" or "mdy", or "auto" if none tells."""
    votes = []
    for text in texts:
        if match := _YEAR_LAST.match(_WEEKDAY.sub("", text[:_LONGEST].lower())):
            first, second = int(match[1]), int(match[3])
            if min(first, second) <= 12 < max(first, second) <= 31:
                votes.append("dmy" if first > 12 else "mdy")
    return max(("dmy", "mdy"), key=votes.count) if votes else "auto"


def parse_time(text: str, order: str = "auto", *, dated: bool = False) -> float:
    """Epoch seconds. In a column that is `dated`, 20240304 and 45355 are days."""
    lowered = " ".join(text.lower().split())
    try:
        if len(lowered) > _LONGEST:
            raise ValueError
        if _NUMBER.fullmatch(lowered):
            return _of_number(lowered, dated)
        if re.fullmatch("0x[0-9a-f]{1,16}", lowered):
            return _of_number(str(int(lowered, 16)), dated=False)
        if _GROUPED.fullmatch(lowered) and (found := readings(lowered)):
            return _of_number(repr(max(found.values())), dated=False)
        try:
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            return _of_words(_WEEKDAY.sub("", lowered), order, text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except AmbiguityError:
        raise
    except (ValueError, KeyError, OverflowError):
        raise RecordError(f"{quoted(text)} is not a time") from None


def _of_number(text: str, dated: bool) -> float:
    if (match := _COMPACT.fullmatch(text)) and (dated or len(text) == 14):
        year, month, day, hour, minute, second = (int(part or 0) for part in match.groups())
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    value = float(text.replace(",", "."))
    if dated and _SPREADSHEET_DAYS[0] <= value < _SPREADSHEET_DAYS[1]:
        return round((value - _SPREADSHEET_DAYS[0]) * 86_400, 3)
    size = abs(value)
    return value / (1e9 if size >= 1e17 else 1e6 if size >= 1e14 else 1e3 if size >= 1e11 else 1)


def _of_words(text: str, order: str, original: str) -> float:
    seconds = 0.0
    if clock := _CLOCK.search(text):
        seconds = _seconds_past_midnight_utc(clock)
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    year, month, day = _date(text, order, original)
    if year < 100:
        year += 2000 if year < 69 else 1900
    return datetime(year, month, day, tzinfo=UTC).timestamp() + seconds


def _seconds_past_midnight_utc(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 23) or minute > 59 or second >= 61:
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    east = _ZONES[clock["zone"] or "utc"] * 3600
    if clock["sign"]:
        offset = int(clock["hours"]) * 3600 + int(clock["minutes"] or 0) * 60
        east += offset if clock["sign"] == "+" else -offset
    return hour * 3600 + minute * 60 + second - east


def _date(text: str, order: str, original: str) -> tuple[int, int, int]:
    if match := _YEAR_FIRST.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := _DAY_FIRST.fullmatch(text):
        return int(match[3]), _MONTHS[match[2]], int(match[1])
    if match := _MONTH_FIRST.fullmatch(text):
        return int(match[3]), _MONTHS[match[1]], int(match[2])
    if not (match := _YEAR_LAST.fullmatch(text)):
        raise ValueError
    first, second, year = int(match[1]), int(match[3]), int(match[4])
    if order == "auto":
        if first != second and 0 < first <= 12 and 0 < second <= 12 and match[2] != ".":
            months = " or ".join(calendar.month_name[month] for month in sorted((first, second)))
            raise AmbiguityError(f"{quoted(original)} could be {months}; set --date-order")
        order = "mdy" if second > 12 else "dmy"
    return (year, second, first) if order == "dmy" else (year, first, second)
