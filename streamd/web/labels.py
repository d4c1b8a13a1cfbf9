"""What the watchlists say about an address, in the few words that fit beside its name."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice

import msgspec

from streamd.alerts.monitor import Monitor
from streamd.engine import Engine
from streamd.graph.services import service_reason
from streamd.tracing.watchlist import Watchlist

_MAX_CANDIDATES = 10_000


class LabelledAddress(msgspec.Struct, frozen=True):
    node: str
    label: str  # its tags; empty if it has none
    watched: bool


Labeller = Callable[[str], LabelledAddress]


def labeller(monitor: Monitor) -> Labeller:
    """A function from an address to its label, by the watchlists as they are now."""
    watchlist = monitor.watchlist

    def label(name: str) -> LabelledAddress:
        is_watched = watchlist.is_watched(name)
        words = (tag.label or tag.abuse or tag.category for tag in watchlist.tags_of(name))
        text = ", ".join(dict.fromkeys(filter(None, words)))
        return LabelledAddress(name, text or ("watched" if is_watched else ""), is_watched)

    return label


def likely_services(engine: Engine, names: Iterable[str]) -> dict[str, str]:
    """Those of `names` that behave as an exchange, pool or router does, each with the reason."""
    with engine.graph.lock:
        return {name: reason for name in names if (reason := service_reason(engine.graph, name))}


class TagIndex:
    """The tagged addresses of one watchlist, by how they begin and by what is said of them."""

    def __init__(self, watchlist: Watchlist) -> None:
        self.watchlist = watchlist
        self._addresses = sorted(tagged := watchlist.tagged())
        by_text: defaultdict[str, list[str]] = defaultdict(list)
        for name, tags in tagged.items():
            for text in {text for tag in tags for text in (tag.label, tag.category, tag.abuse)}:
                by_text[text.casefold()].append(name)
        self._by_text = dict(by_text)

    def with_prefix(self, prefix: str, limit: int) -> list[str]:
        start = bisect_left(self._addresses, prefix)
        return [name for name in self._addresses[start : start + limit] if name.startswith(prefix)]

    def with_label(
        self, text: str, limit: int, is_active: Callable[[list[str]], list[bool]]
    ) -> list[str]:
        """Addresses whose label, category or abuse holds `text` in any letter case.

        Whole labels come first, then labels that begin so. Of a label's many addresses, those for
        which `is_active` holds come first.
        """
        wanted = text.casefold()
        texts = [each for each in self._by_text if wanted in each]
        texts.sort(key=lambda each: (each != wanted, not each.startswith(wanted)))
        matches = (name for each in texts for name in self._by_text[each])
        names = list(dict.fromkeys(islice(matches, _MAX_CANDIDATES)))
        active = dict(zip(names, is_active(names), strict=True))
        return sorted(names, key=lambda name: not active[name])[:limit]
