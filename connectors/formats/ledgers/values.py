"""What a column looks like, judged by its first values that are not empty."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from connectors.formats.amounts import readings
from connectors.formats.currencies import KNOWN

Values = Sequence[str]

_TICKER = re.compile("[A-Za-z]{0,2}[A-Z][A-Z0-9]{1,5}")
_CONTRACT = re.compile(r"(?:0x|\\x)[0-9a-fA-F]{40}|[1-9A-HJ-NP-Za-km-z]{32,44}")
_MOMENT = re.compile(r"(?:19|20)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?")
_USUAL_DECIMALS = {str(n) for n in (0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 18, 24)}


def are_numbers(values: Values) -> bool:
    """In any spelling, with or without a currency."""
    return all(map(readings, values))


def have_fractions(values: Values) -> bool:
    """Whether any is a number that cannot be a count."""
    found = (readings(value).values() for value in values if not value.isdecimal())
    return any(numbers and all(number % 1 for number in numbers) for numbers in found)


def are_written_to(amounts: Values, decimals: Values) -> bool:
    """Whether all have as many digits after the point as there are decimals, as 9900.000000."""
    places = {str(len(amount.partition(".")[2])) for amount in amounts}
    return bool(places) and places <= set(decimals) - {"0", "1"}


def are_decimals(values: Values) -> bool:
    """Whether they are such numbers of decimals as tokens have."""
    return set(values) <= _USUAL_DECIMALS and not {"6", "8", "9", "18"}.isdisjoint(values)


def are_tiny(amounts: Values, decimals: Values) -> bool:
    """Whether all amounts are under a hundredth, if they count a unit of so many decimals."""
    fewest = min((int(text) for text in decimals if text.isdecimal() and len(text) < 3), default=0)
    return bool(amounts) and max(map(len, amounts)) <= fewest - 2


def are_currencies(values: Values) -> bool:
    """Whether all are codes of well-known currencies or coins."""
    return {value.upper() for value in values} <= KNOWN


def are_contracts(values: Values) -> bool:
    """Whether all look like the addresses of tokens."""
    return all(map(_CONTRACT.fullmatch, set(values)))


def are_assets(values: Values) -> bool:
    """Whether they are several tickers or contracts, which repeat."""
    distinct = set(values)
    alike = all(map(_TICKER.fullmatch, distinct)) or are_contracts(values)
    known = any(value.upper() in KNOWN for value in distinct)
    return (alike or known) and 1 < len(distinct) <= max(len(values) // 2, 4)


def are_exit_codes(values: Values) -> bool:
    """Whether they are small numbers, mostly 0."""
    small = all(value.isdecimal() and len(value) < 4 for value in values)
    return small and len(values) > values.count("0") >= len(values) / 2


def are_moments(values: Values) -> bool:
    """Whether all are dates or times in ISO 8601."""
    return all(map(_MOMENT.fullmatch, values))


def shifts(first: Values, second: Values) -> set[int] | None:
    """By how many digits `second` is larger, if it is `first` in another unit; otherwise None."""
    found = set()
    for texts in zip(first[:50], second, strict=False):
        one, other = (abs(max(readings(text).values(), default=math.inf)) for text in texts)
        if one == other:
            found.add(0)
        elif 0 < one < math.inf and 0 < other < math.inf:
            digits = math.log10(other) - math.log10(one)
            if abs(digits - round(digits)) > 1e-6:
                return None
            found.add(round(digits))
        else:
            return None
    return found if len(first) == len(second) else None
