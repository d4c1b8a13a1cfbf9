"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

from connectors.formats.problems import AmbiguityError, RecordError, quoted

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₿]|Ether|[a-z]{0,3}[A-Z]{3,8}(?:\.e)?)"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+(]?)\s?(?:(?P<before>{_CURRENCY})\s?)?(?P<inner>[-+(]?)"
    r"(?P<digits>[0-9.,][0-9.,' ]*?)(?P<exponent>[eE][-+]?[0-9]{1,3})?"
    rf"(?:\s?(?P<behind>{_CURRENCY}))?(?P<after>[-)]?)"
)
_LOOK_ALIKES = str.maketrans("\u2212\u2019\u00a0\u202f\u2009", "-'   ")
_LONGEST = 200


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:\d+|{western}|{indian})(?:[{decimal}]\d*)?|[{decimal}]\d+")


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark, "point" or "comma", that can spell it."""
    match = len(text) <= _LONGEST and _AMOUNT.fullmatch(text.translate(_LOOK_ALIKES).strip())
    if not match:
        return {}
    signs = match["sign"] + match["inner"] + match["after"]
    if signs not in ("", "+", "-", "()"):
        return {}
    found = {}
    for mark, spelling in _SPELLINGS.items():
        if spelling.fullmatch(match["digits"]):
            digits = re.sub("[^0-9.]" if mark == "point" else "[^0-9,]", "", match["digits"])
            value = float(digits.replace(",", ".") + (match["exponent"] or ""))
            found[mark] = -value if signs in ("-", "()") else value
    return found


def currency_of(text: str) -> str:
    """The sign or code that stands beside an amount, as in `$5` and `1.5 ETH`; "" if none does."""
    match = len(text) <= _LONGEST and _AMOUNT.fullmatch(text.translate(_LOOK_ALIKES).strip())
    return (match["behind"] or match["before"] or "") if match else ""


def decimal_mark(texts: Iterable[str]) -> str:
    """The mark that most of the telling values use, or "auto" if none tells."""
    votes = [next(iter(found)) for found in map(readings, texts) if len(found) == 1]
    return max(_SPELLINGS, key=votes.count) if votes else "auto"


def parse_amount(text: str, decimal: str = "auto", *, point_is_usual: bool = True) -> float:
    """`point_is_usual` settles 1.234, though not 1,234, while the mark is unknown."""
    if re.fullmatch("0x[0-9a-fA-F]{1,64}", text):
        return float(int(text, 16))
    found = readings(text)
    if not found:
        raise RecordError(f"{quoted(text)} is not a number")
    if decimal != "auto":
        if decimal not in found:
            raise RecordError(f"{quoted(text)} is not a number with a decimal {decimal}")
        return found[decimal]
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if point_is_usual and "," not in text:
        return found["point"]
    low, high = sorted(found.values())
    raise AmbiguityError(
        f"{quoted(text)} could be {low:g} or {high:g}; "
        "use --set input.decimal=point or --set input.decimal=comma"
    )
