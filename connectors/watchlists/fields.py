"""From the fields of a list's entry to tags."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from connectors.addresses import SPACES, addresses_in, is_address, spelled
from connectors.tags import Tag
from connectors.watchlists.meanings import SANCTION, abuse_in_name, speaks_of_sanctions

# The usual names of a tag's fields, best first, in lower case and without punctuation.
FIELDS = {
    "address": ("address", "addresses", "walletaddress", "addr", "node", "nodeid", "account",
                "accountid", "acctid", "wallet", "publickey", "txid", "id"),
    "label": ("label", "name", "nametag", "tag", "entity", "entityname", "family", "owner",
              "aliases", "alias", "caption", "labels", "comment"),
    "category": ("category", "type"),
    "abuse": ("abuse", "abusetype"),
    "source": ("source", "url"),
}  # fmt: skip
_ENDINGS = ("address", "tag", "label", "category", "source")  # `wallet_tag` is a `tag`
_NO_TAGS = ("destinationtag", "desttag", "sourcetag", "memotag")  # numbers on the XRP Ledger


@lru_cache(maxsize=1024)
def field_name(text: str) -> str:
    """A heading or key in the form that `FIELDS` has."""
    name = re.sub("[^a-z0-9]", "", text.lower())
    if name in _NO_TAGS or any(name in names for names in FIELDS.values()):
        return "address" if name.endswith("address") else name
    return next((ending for ending in _ENDINGS if name.endswith(ending)), name)


def details_in(texts_under: Callable[[Iterable[str]], Iterable[str]]) -> dict[str, str]:
    """An entry's label, category, abuse and source, given its texts under any of some names."""
    found = {
        field: next((text for text in texts_under(names) if text and not is_address(text)), "")
        for field, names in FIELDS.items()
        if field != "address"
    }
    return {field: text for field, text in found.items() if text}


def tags_for(
    cell: str, fields: Mapping[str, str], path: Path, watch: bool | None = None
) -> list[Tag]:
    """The tag of a name. A cell that holds addresses among other words gives one for each."""
    cell = spelled(cell)
    is_one = "@" in cell or is_address(cell)
    names = [cell] if is_one else [*map(spelled, addresses_in(cell))] or [cell]
    given = {name: text for name, value in fields.items() if (text := trimmed(value))}
    details: dict[str, Any] = {"label": path.stem, "source": path.name, **given}
    if "abuse" not in given and (abuse := _implied_abuse(given, path)):
        details["abuse"] = abuse
    return [Tag(name, **details, watch=watch) for name in names]


def _implied_abuse(given: Mapping[str, str], path: Path) -> str:
    """A file's name and a label say less than a category does, and yield to one."""
    if given.get("category", "").lower() != "victim" and speaks_of_sanctions(
        given.get("source", "")
    ):
        return SANCTION
    if "category" in given:
        return ""
    return SANCTION if speaks_of_sanctions(path.name) else abuse_in_name(given.get("label", ""))


def trimmed(text: str) -> str:
    """Without the spaces, visible or not, that come with text copied from a page."""
    return text.strip().strip(SPACES).strip()
