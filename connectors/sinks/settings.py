"""The table of sinks, and the `[alerts]` table that their settings make up together."""

from collections.abc import Iterator
from typing import Any, ClassVar

import msgspec

from connectors.brokers.settings import KafkaSettings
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

_FIELDS = {field.name: field for kind in SINKS for field in msgspec.structs.fields(kind)}
_AllKeys: Any = msgspec.defstruct(
    "_AllKeys",
    [(name, field.type, field.default) for name, field in _FIELDS.items()],
    bases=(Guarded,),
    frozen=True,
)


class SinkSettings(_AllKeys, frozen=True):  # type: ignore[call-arg]
    """The `[alerts]` table: the keys of every kind of sink."""

    hidden: ClassVar[tuple[str, ...]] = tuple(end for kind in SINKS for end in kind.hidden)

    def __post_init__(self) -> None:
        list(self.by_kind())  # each checks its own keys

    def by_kind(self) -> Iterator[BaseSinkSettings]:
        """Each kind's own settings."""
        for kind in SINKS:
            yield kind(**{name: getattr(self, name) for name in kind.__struct_fields__})


def build_sinks(settings: SinkSettings, kafka: KafkaSettings) -> list[Sink]:
    """The configured sinks. Secrets are read now, and nothing is connected to."""
    return [sink for own in settings.by_kind() for sink in own.sinks(kafka)]
