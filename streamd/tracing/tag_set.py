"""The tags of one origin, such as the lists or the labels, by the names of nodes."""

from __future__ import annotations

from collections.abc import Iterable

from connectors.tags import Tag
from streamd.graph.spellings import FormerNames, possible_names
from streamd.tracing.categories import Categories, Trait
from streamd.tracing.settings import WatchSettings


class TagSet:
    """Each tag is held under every name that its address's node may have."""

    def __init__(
        self, categories: Categories, former: FormerNames, tags: Iterable[Tag] = ()
    ) -> None:
        self.categories, self._former = categories, former
        self.names_of: dict[str, list[str]] = {}  # by address as tagged; the first is its usual one
        self.tags: dict[str, tuple[Tag, ...]] = {}
        self.traits: dict[str, int] = {}
        self.in_one_asset: dict[str, set[str]] = {}  # the names `ADDRESS@ASSET`, by address
        self.version = 0  # rises with each change
        for tag in tags:
            self.add(tag)

    @classmethod
    def listed(
        cls,
        settings: WatchSettings,
        former: FormerNames,
        tags: Iterable[Tag],
        earlier: TagSet | None = None,
    ) -> TagSet:
        """The lists' tags and those of `[watch]`. `earlier` spares spelling its addresses again."""
        listed, known = cls(Categories(settings), former), earlier.names_of if earlier else {}
        for tag in tags:
            listed.add(tag, names=known.get(tag.address))
        for name in settings.addresses:
            listed.add(Tag(name, source="watch.addresses"))
        for name in settings.services:
            listed.add(Tag(name, source="watch.services"), int(Trait.SERVICE | Trait.INNOCENT))
        return listed

    def add(self, tag: Tag, traits: int | None = None, names: list[str] | None = None) -> None:
        """`traits` and `names` follow from the tag unless they are given."""
        traits = self.categories.meaning(tag).traits if traits is None else traits
        names = self.names_of[tag.address] = names or possible_names(tag.address, self._former)
        alone = (tag,)
        self.version += 1
        for name in names:
            if tag not in (known := self.tags.get(name, ())):
                self.tags[name] = known + alone
            self.traits[name] = self.traits.get(name, 0) | traits
            if "@" in name:
                self.in_one_asset.setdefault(name.rpartition("@")[0], set()).add(name)

    def remove(self, address: str) -> None:
        """Forget the tags that were given for this address."""
        self.version += 1
        for name in self.names_of.pop(address, ()):
            self.traits.pop(name, None)
            for other in self.tags.pop(name, ()):
                if other.address != address:
                    self.add(other, names=self.names_of[other.address])

    def differing(self, other: TagSet) -> list[str]:
        """The names that have other traits there."""
        own, others = self.traits, other.traits
        changed = [name for name, traits in own.items() if others.get(name) != traits]
        return changed + [name for name in others if name not in own]
