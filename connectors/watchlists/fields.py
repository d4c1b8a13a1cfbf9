"""From the fields of a list's entry to tags."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from connectors.addresses import SPACES, addresses_in, is_address, spelled
from connectors.tags import Tag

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


def field_name(text: str) -> str:
    """A heading or key in the form that `FIELDS` has."""
    name = re.sub("[^a-z0-9]", "", text.lower())
    return "address" if name.endswith("address") else name


def details_in(texts_under: Callable[[Iterable[str]], Iterable[str]]) -> dict[str, str]:
    """An entry's label, category, abuse and source, given its texts under any of some names."""
    found = {
        field: next((text for text in texts_under(names) if text and not is_address(text)), "")
        for field, names in FIELDS.items()
        if field != "address"
    }
    return {field: text for field, text in found.items() if text}


def tags_for(cell: str, fields: Mapping[str, str], path: Path) -> list[Tag]:
    """The tag of a name. A cell that holds addresses among other words gives one for each."""
    cell = spelled(cell)
    names = [cell] if "@" in cell or is_address(cell) else addresses_in(cell) or [cell]
    given = {name: text for name, value in fields.items() if (text := trimmed(value))}
    details: dict[str, Any] = {"label": path.stem, "source": path.name, **given}
    return [Tag(spelled(name), **details) for name in names]


def trimmed(text: str) -> str:
    """Without the spaces, visible or not, that come with text copied from a page."""
    return text.strip().strip(SPACES).strip()
