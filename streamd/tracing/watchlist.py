"""What the lists say of an address. Its four properties are separate:

- a service ends traces;
- money from or to a risky address is exposed;
- a watched address's payments are followed and reported;
- an address of ours has deposits and withdrawals, and perhaps a customer.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from connectors.assets import ZERO_ADDRESSES, split
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.tags import Tag
from connectors.wording import clipped, look_alike_of
from streamd.graph.reading import Role
from streamd.graph.spellings import FormerNames, as_stored, possible_names
from streamd.tracing.categories import SANCTIONS, WATCHED, Categories, Trait, plain
from streamd.tracing.ours import NewAddresses, Ours
from streamd.tracing.settings import WatchSettings
from streamd.tracing.tag_set import TagSet

if TYPE_CHECKING:
    from streamd.graph.window import Graph


def _roles_for(traits: Trait) -> int:
    is_watched, is_service = Trait.WATCHED in traits, Trait.SERVICE in traits
    is_risky = Trait.ACCUSED in traits or (is_watched and Trait.INNOCENT not in traits)
    # A tag that says what else an address is overrides its behaviour. Watching does so anyway.
    is_no_service = Trait.DESCRIBED in traits and not (is_service or is_watched)
    return (
        Role.WATCHED * is_watched
        | Role.SERVICE * is_service
        | Role.RISKY * is_risky
        | Role.NO_SERVICE * is_no_service
    )


_ROLES = [_roles_for(Trait(bits)) for bits in range(1 << len(Trait))]  # by traits
_WATCHED, _SERVICE, _RISKY = int(Role.WATCHED), int(Role.SERVICE), int(Role.RISKY)
_BY_TAGS = (_WATCHED, _SERVICE, _RISKY, int(Role.NO_SERVICE))


class Lists(NamedTuple):
    """The `[watch]` table, and what its files hold."""

    settings: WatchSettings
    tags: tuple[Tag, ...] = ()
    own: OwnAddresses = NO_ADDRESSES


class Noted(NamedTuple):
    """What people have entered one at a time, through the dashboard or the API."""

    labels: Sequence[Tag] = ()
    own: OwnAddresses = NO_ADDRESSES


NOTHING_NOTED = Noted()


@dataclass(frozen=True)
class NewLists:
    """Lists that were read again, and how they differ from those in force."""

    settings: WatchSettings
    tags: tuple[Tag, ...]
    listed: TagSet
    retagged: list[str]
    own: NewAddresses


class Counts(NamedTuple):
    """How many addresses have each property."""

    tagged: int
    watched: int
    risky: int
    services: int
    own: int

    def __str__(self) -> str:
        return (
            f"addresses: {self.tagged:,} tagged, {self.watched:,} watched, {self.risky:,} risky, "
            f"{self.services:,} services that end traces, {self.own:,} ours"
        )


class Watchlist:
    """Any thread may ask about a name. Only the thread that drives the graph changes the lists.

    Each change costs what it changes, and gives the nodes of the marked graph their new roles.
    """

    def __init__(
        self,
        settings: WatchSettings,
        tags: Iterable[Tag] = (),
        former: FormerNames | None = None,
        own: OwnAddresses = NO_ADDRESSES,
        noted: Noted = NOTHING_NOTED,
    ) -> None:
        self.settings, self.tags = settings, tuple(tags)  # as they were loaded
        self._former = former = former or {}
        self.listed = TagSet.listed(settings, former, self.tags)
        self.labels = TagSet(self.listed.categories, former, noted.labels)
        self.wallets = TagSet(self.listed.categories, former)
        self.ours = Ours(own, noted.own, former)
        self._graph: Graph | None = None
        self._revision = 0
        self._address_of: Callable[[str], str] = lambda name: split(name, {})[0]
        self._having: dict[int, tuple[str, ...]] = {}  # a cache of the names with a role
        self._sizes = Counter[int]()  # how many names have each role
        self._count([], self._roles_of_each(self._names()))

    def is_watched(self, name: str) -> bool:
        return self._roles(name) & _WATCHED != 0

    def is_service(self, name: str) -> bool:
        return self._roles(name) & _SERVICE != 0 or self._address_of(name) in ZERO_ADDRESSES

    def is_exchange(self, name: str) -> bool:
        """Whether a tag says so, be the exchange risky or not."""
        meanings = map(self.listed.categories.meaning, self.tags_of(name))
        return any(it.category == "exchange" for it in meanings)

    def is_risky(self, name: str) -> bool:
        """Whether it is accused of something, or is watched and no victim or ordinary service."""
        return self._roles(name) & _RISKY != 0

    def is_own(self, name: str) -> bool:
        return self.ours.customer_of(name) is not None

    def customer_of(self, name: str) -> str:
        """Empty if the address has none, or is not ours."""
        return self.ours.customer_of(name) or ""

    def risk_of(self, name: str) -> str:
        """The one category to report, such as "sanctions", "mixer" or "watched"; "" if no risk."""
        if not self.is_risky(name):
            return ""
        meanings = [*map(self.listed.categories.meaning, self.tags_of(name))]
        risks = [it.risk for it in meanings if it.risk] or [it.category for it in meanings]
        return SANCTIONS if SANCTIONS in risks else next(filter(None, risks), WATCHED)

    def category_of(self, name: str) -> str:
        """Its risk, or else what it is, such as "exchange"; "" if no tag says."""
        meanings = map(self.listed.categories.meaning, self.tags_of(name))
        category = self.risk_of(name) or next((it.category for it in meanings if it.category), "")
        return category or ("service" if self.is_service(name) else "")

    def tags_of(self, name: str) -> tuple[Tag, ...]:
        names = dict.fromkeys((name, self._address_of(name)))
        return tuple(tag for it in names for held in self.sets for tag in held.tags.get(it, ()))

    def imitated_by(self, name: str) -> str:
        """The address that this one is made to look like; "" if there is none."""
        return self._graph.look_alikes.imitated_by(name) if self._graph else ""

    def title(self, name: str) -> str:
        """The name for a sentence, with its label if it has one."""
        label = next((tag.label for tag in self.tags_of(name) if tag.label), "")
        if original := self.imitated_by(name):
            label = f"{label}, " * bool(label) + look_alike_of(original)
        address = clipped(self._address_of(name))
        return f"{address} ({label})" if label else address

    @property
    def revision(self) -> int:
        """It rises with each change of a tag or of our addresses."""
        return self._revision + self.ours.revision

    @property
    def has_watched(self) -> bool:
        return self._sizes[_WATCHED] > 0

    @property
    def has_risky(self) -> bool:
        """Without any risky address, no screening can be clear."""
        return self._sizes[_RISKY] > 0

    @property
    def has_services(self) -> bool:
        return self._sizes[_SERVICE] > 0

    @property
    def has_own(self) -> bool:
        return not self.ours.is_empty

    @property
    def watched(self) -> tuple[str, ...]:
        """Every name that a watched address's node may have, sorted; likewise the next two."""
        return self._with_role(_WATCHED)

    @property
    def services(self) -> tuple[str, ...]:
        return self._with_role(_SERVICE)

    @property
    def risky(self) -> tuple[str, ...]:
        return self._with_role(_RISKY)

    def counts(self) -> Counts:
        """An address counts once, however many names its node may have."""
        names = {names[0] for held in self.sets for names in [*held.names_of.values()]}
        roles = np.array(self._roles_of_each(names), np.int64)
        watched, services, risky, _ = (int(np.count_nonzero(roles & role)) for role in _BY_TAGS)
        return Counts(len(names), watched, risky, services, self.ours.count())

    def node_attributes(self) -> dict[str, dict[str, float]]:
        """`watched`, and each abuse and category, as 1 for the addresses that have it."""
        attributes = {"watched": dict.fromkeys(self.watched, 1.0)} if self.has_watched else {}
        for name, tags in (item for held in self.sets for item in held.tags.items()):
            for topic in (topic for tag in tags for topic in (tag.abuse, tag.category) if topic):
                attributes.setdefault(plain(topic), {})[name] = 1.0
        return attributes

    def without_wallets(self) -> Watchlist:
        """A view for asking about names, which holds until the lists are next read."""
        view = copy.copy(self)
        view.wallets, view._having = TagSet(self.listed.categories, self._former), {}
        return view

    def mark(self, graph: Graph) -> None:
        """Give every address its roles in the graph, also for later transfers, and keep them so."""
        self._graph, self._address_of, graph.watchlist = graph, graph.address_of, self
        names = self._names()
        with graph.lock:
            self._mark_changes(names, [0] * len(names))
            self.ours.mark(graph)

    def mark_present(self, graph: Graph) -> None:
        """Give roles to the nodes that are new in another graph's open tick.

        That is for one loaded from the past. It costs in proportion to the tick's rows, however
        long the lists are.
        """
        with graph.lock:
            names = graph.names(graph.new_nodes())
            names = [*dict.fromkeys((*names, *(graph.address_of(n) for n in names if "@" in n)))]
            stored = [as_stored(name, self._former) for name in names] if self._former else names
            tagged = [it for it in zip(names, self._roles_of_each(stored), strict=True) if it[1]]
            for role in _BY_TAGS:
                graph.mark([name for name, roles in tagged if roles & role], role)
            if self.has_own:
                graph.mark(self.ours.among(names), Role.OWN)

    def prepare(self, settings: WatchSettings, tags: Iterable[Tag], own: OwnAddresses) -> NewLists:
        """The slow part of a reload, for any thread. `replace` takes the result."""
        tags, listed = tuple(tags), self.listed
        if (settings, tags) != (self.settings, self.tags):
            listed = TagSet.listed(settings, self._former, tags, listed)
        retagged = [] if listed is self.listed else listed.differing(self.listed)
        return NewLists(settings, tags, listed, retagged, self.ours.prepare(own))

    def replace(self, new: NewLists) -> None:
        """Take the lists that were last prepared. What people have noted stays."""
        names, labels, categories = new.retagged, self.labels, new.listed.categories
        if not _mean_the_same(categories, labels.categories):
            given = dict.fromkeys(tag for tags in labels.tags.values() for tag in tags)
            labels = TagSet(categories, self._former, given)
            names = [*dict.fromkeys((*names, *labels.differing(self.labels)))]
        before = self._roles_of_each(names)
        self.settings, self.tags = new.settings, new.tags
        self.listed, self.labels = new.listed, labels
        self._retagged(names, before)
        self.ours.replace(new.own)

    def set_labels(self, labels: Mapping[str, Tag | None]) -> list[str]:
        """Replace or remove these addresses' labels. Returns the names whose roles have changed."""
        names = [*{name: None for it in labels for name in possible_names(it, self._former)}]
        before = self._roles_of_each(names)
        for address, label in labels.items():
            self.labels.remove(address)
            if label:
                self.labels.add(label)
        return self._retagged(names, before)

    def set_wallets(self, tags: Iterable[Tag]) -> None:
        """Replace the tags that come from sharing a wallet with a watched address."""
        wallets = TagSet(self.listed.categories, self._former, tags)
        before = self._roles_of_each(names := wallets.differing(self.wallets))
        self.wallets = wallets
        self._retagged(names, before)

    @property
    def sets(self) -> tuple[TagSet, ...]:
        return self.labels, self.listed, self.wallets

    def _names(self) -> list[str]:
        return [*{**self.listed.traits, **self.labels.traits, **self.wallets.traits}]

    def _roles_of_each(self, names: Iterable[str]) -> list[int]:
        """By the tags of the name itself, without those of its address."""
        first, second, third = (held.traits.get for held in self.sets)
        return [_ROLES[first(name, 0) | second(name, 0) | third(name, 0)] for name in names]

    def _roles(self, name: str) -> int:
        own, inherited = self._roles_of_each((name, self._address_of(name)))
        return own | inherited

    def _with_role(self, role: int) -> tuple[str, ...]:
        if role not in (having := self._having):
            roles = zip(names := self._names(), self._roles_of_each(names), strict=True)
            having[role] = tuple(sorted(name for name, its in roles if its & role))
        return having[role]

    def _retagged(self, names: list[str], before: list[int]) -> list[str]:
        """Follow a change of these names' tags. Returns those whose roles have changed."""
        after, self._revision = self._roles_of_each(names), self._revision + 1
        changed = [name for name, old, new in zip(names, before, after, strict=True) if old != new]
        if changed:
            self._count(before, after)
            self._having = {}
            self._mark_changes(names, before)
        return changed

    def _count(self, before: list[int], after: list[int]) -> None:
        changes = Counter(after)
        changes.subtract(before)
        for role in _BY_TAGS:
            self._sizes[role] += sum(count for roles, count in changes.items() if roles & role)

    def _mark_changes(self, names: list[str], before: list[int]) -> None:
        if (graph := self._graph) is None:
            return
        rows = [*zip(names, before, self._roles_of_each(names), strict=True)]
        for role in _BY_TAGS:
            gained = [name for name, old, new in rows if new & ~old & role]
            if lost := [name for name, old, new in rows if old & ~new & role]:
                graph.mark(lost, role, on=False)
                # `ADDRESS@ASSET` keeps the role while either it or its address has it.
                named = (held.in_one_asset.get(name, ()) for name in lost for held in self.sets)
                nodes = [*(n for n in lost if "@" in n), *(n for each in named for n in each)]
                gained += [name for name in sorted(nodes) if self._roles(name) & role]
            graph.mark(gained, role)


def _mean_the_same(one: Categories, other: Categories) -> bool:
    return (one.services, one.risky) == (other.services, other.risky)
