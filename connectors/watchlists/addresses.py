"""Telling the addresses of the chains by their looks, and making tags of them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from connectors.tags import Tag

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

# The usual names of a tag's fields, best first, in lower case and without punctuation.
FIELDS = {
    "address": ("address", "addresses", "walletaddress", "addr", "node", "nodeid", "account",
                "accountid", "wallet", "publickey", "txid", "id"),
    "label": ("label", "name", "nametag", "tag", "entity", "entityname", "family", "owner",
              "aliases", "alias", "caption", "labels", "comment"),
    "category": ("category", "type"),
    "abuse": ("abuse", "abusetype"),
    "source": ("source", "url"),
}  # fmt: skip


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


def field_name(text: str) -> str:
    """A heading or key in the form that `FIELDS` has."""
    name = re.sub("[^a-z0-9]", "", text.lower())
    return "address" if name.endswith("address") else name


def tags_for(cell: str, fields: Mapping[str, str], path: Path) -> list[Tag]:
    """The tag of a name. A cell that holds addresses among other words gives one for each."""
    names = [cell] if "@" in cell or is_address(cell) else addresses_in(cell) or [cell]
    given = {name: text for name, value in fields.items() if (text := trimmed(value))}
    details: dict[str, Any] = {"label": path.stem, "source": path.name, **given}
    return [Tag(re.sub(r"^\\x(?=[0-9a-fA-F]{40}$)", "0x", name), **details) for name in names]


def trimmed(text: str) -> str:
    """Without the spaces, visible or not, that come with text copied from a page."""
    return text.strip().strip("\u200b\u200e\u200f\ufeff").strip()
