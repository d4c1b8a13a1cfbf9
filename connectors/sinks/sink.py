"""What every sink is: it makes one attempt, and retries are its caller's business."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Protocol

from msgspec import Meta

from connectors.http import HttpClient, trusted_authorities
from connectors.secrets import Guarded
from connectors.sources.settings import KafkaSettings

Alerts = Sequence[Mapping[str, Any]]

_ALERTS_PER_REQUEST = 64


class Sink(Protocol):
    """One receiver of alerts."""

    name: str  # unique, the same after a restart, and free of secrets
    pages: bool  # people may be woken by it, so bursts should be limited
    resend_seconds: float | None  # how often it must be reminded of alerts that still fire

    def send(self, alerts: Alerts) -> None:
        """Deliver all of them, or raise `OSError`, whose message holds no secret."""

    def close(self) -> None:
        """Drop any connection."""


class BaseSinkSettings(Guarded, frozen=True):
    """The keys of `[alerts]` that all sinks share. Each kind of sink adds its own."""

    ca_file: str = ""  # PEM, for https receivers; the system's authorities by default
    timeout_seconds: Annotated[float, Meta(ge=0.1, le=600)] = 10.0  # of one delivery attempt

    def sinks(self, kafka: KafkaSettings) -> list[Sink]:
        """The sinks that these settings turn on, if any."""
        raise NotImplementedError

    def client(self, url: str) -> HttpClient:
        """A client for the receiver at `url`."""
        trust = trusted_authorities(self.ca_file, "alerts.ca_file")
        return HttpClient(url, self.timeout_seconds, trust)


def requests_of(alerts: Alerts) -> Iterator[Alerts]:
    """The alerts in groups small enough for one request each."""
    for start in range(0, len(alerts), _ALERTS_PER_REQUEST):
        yield alerts[start : start + _ALERTS_PER_REQUEST]
