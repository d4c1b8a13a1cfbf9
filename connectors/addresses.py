"""Telling the addresses of the chains by their looks."""

from __future__ import annotations

import re

_58 = "[1-9A-HJ-NP-Za-km-z]"
_KINDS = {
    "Ethereum": r"(?:0[xX]|\\x)[0-9a-fA-F]{40}",
    "Bitcoin": rf"[13]{_58}{{25,34}}|(?i:(?:bc|tb|bcrt)1[0-9a-z]{{11,87}})",
    "Tron": rf"T{_58}{{33}}",
    "Litecoin": rf"[LM]{_58}{{26,33}}|(?i:r?ltc1[0-9a-z]{{11,87}})",
    "Dogecoin": rf"D{_58}{{32,33}}",
    "Dash": rf"X{_58}{{33}}",
    "Zcash": rf"t[13]{_58}{{33}}",
    "XRP": rf"r{_58}{{32,34}}",
    "Bitcoin Cash": "(?:bitcoincash:)?[qp][0-9a-z]{41}",
    "Monero": rf"[48]{_58}{{94}}",
    "Stellar": "G[A-Z2-7]{55}",
    "Solana": rf"{_58}{{43,44}}",
}
_NAMES = list(_KINDS)
_ADDRESS = re.compile("|".join(f"({pattern})" for pattern in _KINDS.values()))
_IN_TEXT = re.compile(rf"(?<![0-9A-Za-z])(?:{'|'.join(_KINDS.values())})(?![0-9A-Za-z])")


def is_address(text: str) -> bool:
    """Whether it is all one address of a known chain."""
    return bool(_ADDRESS.fullmatch(text))


def kind_of(name: str) -> str:
    """The chain whose addresses look like this, or "numeric" or "other"."""
    name = name.partition("@")[0]
    if (match := _ADDRESS.fullmatch(name)) and match.lastindex:
        return _NAMES[match.lastindex - 1]
    return "numeric" if name.isdecimal() else "other"


def addresses_in(text: str) -> list[str]:
    """The addresses of known chains among other words."""
    return _IN_TEXT.findall(text) if len(text) > 12 else []
