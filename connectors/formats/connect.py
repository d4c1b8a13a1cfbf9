"""The logical types of Kafka Connect and Debezium: amounts as bytes, and dates as days."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import lru_cache, partial
from typing import Any

from connectors.formats.currencies import unit_in
from connectors.formats.problems import RecordError
from connectors.formats.roles import words_of

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
_VARIABLE_SCALE = "io.debezium.data.VariableScaleDecimal"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE, _TIME_OF_DAY, _MOMENT = slice(0, 10), slice(11, 26), slice(None)  # of an ISO time
_DAY, _MILLISECOND, _MICROSECOND = 86_400 * 10**9, 10**6, 10**3  # in nanoseconds
_LIKELY_DAYS = range(3652, 47_482)  # 1980 to 2100
_MOST_DIGITS = 300  # a float holds little more
_BASE64 = re.compile("(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}(?:[A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)")


def _iso(count: int, unit: int, part: slice) -> str:
    """So many units after 1970 began, or after midnight."""
    try:
        moment = _EPOCH + timedelta(microseconds=count * unit // _MICROSECOND)
    except OverflowError:  # PostgreSQL's infinity, which matters only in the column of the time
        return "infinity"
    return moment.isoformat(timespec="microseconds")[part]


# From the value of each type, by the type's name, to ISO text. The other types are that already.
TIMES: dict[str, Callable[[Any], str]] = {
    _CONNECT + "Date": partial(_iso, unit=_DAY, part=_DATE),
    _CONNECT + "Time": partial(_iso, unit=_MILLISECOND, part=_TIME_OF_DAY),
    _CONNECT + "Timestamp": partial(_iso, unit=_MILLISECOND, part=_MOMENT),
    _DEBEZIUM + "Date": partial(_iso, unit=_DAY, part=_DATE),
    _DEBEZIUM + "IsoDate": lambda text: str(text).removesuffix("Z"),
    **{
        _DEBEZIUM + prefix + name: partial(_iso, unit=unit, part=part)
        for prefix, unit in (("", _MILLISECOND), ("Micro", _MICROSECOND), ("Nano", 1))
        for name, part in (("Time", _TIME_OF_DAY), ("Timestamp", _MOMENT))
    },
}


def decimal_of(unscaled: bytes, scale: int) -> float:
    """A decimal from its two's complement, high byte first. A whole number stays exact."""
    number = int.from_bytes(unscaled, signed=True)
    if abs(number) >= 10**_MOST_DIGITS or abs(scale) > _MOST_DIGITS:
        return math.inf
    value: float = number * 10**-scale if scale <= 0 else number / 10**scale
    return value


def by_schema(payload: Any, schema: Any) -> Any:
    """The payload of Connect's `{"schema", "payload"}`, with plain numbers and ISO times."""
    try:
        return _plain(payload, schema)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise RecordError("the payload does not fit its schema") from None


def _plain(value: Any, schema: Any) -> Any:
    if type(value) is dict:
        if schema.get("name") == _VARIABLE_SCALE:
            return decimal_of(base64.b64decode(value["value"], validate=True), value["scale"])
        fields = {field["field"]: field for field in schema.get("fields", ())}
        return {name: _plain(v, fields[name]) if name in fields else v for name, v in value.items()}
    if type(value) is list:
        return [_plain(element, schema.get("items", {})) for element in value]
    if type(value) is str and schema.get("type") == "bytes":
        data = base64.b64decode(value, validate=True)
        if schema.get("name") == _CONNECT + "Decimal":
            return decimal_of(data, int(schema["parameters"]["scale"]))
        return f"0x{data.hex()}"
    convert = TIMES.get(schema.get("name"))
    return convert(value) if convert and value is not None else value


def without_schema(row: dict[str, Any], note: Callable[[str], None]) -> dict[str, Any]:
    """A table's row, with the two types converted that can be told without a schema."""
    plain = dict(row)
    for name, value in row.items():
        if type(value) is int and value in _LIKELY_DAYS and _is_named_like_a_date(name):
            note("a small number in a column named like a date is read as days since 1970")
            plain[name] = _iso(value, _DAY, _DATE)
        elif type(value) is dict and value.keys() == {"scale", "value"}:
            plain[name] = by_schema(value, {"name": _VARIABLE_SCALE})
    return plain


@lru_cache(maxsize=1024)
def _is_named_like_a_date(name: str) -> bool:
    words = words_of(name[:100])
    return not {"date", "day", "datum", "buchungstag", "fecha", "on"}.isdisjoint(words[-1:])


def is_base64_decimal(amount: str, *, in_table: bool) -> bool:
    """Whether an amount is the bytes of a decimal: `GHE7` is 16,018.51 at a scale of 2.

    `USD5` passes for five dollars, unless it is known to come from a table.
    """
    if not _BASE64.fullmatch(amount) or amount.lower() in ("null", "none"):
        return False
    if amount[0] in "+0123456789" and not amount.endswith("="):
        return False
    code = re.fullmatch("([A-Z]+)[0-9]+", amount)
    return in_table or not (code and unit_in([code[1]])[0])
