"""Where alerts go. A sink makes one attempt; retries are its caller's business."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from connectors.sinks.settings import SinkSettings
    from connectors.sources.settings import KafkaSettings

Alerts = Sequence[Mapping[str, Any]]

# The setting that turns a sink on, and the module whose `sinks(settings, kafka)` builds it.
_MODULES = {
    "alertmanager": "alertmanager",
    "webhook": "webhook",
    "topic": "kafka",
    "file": "json_lines",
}


class Sink(Protocol):
    name: str  # unique, the same after a restart, and free of secrets
    pages: bool  # people may be woken by it, so bursts should be limited
    resend_seconds: float | None  # how often it must be reminded of alerts that still fire

    def send(self, alerts: Alerts) -> None:
        """Deliver all of them, or raise `OSError`, whose message holds no secret."""

    def close(self) -> None: ...


def build_sinks(settings: SinkSettings, kafka: KafkaSettings) -> list[Sink]:
    """The configured sinks. Secrets are read now, and nothing is connected to."""
    return [
        sink
        for setting, module in _MODULES.items()
        if getattr(settings, setting)
        for sink in import_module(f"{__name__}.{module}").sinks(settings, kafka)
    ]
