"""The table of live sources, from which `run` and `produce` take the one that is configured.

A line names a table of the config, and a class that is imported only when it is chosen. Those
settings have a property `description`, empty unless they name something to read. The class is

- a `LiveSource`, made as `Class(settings, input_settings, position=..., notify=...)`, or
- for a chain, a `ChainServer`, made as `Class(settings, link)`. Following it through forks and
  restarts, and copying it to Kafka, are the same for every chain.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from connectors.errors import InputError

if TYPE_CHECKING:
    from connectors.brokers.topics import Destination
    from connectors.formats.settings import InputSettings
    from connectors.sources.live import LiveSource


class SourceKind(NamedTuple):
    """A line of the table."""

    name: str  # "module:Class"
    usage: str  # the flags that choose it
    is_chain: bool = False


SOURCES = {
    "kafka": SourceKind(
        "connectors.sources.kafka.source:KafkaSource", "--brokers HOST:PORT --topic NAME"
    ),
    "node": SourceKind("connectors.sources.chain.node:Node", "--node URL", is_chain=True),
    "esplora": SourceKind(
        "connectors.sources.chain.esplora:Esplora", "--esplora URL", is_chain=True
    ),
    "evm": SourceKind("connectors.sources.chain.evm:EvmNode", "--evm URL", is_chain=True),
}


class ChosenSource(NamedTuple):
    """A kind of source with its settings."""

    kind: SourceKind
    settings: Any  # its `description` says what it reads, for people, without secrets

    def open(
        self, input_settings: InputSettings, position: bytes | None, notify: Callable[[str], None]
    ) -> LiveSource:
        """The source, from a position that it gave earlier or from its configured start."""
        from connectors.sources.chain.source import ChainSource

        make = resolve_name(self.kind.name)
        if self.kind.is_chain:
            return ChainSource(make, self.settings, input_settings, position, notify)
        return make(self.settings, input_settings, position=position, notify=notify)

    def copy(
        self, input_settings: InputSettings, to: Destination, notify: Callable[[str], None]
    ) -> Generator[int, None, None]:
        """Feed a topic from where its messages end. Yields how many were sent so far."""
        from connectors.sources.chain.topic import copy_chain

        return copy_chain(resolve_name(self.kind.name), self.settings, input_settings, to, notify)


def choose_source(tables: Mapping[str, Any], *, to_copy: bool = False) -> ChosenSource | None:
    """The one source that the config's tables name; with `to_copy`, among those for `produce`."""
    named = [
        ChosenSource(kind, tables[name])
        for name, kind in SOURCES.items()
        if (kind.is_chain or not to_copy) and tables[name].description
    ]
    if len(named) > 1:
        both = " and ".join(source.settings.description for source in named)
        raise InputError(f"streamd reads one source, but the settings name {both}; keep one")
    return named[0] if named else None
