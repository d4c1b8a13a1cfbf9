"""The table of live sources, from which `run` and `produce` take the one that is configured.

A line names a table of the config and a module, which is imported only when it is chosen. The
settings record has a property `description`, empty unless it names something to read.
The module has

- `open_source(settings, input_settings, position, notify) -> LiveSource`, and
- if `produce` can copy from it, `messages(settings, input_settings, notify)`, which yields each
  record as a message's value and its event time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from connectors.errors import InputError

if TYPE_CHECKING:
    from connectors.formats.settings import InputSettings
    from connectors.sources.live import LiveSource


class SourceKind(NamedTuple):
    """A line of the table."""

    module: str
    usage: str  # the flags that choose it
    has_messages: bool = False


SOURCES = {
    "kafka": SourceKind("connectors.sources.kafka.source", "--brokers HOST:PORT --topic NAME"),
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

    def messages(
        self, input_settings: InputSettings, notify: Callable[[str], None]
    ) -> Iterator[tuple[bytes, float]]:
        """Each record as the value of a Kafka message, with its time in epoch seconds."""
        return import_module(self.kind.module).messages(self.settings, input_settings, notify)


def choose_source(tables: Mapping[str, Any], *, to_copy: bool = False) -> ChosenSource | None:
    """The one source that the config's tables name; with `to_copy`, among those with messages."""
    named = [
        ChosenSource(kind, tables[name])
        for name, kind in SOURCES.items()
        if (kind.has_messages or not to_copy) and tables[name].description
    ]
    if len(named) > 1:
        both = " and ".join(source.description for source in named)
        raise InputError(f"streamd reads one source, but the settings name {both}; keep one")
    return named[0] if named else None
