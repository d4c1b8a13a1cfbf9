"""What one tag says of its address: whether it ends traces, is risky, and is watched.

Categories are the concepts of GraphSense's taxonomy, or everyday words for them.
"""

from __future__ import annotations

import re
from enum import IntFlag
from functools import lru_cache
from typing import NamedTuple

from connectors.tags import Tag
from streamd.tracing.settings import WatchSettings

SANCTIONS = "sanctions"
WATCHED = "watched"  # the risk of a watched address whose list gives no reason

_OTHER_WORDS = {
    "sanction": "sanctions sanctioned sanctions_list ofac sdn",
    "mixing_service": "mixer mixers mixing tumbler",
    "darknet_market": "darknet darknet_markets darknet_marketplace dark_market darkweb_market",
    "exchange": "exchanges cex",
    "defi_dex": "dex",
    "defi_bridge": "bridge",
    "defi": "defi_derivative defi_derivatives",
    "wallet_service": "escrow_wallet",
    "service_hack": "hack hacker exploit exploiter heist",
    "theft": "thief stolen stolen_funds",
    "scam": "scammer",
    "phishing": "phish phish_hack",
    "terrorism": "terrorist_financing terrorism_financing",
    "victim": "victims",
}
_CONCEPT_OF = {word: concept for concept, words in _OTHER_WORDS.items() for word in words.split()}
_BROADER = {"darknet_market": "market"}
_REPORTED_AS = {"sanction": SANCTIONS, "mixing_service": "mixer", "service_hack": "hack"}
_INNOCENT = {"victim", "coinjoin", "hot_wallet", "warm_wallet", "cold_wallet"}
_VAGUE = {"user", "entity", "organization", "other", "unknown"}
_NO_ABUSE = {"none", "no", "false", "n_a"}


class Trait(IntFlag):
    """What tags say. Those of an address's tags are joined with `|`."""

    WATCHED = 1
    SERVICE = 2
    ACCUSED = 4  # of an abuse, or of a risky category
    INNOCENT = 8  # a victim or an ordinary service: being watched does not make it risky
    DESCRIBED = 16  # it has a category or an abuse


class Meaning(NamedTuple):
    traits: int
    risk: str  # what it is accused of; "" if nothing
    category: str  # "" if it has none, or one that says nothing


class Categories:
    """The meaning of tags under one `[watch]` table."""

    def __init__(self, settings: WatchSettings) -> None:
        self.services = frozenset(map(concept, settings.service_categories))
        self.risky = frozenset(map(concept, settings.risky_categories))
        self._known: dict[tuple[str, str, bool | None], Meaning] = {}

    def meaning(self, tag: Tag) -> Meaning:
        key = tag.category, tag.abuse, tag.watch
        if key not in self._known:
            self._known[key] = self._meaning(concept(tag.category), concept(tag.abuse), tag.watch)
        return self._known[key]

    def _meaning(self, category: str, abuse: str, watch: bool | None) -> Meaning:
        abuse = "" if abuse in _NO_ABUSE else abuse
        is_service = not self.services.isdisjoint((category, _BROADER.get(category)))
        risk = abuse or (category if category in self.risky else "")
        if watch is None and is_service:
            # A sanctioned service has customers, whose every payment would page.
            watch = abuse not in ("", "sanction")
        elif watch is None:
            watch = bool(risk) or category != "coinjoin"
        traits = (
            Trait.WATCHED * watch
            | Trait.SERVICE * is_service
            | Trait.ACCUSED * bool(risk)
            | Trait.INNOCENT * (is_service or category in _INNOCENT)
            | Trait.DESCRIBED * bool(category or abuse)
        )
        category = "" if category in _VAGUE else category
        return Meaning(traits, _REPORTED_AS.get(risk, risk), _REPORTED_AS.get(category, category))


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """A category in lower case, with `_` between its words."""
    return "_".join(re.findall(r"[^\W_]+", text.lower()))


def concepts_of(tag: Tag) -> set[str]:
    """Its category and its abuse, and what they are kinds of."""
    own = {concept(tag.category), concept(tag.abuse)}
    return own | {_BROADER[each] for each in own if each in _BROADER}


def concept(text: str) -> str:
    """The one name of a category, for which there may be several words."""
    return _CONCEPT_OF.get(plain(text), plain(text))
