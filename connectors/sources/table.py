"""The table of live sources, from which `run` and `produce` take the one that is configured.

A line names a table of the config and a module, which is imported only when it is chosen. The
settings record has a property `description`, empty unless it names something to read.
The module has

- `open_source(settings, input_settings, position, notify) -> LiveSource`, and
- if `produce` can copy from it, `copy(settings, input_settings, destination, notify)`, which feeds
  a topic and yields how many messages it has sent so far.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from connectors.errors import InputError

if TYPE_CHECKING:
    from connectors.brokers.loading import Destination
    from connectors.formats.settings import InputSettings
    from connectors.sources.live import LiveSource


class SourceKind(NamedTuple):
    """A line of the table."""

    module: str
    usage: str  # the flags that choose it
    can_copy: bool = False


SOURCES = {
    "kafka": SourceKind("connectors.sources.kafka.source", "--brokers HOST:PORT --topic NAME"),
    "node": SourceKind("connectors.sources.chain.node", "--node URL", can_copy=True),
    "esplora": SourceKind("connectors.sources.chain.esplora", "--esplora URL", can_copy=True),
}


class ChosenSource(NamedTuple):
    """A kind of source with its settings."""

    kind: SourceKind
    settings: Any

    @property
    def description(self) -> str:
        """What it reads, for people, without secrets."""
        return self.settings.description

    def open(
        self, input_settings: InputSettings, position: bytes | None, notify: Callable[[str], None]
    ) -> LiveSource:
        """The source, from a position that it gave earlier or from its configured start."""
        module = import_module(self.kind.module)
        return module.open_source(self.settings, input_settings, position, notify)

    def copy(
        self, input_settings: InputSettings, to: Destination, notify: Callable[[str], None]
    ) -> Generator[int, None, None]:
        """Feed a topic from where its messages end. Yields how many were sent so far."""
        return import_module(self.kind.module).copy(self.settings, input_settings, to, notify)


def choose_source(tables: Mapping[str, Any], *, to_copy: bool = False) -> ChosenSource | None:
    """The one source that the config's tables name; with `to_copy`, among those for `produce`."""
    named = [
        ChosenSource(kind, tables[name])
        for name, kind in SOURCES.items()
        if (kind.can_copy or not to_copy) and tables[name].description
    ]
    if len(named) > 1:
        both = " and ".join(source.description for source in named)
        raise InputError(f"streamd reads one source, but the settings name {both}; keep one")
    return named[0] if named else None
