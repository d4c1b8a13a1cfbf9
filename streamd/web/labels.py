"""What the watchlists say about an address, in the few words that fit beside its name."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice

import msgspec

from connectors.wording import look_alike_of
from streamd.alerts.monitor import Monitor
from streamd.engine import Engine
from streamd.graph.services import service_reason
from streamd.tracing.tag_set import TagSet
from streamd.tracing.watchlist import Watchlist

_MAX_CANDIDATES = 10_000


class LabelledAddress(msgspec.Struct, frozen=True):
    node: str
    label: str  # its tags, and the address that it is made to look like; else empty
    watched: bool


Labeller = Callable[[str], LabelledAddress]


def labeller(monitor: Monitor) -> Labeller:
    """A function from an address to its label, by the watchlists as they are now."""
    watchlist = monitor.watchlist

    def label(name: str) -> LabelledAddress:
        is_watched = watchlist.is_watched(name)
        words = (tag.label or tag.abuse or tag.category for tag in watchlist.tags_of(name))
        text = ", ".join(dict.fromkeys(filter(None, words)))
        text = text or ("watched" if is_watched else "")
        if original := watchlist.imitated_by(name):
            text = ", ".join(filter(None, (text, look_alike_of(original))))
        return LabelledAddress(name, text, is_watched)

    return label


def likely_services(engine: Engine, names: Iterable[str]) -> dict[str, str]:
    """Those of `names` that behave as an exchange, pool or router does, each with the reason."""
    with engine.graph.lock:
        return {name: reason for name in names if (reason := service_reason(engine.graph, name))}


class _SetIndex:
    """One set of tags as it was, by how its addresses begin and by what is said of them."""

    def __init__(self, held: TagSet) -> None:
        self.held, self.version = held, held.version
        self.addresses = sorted({names[0] for names in [*held.names_of.values()]})
        by_text: defaultdict[str, list[str]] = defaultdict(list)
        for name in self.addresses:
            tags = held.tags.get(name, ())
            for text in {text for tag in tags for text in (tag.label, tag.category, tag.abuse)}:
                by_text[text.casefold()].append(name)
        self.by_text = dict(by_text)


class TagIndex:
    """Finds tagged addresses. A new label does not make it index the lists again."""

    def __init__(self, watchlist: Watchlist) -> None:
        self._watchlist, self._indexes = watchlist, list[_SetIndex]()

    def _current(self) -> list[_SetIndex]:
        known = {(it.held, it.version): it for it in self._indexes}
        self._indexes = [
            known.get((it, it.version)) or _SetIndex(it) for it in self._watchlist.sets
        ]
        return self._indexes

    def with_prefix(self, prefix: str, limit: int) -> list[str]:
        found = set[str]()
        for addresses in (index.addresses for index in self._current()):
            start = bisect_left(addresses, prefix)
            found.update(it for it in addresses[start : start + limit] if it.startswith(prefix))
        return sorted(found)[:limit]

    def with_label(
        self, text: str, limit: int, is_active: Callable[[list[str]], list[bool]]
    ) -> list[str]:
        """Addresses whose label, category or abuse holds `text` in any letter case.

        Whole labels come first, then labels that begin so. Of a label's many addresses, those for
        which `is_active` holds come first.
        """
        wanted = text.casefold()
        texts = [it for index in self._current() for it in index.by_text.items() if wanted in it[0]]
        texts.sort(key=lambda it: (it[0] != wanted, not it[0].startswith(wanted)))
        matches = (name for _, names in texts for name in names)
        names = list(dict.fromkeys(islice(matches, _MAX_CANDIDATES)))
        active = dict(zip(names, is_active(names), strict=True))
        return sorted(names, key=lambda name: not active[name])[:limit]
