"""Which addresses are watched and which are services, by their tags."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from connectors.assets import ZERO_ADDRESSES, split
from connectors.tags import Tag
from connectors.wording import clipped
from streamd.graph.reading import Role
from streamd.graph.spellings import FormerNames, possible_names
from streamd.tracing.settings import WatchSettings

if TYPE_CHECKING:
    from streamd.graph.window import Graph


class Watchlist:
    """The tags of the lists and of `[watch]`, under every name that an address's node may have.

    It never changes once made.
    """

    def __init__(
        self, settings: WatchSettings, tags: Iterable[Tag] = (), former: FormerNames | None = None
    ) -> None:
        self._listed: dict[str, None] = {}  # one name for each address
        self._tags: dict[str, tuple[Tag, ...]] = {}
        self._address_of: Callable[[str], str] = lambda name: split(name, {})[0]
        watched, services = set(), set()
        categories = set(map(_concept, settings.service_categories))
        listed = [(tag, _concept(tag.category) in categories) for tag in tags]
        listed += [(Tag(name, source="watch.addresses"), False) for name in settings.addresses]
        listed += [(Tag(name, source="watch.services"), True) for name in settings.services]
        for tag, is_service in listed:
            names = possible_names(tag.address, former or {})
            self._listed.update(dict.fromkeys(names[:1]))
            for name in names:
                if tag not in (known := self._tags.get(name, ())):
                    self._tags[name] = (*known, tag)
                if is_service:
                    services.add(name)
                if (tag.abuse or not is_service) if tag.watch is None else tag.watch:
                    watched.add(name)
        self.watched, self.services = tuple(sorted(watched)), tuple(sorted(services))
        self._watched, self._services = watched, services.union(ZERO_ADDRESSES)
        # A tag that says what else an address is overrides its behaviour. Watching does so anyway.
        described = {n for n, own in self._tags.items() if any(t.category or t.abuse for t in own)}
        self._no_services = tuple(sorted(described - services - watched))

    def is_watched(self, name: str) -> bool:
        return name in self._watched or self._address_of(name) in self._watched

    def is_service(self, name: str) -> bool:
        return name in self._services or self._address_of(name) in self._services

    def tags_of(self, name: str) -> tuple[Tag, ...]:
        address = self._address_of(name)
        return self._tags.get(name, ()) + (self._tags.get(address, ()) if address != name else ())

    def tagged(self) -> Mapping[str, tuple[Tag, ...]]:
        """Every tagged address once, with its tags."""
        return {name: self._tags[name] for name in self._listed}

    def title(self, name: str) -> str:
        """The name for a sentence, with its label if it has one."""
        label = next((tag.label for tag in self.tags_of(name) if tag.label), "")
        address = clipped(self._address_of(name))
        return f"{address} ({label})" if label else address

    def node_attributes(self) -> dict[str, dict[str, float]]:
        """`watched`, and each abuse and category, as 1 for the addresses that have it."""
        attributes = {"watched": dict.fromkeys(self.watched, 1.0)} if self.watched else {}
        for name, tags in self._tags.items():
            for topic in (topic for tag in tags for topic in (tag.abuse, tag.category) if topic):
                attributes.setdefault(_concept(topic), {})[name] = 1.0
        return attributes

    def mark(self, graph: Graph, on: bool = True) -> None:
        """Give its addresses their roles in the graph, or take them away."""
        self._address_of = graph.address_of
        graph.mark(self.watched, Role.WATCHED, on)
        graph.mark(self.services, Role.SERVICE, on)
        graph.mark(self._no_services, Role.NO_SERVICE, on)


def _concept(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", text.lower()))
