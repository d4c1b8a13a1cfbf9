"""What every sink is: it makes one attempt, and retries are its caller's business."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from msgspec import Meta

from connectors.backoff import RetryableError, retry_after
from connectors.brokers.settings import KafkaSettings
from connectors.http import DroppedError, HttpClient, trusted_authorities
from connectors.secrets import Guarded

Alerts = Sequence[Mapping[str, Any]]

MAX_SEND_BYTES = 900_000  # of several alerts at once; many receivers take 1 MB at most

_NOT_ABOUT_CONTENT = (401, 407, 408, 429)  # statuses that no shorter alert would change


class DeliveryError(RetryableError):
    """A failure, and what is to `blame`: the receiver, the alerts, or "either" if it is unclear."""

    def __init__(
        self,
        message: str,
        blame: Literal["receiver", "alerts", "either"],
        retry_after_seconds: float = 0.0,
    ) -> None:
        super().__init__(message, retry_after_seconds)
        self.blame = blame


class Sink:
    """One receiver of alerts."""

    name: str  # unique, the same after a restart, and free of secrets
    pages = False  # people may be woken by it, so bursts should be limited
    resend_seconds: float | None = None  # how often it must be reminded of alerts that still fire

    def send(self, alerts: Alerts) -> None:
        """Deliver all of them in one request, or raise `OSError`, whose message holds no secret.

        After a `DeliveryError` that blames them, fewer or shorter alerts are tried.
        """
        raise NotImplementedError

    def follow_up(self) -> None:
        """Send what it has put off, if anything. Called every few seconds."""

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


def post(client: HttpClient, body: bytes, headers: Mapping[str, str], path: str = "") -> None:
    """Post alerts as JSON, and say in any error what is to blame."""
    headers = {"Content-Type": "application/json", **headers}
    try:
        with client.request("POST", path, body, headers) as answer:
            status, wait = answer.status_code, retry_after(answer.headers)
    except DroppedError as error:  # as some servers answer a body that is too large
        raise DeliveryError(str(error), "either") from None
    message = f"{client.host} answered with HTTP status {status}"
    if status == 413 or (400 <= status < 500 and status not in _NOT_ABOUT_CONTENT and not wait):
        raise DeliveryError(message, "alerts")
    if not 200 <= status < 300:
        raise DeliveryError(message, "either" if status == 500 and not wait else "receiver", wait)
