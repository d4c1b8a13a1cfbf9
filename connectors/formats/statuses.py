"""The ways in which ledgers say whether a transfer went through."""

from __future__ import annotations

import re
from collections.abc import Sequence

_YES = frozenset(("1", "1.0", "0x1", "true", "t", "yes", "y"))
_NO = frozenset(("0", "0.0", "0x0", "false", "f", "no", "n"))
_BLANK = frozenset(("", "null", "none", "nil", "nan", "n/a", "na", "<na>", "-"))
_FAILED = re.compile(
    r"fail|error|revert|reject|declin|cancel|denied|void|expire|drop|abort|bounce|revers|refund"
    r"|return|charge.?back|unsuccess|invalid|insufficient|timed?.?out|out.?of|blocked|replaced"
    r"|^not?\b|^not_|^(?:err|ko|nok|rjct|te[cflm][a-z_]+)$|fehl|abgelehnt|storn"
)
_PENDING = re.compile(
    "pending|unconfirmed|processing|progress|queued|initiated|submitted|waiting|requires|scheduled"
    "|incomplete|unpaid|unsettled|^(?:new|open|created|held|on.?hold|pdng)$"
)
_SUCCEEDED = re.compile(
    r"(?:tes)?succe\w*|ok(?:ay)?|(?:complete|settle|execute|approve|finali[sz]e|validate)d?|final"
    r"|confirmed|done|paid|posted|cleared|booked|processed|accepted|applied|mined|included|valid"
    r"|pass(?:ed)?|sent|received|delivered|finished|captured|acsc|erfolgreich|gebucht"
)


def verdict(text: str, role: str = "status") -> bool | None:
    """Whether money moved; None if the value does not say. Any text in an "error" is one."""
    text = text.strip().lower()
    if text in _BLANK or _SUCCEEDED.fullmatch(text) or text in ("no error", "no_error"):
        return True
    if role == "error":
        return text in _NO
    if text in _YES or text in _NO:
        return text in _YES
    return False if _FAILED.search(text) or _PENDING.search(text) else None


def is_pending(text: str) -> bool:
    """Whether the status says that a transfer has not happened yet."""
    return bool(_PENDING.search(text.strip().lower()))


def are_statuses(values: Sequence[str]) -> bool:
    """Whether a column of any name holds statuses: a few short words, all of them known."""
    distinct = {value.lower() for value in values}
    words = distinct - _YES - _NO - _BLANK - {"sent", "received", "new", "open", "paid"}
    telling = any(map(_SUCCEEDED.fullmatch, words)) or any("fail" in word for word in words)
    known = all(len(word) < 30 and verdict(word) is not None for word in distinct)
    return telling and known and len(distinct) <= 12


def are_clear(values: Sequence[str]) -> bool:
    """Whether all are known, and none is a digit, which may mean either."""
    return all(not value.isdecimal() and verdict(value) is not None for value in set(values))


def are_flags(values: Sequence[str]) -> bool:
    """Whether a column holds both yes and no in some spelling, or a status among other words."""
    distinct = {value.lower() for value in values}
    if distinct <= _YES | _NO:
        return not (distinct <= _YES or distinct <= _NO)
    verdicts = [verdict(word) for word in distinct - _YES - _NO - _BLANK if len(word) < 60]
    return len(distinct) <= 12 and (False in verdicts or (True in verdicts and len(distinct) > 1))
