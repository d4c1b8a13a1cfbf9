"""The table of sinks, and the `[alerts]` table that their settings make up together."""

from collections.abc import Iterator
from typing import Any, ClassVar

import msgspec

from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.plugins import installed
from connectors.secrets import Guarded
from connectors.sinks.alertmanager import AlertmanagerSettings
from connectors.sinks.json_lines import JsonLinesSettings
from connectors.sinks.kafka import TopicSettings
from connectors.sinks.sink import BaseSinkSettings, Sink
from connectors.sinks.webhook import WebhookSettings

SINKS: tuple[type[BaseSinkSettings], ...] = (
    AlertmanagerSettings,
    WebhookSettings,
    TopicSettings,
    JsonLinesSettings,
)


class _OfEveryKind(Guarded, frozen=True):
    """The `[alerts]` table: the keys of every kind of sink."""

    kinds: ClassVar[tuple[type[BaseSinkSettings], ...]] = ()

    def __post_init__(self) -> None:
        list(self.by_kind())  # each checks its own keys

    def by_kind(self) -> Iterator[BaseSinkSettings]:
        """Each kind's own settings."""
        for kind in self.kinds:
            yield kind(**{name: getattr(self, name) for name in kind.__struct_fields__})


def _table_of(kinds: tuple[type[BaseSinkSettings], ...], base: type, module: str) -> Any:
    fields = {field.name: field for kind in kinds for field in msgspec.structs.fields(kind)}
    hidden = tuple(end for kind in kinds for end in kind.hidden)
    return msgspec.defstruct(
        "SinkSettings",
        [(name, field.type, _default(field)) for name, field in fields.items()],
        bases=(base,),
        module=module,
        namespace={"kinds": kinds, "hidden": hidden},
        frozen=True,
    )


def _default(field: msgspec.structs.FieldInfo) -> Any:
    if field.default_factory is msgspec.NODEFAULT:
        return field.default
    return msgspec.field(default_factory=field.default_factory)


SinkSettings: Any = _table_of(SINKS, _OfEveryKind, __name__)


def with_installed_sinks(module: str) -> Any:
    """`SinkSettings` with the keys of other packages' sinks too. `module` keeps it by that name.

    It is not made here, because importing a plug-in imports this module.
    """
    added = installed("streamd.sinks", BaseSinkSettings, SinkSettings.__struct_fields__, _own_keys)
    return _table_of((*SINKS, *added), SinkSettings, module) if added else SinkSettings


def _own_keys(kind: type[BaseSinkSettings]) -> list[str]:
    kind()  # every setting needs a default
    if kind.sinks is BaseSinkSettings.sinks:
        raise ValueError("it has no method `sinks`")
    return [key for key in kind.__struct_fields__ if key not in BaseSinkSettings.__struct_fields__]


def build_sinks(settings: SinkSettings, kafka: KafkaSettings) -> list[Sink]:
    """The configured sinks. Secrets are read now, and nothing is connected to."""
    sinks = [sink for own in settings.by_kind() for sink in own.sinks(kafka)]
    names = [getattr(sink, "name", "") for sink in sinks]
    for sink, name in zip(sinks, names, strict=True):
        if not name or names.count(name) > 1:  # the outbox knows a receiver by its name
            raise InputError(f"the sink {type(sink).__qualname__} needs a `name` that no other has")
    return sinks
